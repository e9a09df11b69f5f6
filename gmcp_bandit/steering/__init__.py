"""Finds the prices at which the bandit earns most within its guardrails."""
