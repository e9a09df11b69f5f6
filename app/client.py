"""The first release's name for `gmcp_bandit.client`."""

from gmcp_bandit.client import AsyncClient, Client, ClientError, Decision, RefusedError, UnavailableError

__all__ = ["AsyncClient", "Client", "ClientError", "Decision", "RefusedError", "UnavailableError"]
