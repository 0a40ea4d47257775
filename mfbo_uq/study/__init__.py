"""What a campaign is about and what was run, as plain values."""
