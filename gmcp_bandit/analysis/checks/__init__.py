"""Whether a trial was run and written down as its estimates assume. `review.py` puts the checks together."""
