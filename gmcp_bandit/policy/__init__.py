"""Models and a request into scores, a distribution and a draw."""
