"""The lift's two strata: the decisions without a unit, and those with one. `stored.py` has their totals.

A ratio is one stratum of its own.
"""
