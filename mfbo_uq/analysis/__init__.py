"""What a campaign's data say, in the user's names and units."""
