"""Clients for the gmcp-bandit decision service: `Client`, `AsyncClient` and `LocalClient`."""

from gmcp_client.calls import Decision
from gmcp_client.clients import AsyncClient, Client
from gmcp_client.local.client import LocalClient
from gmcp_client.retrying import ClientError, RefusedError, UnavailableError

__all__ = [
    "AsyncClient",
    "Client",
    "ClientError",
    "Decision",
    "LocalClient",
    "RefusedError",
    "UnavailableError",
]
