"""Use cases: decide, record feedback, manage experiments, report."""
