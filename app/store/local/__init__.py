"""What is kept for the clients that decide in their own process."""
