"""Files and tables: reading them into runs and candidates, and writing them back."""
