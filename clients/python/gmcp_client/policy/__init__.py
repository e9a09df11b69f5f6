"""The service's policy in plain Python: a snapshot and a request into a choice. It does no I/O.

Each module mirrors the one of the same name in `gmcp_bandit.policy`, which has the reasons and the sources.
Whatever it would refuse, or cannot read for certain, it leaves to the service.
"""


class NotLocalError(Exception):
    """Only the service can answer this request. The message says why, and holds nothing of the request."""
