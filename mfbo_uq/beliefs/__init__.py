"""What is believed about one outcome, from the runs of all sources."""
