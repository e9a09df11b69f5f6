"""Proposes the rules that the shared model and every arm get as further columns."""
