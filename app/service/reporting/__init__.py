"""What an operator reads. Only an export scans the log."""
