"""The `gmcp` command, the one place that wires everything together."""
