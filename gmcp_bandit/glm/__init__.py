"""Sparse generalised linear models: families, designs, the weighted Lasso and 2sWL. No arm is known here."""
