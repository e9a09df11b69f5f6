"""Goals and guardrails: their totals, their prices, and what a breach leads to."""
