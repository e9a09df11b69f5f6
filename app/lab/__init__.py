"""Offline work: reading files, simulation and evaluation. Private to the `gmcp` command."""
