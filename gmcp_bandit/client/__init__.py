"""Clients for the decision service: `Client`, and `AsyncClient` with the same methods."""

from gmcp_bandit.client.calls import Decision
from gmcp_bandit.client.clients import AsyncClient, Client
from gmcp_bandit.client.retrying import ClientError, RefusedError, UnavailableError

__all__ = ["AsyncClient", "Client", "ClientError", "Decision", "RefusedError", "UnavailableError"]
