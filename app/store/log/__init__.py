"""The decision log, and what is kept beside it."""
