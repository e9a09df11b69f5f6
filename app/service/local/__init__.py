"""Clients that decide in their own process: the snapshots that they fetch, and the logs that they upload."""
