"""The loss, its closed-form gradient and the multi-start fit."""
