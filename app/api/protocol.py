"""Uvicorn's HTTP, less two costs as large as a decision's, with limits on headers and without upgrades."""

import asyncio
from collections.abc import Iterable
from http import HTTPStatus
from typing import Any, cast

import httptools
from starlette.types import Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from app.api.responses import encode, envelope
from gmcp_bandit.errors import GmcpError

# In a request's scope: its whole body is here, so reading it needs no timer.
ARRIVED = "gmcp.arrived"
_MAX_HEAD_BYTES = 256 << 10
# For a later one, it is the time for which a connection is kept alive.
FIRST_HEAD_SECONDS = 30


def _refusal(status: HTTPStatus, code: str, message: str) -> bytes:
    body = encode(envelope(GmcpError(code, message)))
    return (
        b"HTTP/1.1 %d %b\r\ncontent-type: application/json\r\n"
        b"content-length: %d\r\nconnection: close\r\n\r\n%b"
    ) % (status, status.phrase.encode(), len(body), body)


_TOO_LARGE = _refusal(
    HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE,
    "headers_too_large",
    f"headers: are over {_MAX_HEAD_BYTES >> 10} KiB; send less in them",
)
_TOO_SLOW = _refusal(
    HTTPStatus.REQUEST_TIMEOUT, "headers_too_slow", "headers: did not arrive in time; send them at once"
)
_NOT_HTTP = _refusal(HTTPStatus.BAD_REQUEST, "invalid_http", "request: cannot be read; send plain HTTP/1.1")


def answer_at_once(send: Send, headers: Iterable[tuple[bytes, bytes]], body: bytes) -> bool:
    """A 200 in one system call and one packet. Its headers must need no check. False if it is not sent."""
    cycle = getattr(send, "__self__", None)
    if (
        not isinstance(cycle, RequestResponseCycle)
        or not cycle.keep_alive
        or cycle.disconnected
        or cycle.flow.write_paused
    ):
        return False
    cycle.response_started = cycle.response_complete = True
    head = map(b": ".join, (*cycle.default_headers, *headers))
    cycle.transport.write(b"\r\n".join((b"HTTP/1.1 200 OK", *head, b"", body)))
    cycle.on_response()
    return True


class Protocol(HttpToolsProtocol):
    """Its timer runs whenever no request is being answered, and only a whole head stops it."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        # Since the last part of a body. The parser would keep any amount of headers, or of trailers.
        self._head_bytes = 0
        self.timeout_keep_alive_task = self.loop.call_later(
            FIRST_HEAD_SECONDS, self.timeout_keep_alive_handler
        )

    def data_received(self, data: bytes) -> None:
        self._head_bytes += len(data)
        try:
            self._parse(data)
        except httptools.HttpParserError:
            self._end(_NOT_HTTP)
        if self._head_bytes > _MAX_HEAD_BYTES:
            self._end(_TOO_LARGE)

    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            self._unset_keepalive_if_required()
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            self._head_bytes = 0
            cast("dict[str, Any]", self.scope)[ARRIVED] = True
            super().on_message_complete()

    def timeout_keep_alive_handler(self) -> None:
        has_begun = self.scope is not None and (self.cycle is None or self.cycle.scope is not self.scope)
        self._end(_TOO_SLOW if has_begun else b"")

    def _parse(self, data: bytes | memoryview) -> None:
        while data:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as upgrade:
                data = memoryview(data)[upgrade.args[0] :]
            self._decline_upgrade()

    def _decline_upgrade(self) -> None:
        """The parser takes the body for another protocol. So a new one reads the head without the offer."""
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        if method == b"CONNECT":
            raise httptools.HttpParserError
        fields = [b"%b: %b" % field for field in self.headers if field[0] != b"upgrade"]
        self.parser = httptools.HttpRequestParser(self)
        self.parser.feed_data(
            b"\r\n".join((b"%b %b HTTP/%b" % (method, self.url, version), *fields, b"\r\n"))
        )

    def _end(self, last_words: bytes) -> None:
        if not self.transport.is_closing():
            # They must not pass for the answer to an earlier request.
            cycle = self.cycle
            if cycle is None or cycle.response_complete or (cycle.more_body and not cycle.response_started):
                self.transport.write(last_words)
            self.transport.close()
