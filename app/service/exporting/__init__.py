"""The log as records to take away: whole, or what has changed."""
