"""Which web pages may call the serving routes."""

import ipaddress
import re
from collections.abc import Collection
from contextlib import suppress

import httpx
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from app.service.outcomes import links
from gmcp_bandit.errors import InvalidInputError, quoted

_SERVING = re.compile(r"/(decide|feedback)(/batch)?|/(ofrep|r)/.*|/decisions/.+/shown", re.DOTALL)
_ORIGIN = re.compile(r"[a-z][a-z0-9+.-]*://[^/\\\s*?#@]+")


def parse_origins(text: str | None) -> frozenset[str]:
    written = (part.strip().lower().rstrip("/") for part in (text or "").split(",") if part.strip())
    return frozenset(origin if origin == "*" else _as_sent(origin) for origin in written)


def _as_sent(origin: str) -> str:
    """As a browser spells it: in ASCII, with an address in its short form, and without a default port."""
    with suppress(httpx.InvalidURL):
        if _ORIGIN.fullmatch(origin) and (url := httpx.URL(origin)).raw_host and 0 <= (url.port or 0) < 2**16:
            if ":" in url.host:
                url = url.copy_with(host=str(ipaddress.ip_address(url.host)))
            return f"{url.scheme}://{url.netloc.decode()}"
    raise InvalidInputError(
        "invalid_setting",
        f"GMCP_CORS_ORIGINS: {quoted(origin)} is no origin; write it like https://shop.example, or *",
    )


def is_welcome(scope: Scope, origin: str | None, origins: Collection[str]) -> bool:
    """A reward link is its own proof, from wherever it comes."""
    if scope["method"] != "POST":
        return False
    is_listed = origin is not None and (origin in origins or "*" in origins)
    return scope["path"].startswith(links.PATH) or (is_listed and bool(_SERVING.fullmatch(scope["path"])))


def with_cors(app: ASGIApp, origins: Collection[str]) -> ASGIApp:
    if not origins:
        return app
    # A beacon always asks with credentials. No route reads a cookie.
    shared = CORSMiddleware(
        app,
        allow_origins=list(origins),
        allow_methods=["POST"],
        allow_headers=["*"],
        allow_credentials=True,
        expose_headers=["ETag", "Retry-After", "X-Request-ID"],
        max_age=7_200,
    )

    async def by_route(scope: Scope, receive: Receive, send: Send) -> None:
        is_serving = scope.get("method") in ("POST", "OPTIONS") and _SERVING.fullmatch(scope["path"])
        await (shared if is_serving else app)(scope, receive, send)

    return by_route
