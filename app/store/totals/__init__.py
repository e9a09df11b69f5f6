"""Running totals, kept so that no report scans the log."""
