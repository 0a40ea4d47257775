"""Users' tables into runs and candidates, and back."""
