"""The first release's name for `gmcp_bandit.errors`."""

from gmcp_bandit.errors import (
    ConflictError,
    GmcpError,
    InvalidInputError,
    NotFoundError,
    UnavailableError,
    quoted,
)

__all__ = ["ConflictError", "GmcpError", "InvalidInputError", "NotFoundError", "UnavailableError", "quoted"]
