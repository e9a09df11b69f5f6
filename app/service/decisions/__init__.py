"""From a request to a logged decision and its answer."""
