"""What is kept of tracked events, besides their values."""
