"""The mathematics. No I/O, no web, no SQL."""
