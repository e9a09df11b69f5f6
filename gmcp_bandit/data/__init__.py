"""Covariates into features, sets of samples, and their columns' statistics."""
