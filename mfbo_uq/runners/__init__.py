"""The loop that carries runs out."""
