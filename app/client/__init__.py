"""Clients for the decision service: `Client`, and `AsyncClient` with the same methods."""

from app.client.calls import Decision
from app.client.clients import AsyncClient, Client
from app.client.retrying import ClientError, RefusedError, UnavailableError

__all__ = ["AsyncClient", "Client", "ClientError", "Decision", "RefusedError", "UnavailableError"]
