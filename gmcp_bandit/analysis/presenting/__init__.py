"""An analysis's results, in words and as a page."""
