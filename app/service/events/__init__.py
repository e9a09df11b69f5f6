"""Tracked events, in the form of the Segment API, into feedback."""
