"""Deciding in the caller's own process: following the snapshots, and getting the log to the service."""
