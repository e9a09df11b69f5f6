"""The two promises: programs written for a release keep working, and what it stored opens whole."""
