"""The campaign's file."""
