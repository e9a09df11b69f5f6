"""The clients, which can also be installed alone, as `gmcp_client`."""

from gmcp_client import (
    AsyncClient,
    Client,
    ClientError,
    Decision,
    LocalClient,
    RefusedError,
    UnavailableError,
)

__all__ = [
    "AsyncClient",
    "Client",
    "ClientError",
    "Decision",
    "LocalClient",
    "RefusedError",
    "UnavailableError",
]
