"""Analyses and evaluations of a live log, which are too slow for a request's own thread."""
