"""The HTTP interface: thin routes, one error format, keys, metrics and the dashboard."""
