"""The two acquisition functions, and the search over designs and sources."""
