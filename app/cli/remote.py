"""A running server, as the commands call it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from urllib.parse import quote

import httpx
import msgspec

from app.api.access import parse_keys
from gmcp_bandit.errors import GmcpError, InvalidInputError, UnavailableError


class Server(NamedTuple):
    url: str
    key: str | None
    # What to do about a key that it refuses.
    cure: str = "give --api-key, or set GMCP_API_KEY"
    # Whether it is on this machine, where no proxy may come between.
    is_local: bool = False

    @classmethod
    def at(cls, url: str, key: str | None, api_keys: str | None) -> "Server":
        """Without a `key`, the admin's among the keys that a server would be started with."""
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host or address.userinfo or address.query:
            raise InvalidInputError("invalid_option", "--url: write it like http://127.0.0.1:8000")
        if key and not (key.isascii() and key.isprintable()):
            raise InvalidInputError("invalid_option", "--api-key: has characters that no key has")
        key = key.strip() if key else dict(parse_keys(api_keys)).get("admin")
        return cls(url.rstrip("/"), key, is_local=address.host in ("127.0.0.1", "::1", "localhost"))

    def ask(self, method: str, path: str, **options: Any) -> Any:
        """The `options` are httpx's."""
        with self.answer(method, path, **options) as answer:
            return self._decoded(body) if (body := answer.read()) else None

    def lines(self, method: str, path: str, **options: Any) -> Iterator[Any]:
        """Of an answer in JSON Lines. httpx's own would also split at the line breaks that JSON may hold."""
        with self.answer(method, path, **options) as answer:
            rest = bytearray()
            for piece in answer.iter_bytes():
                rest += piece
                if b"\n" in piece:
                    *whole, rest = rest.split(b"\n")
                    yield from map(self._decoded, whole)
        if rest:
            raise self._unanswered("its answer was cut short")

    @contextmanager
    def answer(self, method: str, path: str, **options: Any) -> Iterator[httpx.Response]:
        headers = options.pop("headers", {}) | ({"Authorization": f"Bearer {self.key}"} if self.key else {})
        # An import or an analysis may take hours.
        options |= {
            "headers": headers,
            "timeout": httpx.Timeout(None, connect=5),
            "trust_env": not self.is_local,
        }
        try:
            with httpx.stream(method, self.url + path, **options) as answer:
                if not answer.is_success:
                    raise self._refusal(answer)
                yield answer
        except httpx.HTTPError as error:
            raise self._unanswered(type(error).__name__) from None

    def _refusal(self, answer: httpx.Response) -> GmcpError:
        if answer.status_code in (401, 403):
            return GmcpError(
                "unauthorized", f"the server at {self.url} needs a key that may do this; {self.cure}"
            )
        try:
            error = msgspec.json.decode(answer.read())["error"]
            return GmcpError(error["code"], error["message"])
        except (msgspec.DecodeError, KeyError, TypeError):
            return self._unanswered(f"something else did, with HTTP {answer.status_code}")

    def _decoded(self, body: bytes | bytearray) -> Any:
        try:
            return msgspec.json.decode(body)
        except msgspec.DecodeError:
            raise self._unanswered("something else did") from None

    def _unanswered(self, why: str) -> UnavailableError:
        message = f"the server at {self.url} did not answer ({why}); it is safe to try again"
        return UnavailableError("server_unavailable", message)


def path_of(experiment: str) -> str:
    """A name that is a dot or two would be taken for a folder."""
    return "/experiments/" + quote(experiment, safe="", errors="replace").replace(".", "%2E")
