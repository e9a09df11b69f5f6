"""Samples into models."""
