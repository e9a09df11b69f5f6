"""Who may call what."""

import hashlib
import hmac
import ipaddress
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias

from app.api.responses import HttpError
from gmcp_bandit.errors import InvalidInputError

Role: TypeAlias = Literal["serve", "read", "admin"]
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


@dataclass(frozen=True)
class Access:
    _digests: tuple[tuple[Role, bytes], ...]
    _hosts: frozenset[str]

    @classmethod
    def of(cls, keys: Collection[tuple[Role, str]], hosts: Collection[str]) -> "Access":
        return cls(
            tuple((role, _digest(key)) for role, key in keys), frozenset(host.lower() for host in hosts)
        )

    @property
    def has_keys(self) -> bool:
        return bool(self._digests)

    def check_origin(self, headers: Mapping[str, str]) -> None:
        """Without keys, only the browser's own rules keep other sites out; make sure that they apply."""
        if self._digests:
            return
        host = headers.get("host", "").lower()
        if not _is_ours(host, self._hosts):
            raise HttpError(
                403,
                "unknown_host",
                "Host: is not this server's name; use its address, or add the name to GMCP_ALLOWED_HOSTS",
            )
        origin = headers.get("origin")
        foreign = (
            headers.get("sec-fetch-site") in ("cross-site", "same-site")
            and headers.get("sec-fetch-mode") != "navigate"
        )
        if foreign or (origin is not None and origin.lower().partition("://")[2] != host):
            raise HttpError(
                403,
                "foreign_origin",
                "Origin: pages of other sites may not call this server; call it from your backend",
            )

    def roles(self, headers: Mapping[str, str]) -> set[Role]:
        if not self._digests:
            return {"admin"}
        scheme, _, key = headers.get("authorization", "").partition(" ")
        # Digests are of one length, and every one is compared, so timing tells nothing.
        given = _digest(key.strip())
        roles = {role for role, digest in self._digests if hmac.compare_digest(digest, given)}
        if scheme.lower() != "bearer" or not roles:
            raise HttpError(401, "unauthorized", "Authorization: is missing or wrong; send 'Bearer KEY'")
        return roles

    def require(self, headers: Mapping[str, str], role: Role) -> None:
        if not self.roles(headers) & {role, "admin"}:
            raise HttpError(
                403,
                "forbidden",
                f"Authorization: this key may not use this route; use one with the role {role}",
            )


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()


@lru_cache(maxsize=64)
def _is_ours(host: str, allowed: frozenset[str]) -> bool:
    """Another site can point its own name at this machine, but it cannot be an address."""
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name == "localhost" or name in allowed
    return True
