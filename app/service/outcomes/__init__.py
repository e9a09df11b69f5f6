"""From feedback to events, and from events to samples and totals."""
