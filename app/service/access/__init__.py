"""Who calls, what they may ask, and how often they did."""
