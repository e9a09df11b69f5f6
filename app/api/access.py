"""Who may call what."""

import ipaddress
from collections.abc import Collection, Mapping
from functools import lru_cache

from app.api.responses import HttpError
from app.service.access.callers import KEYLESS, Caller
from app.service.access.keys import PREFIX, Keyring, digest_of
from app.store.setup.keys import Role
from gmcp_bandit.errors import InvalidInputError

_ROLES: dict[str, Role] = {"serve": "serve", "read": "read", "admin": "admin"}


def parse_keys(text: str | None) -> list[tuple[Role, str]]:
    """`role:key,role:key`. No message here may quote any of it."""
    keys = []
    for place, entry in enumerate(text.split(",") if text else (), 1):
        role, _, key = map(str.strip, entry.partition(":"))
        if role not in _ROLES or not key or not (key.isascii() and key.isprintable()):
            raise InvalidInputError(
                "invalid_setting",
                f"GMCP_API_KEYS: entry {place} is not role:key, with the role serve, "
                "read or admin and an ASCII key",
            )
        keys.append((_ROLES[role], key))
    return keys


class Access:
    """Keys are looked up by their digests, so the time that it takes tells nothing of them."""

    def __init__(
        self,
        keys: Collection[tuple[Role, str]],
        hosts: Collection[str],
        keyring: Keyring,
        owner_key: str | None = None,
    ) -> None:
        """The `owner_key` lies beside an embedded store, for `gmcp keys`. It does not close the server."""
        self._hosts, self._keyring = frozenset(_name_in(host.lower()) for host in hosts), keyring
        self._configured = {
            digest_of(key): Caller(
                f"GMCP_API_KEYS entry {place}", {role for role, same in keys if same == key}
            )
            for place, (_, key) in enumerate(keys, 1)
        }
        self._is_configured = bool(keys)
        if owner_key:
            self._configured[digest_of(owner_key)] = Caller("gmcp keys", ["admin"])

    @property
    def has_keys(self) -> bool:
        return self._is_configured or self._keyring.is_closed

    def check_origin(self, headers: Mapping[str, str], is_welcome: bool) -> None:
        """Without keys, only the browser's own rules keep other sites out; make sure that they apply."""
        if self.has_keys:
            return
        host = headers.get("host", "").lower()
        if not _is_ours(host, self._hosts):
            raise HttpError(
                403,
                "unknown_host",
                "Host: is not this server's name; use its address, or add the name to GMCP_ALLOWED_HOSTS",
            )
        if is_welcome:
            return
        origin = headers.get("origin")
        foreign = (
            headers.get("sec-fetch-site") in ("cross-site", "same-site")
            and headers.get("sec-fetch-mode") != "navigate"
        )
        if foreign or (origin is not None and origin.lower().partition("://")[2] != host):
            raise HttpError(
                403,
                "foreign_origin",
                "Origin: pages of other sites may not call this server; call it from your backend, "
                "or list the origin in GMCP_CORS_ORIGINS",
            )

    async def identify(self, headers: Mapping[str, str], write_key: str | None = None) -> Caller:
        if not self.has_keys:
            return KEYLESS
        scheme, _, key = headers.get("authorization", "").partition(" ")
        key = (key if scheme.lower() == "bearer" else headers.get("x-api-key", "")).strip()
        key = key if write_key is None else write_key
        caller = self._configured.get(digest := digest_of(key)) or self._keyring.callers.get(digest)
        if caller is None and key.startswith(PREFIX):
            # Another process may have made it a moment ago.
            await self._keyring.refresh()
            caller = self._keyring.callers.get(digest)
        if caller is None and write_key is not None:
            raise HttpError(
                401, "unauthorized", "writeKey: is missing or wrong; use a key with the role serve"
            )
        if caller is None:
            raise HttpError(401, "unauthorized", "Authorization: is missing or wrong; send 'Bearer KEY'")
        return caller


@lru_cache(maxsize=64)
def _name_in(host: str) -> str:
    """Without its port, or the rest of a URL."""
    host = host.split("://")[-1].partition("/")[0]
    return host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]


def _is_ours(host: str, allowed: frozenset[str]) -> bool:
    """Another site can point its own name at this machine, but it cannot be an address."""
    name = _name_in(host)
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name == "localhost" or name in allowed
    return True
