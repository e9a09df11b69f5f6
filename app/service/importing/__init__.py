"""Warm-start an experiment from a log: all of it or none, holding nobody up, in memory that does not grow."""
