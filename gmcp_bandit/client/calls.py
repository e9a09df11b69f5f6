"""Decisions that an earlier release pickled name this module."""

from gmcp_client import Decision

__all__ = ["Decision"]
