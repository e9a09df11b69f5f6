"""Uvicorn's HTTP, less two costs that are each as large as a decision's, and with a limit on headers."""

import asyncio
from collections.abc import Iterable
from typing import Any, cast

from starlette.types import Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from app.api.responses import encode, envelope
from gmcp_bandit.errors import GmcpError

# In a request's scope: its whole body is here, so reading it needs no timer.
ARRIVED = "gmcp.arrived"
_MAX_HEAD_BYTES = 256 << 10
_TOO_LARGE = encode(
    envelope(
        GmcpError("headers_too_large", f"headers: are over {_MAX_HEAD_BYTES >> 10} KiB; send less in them")
    )
)
_REFUSAL = (
    b"HTTP/1.1 431 Request Header Fields Too Large\r\ncontent-type: application/json\r\n"
    b"content-length: %d\r\nconnection: close\r\n\r\n%b"
) % (len(_TOO_LARGE), _TOO_LARGE)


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
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        # Since the last part of a body. The parser would keep any amount of headers, or of trailers.
        self._head_bytes = 0

    def data_received(self, data: bytes) -> None:
        self._head_bytes += len(data)
        super().data_received(data)
        if self._head_bytes > _MAX_HEAD_BYTES and not self.transport.is_closing():
            if self.cycle is None or self.cycle.response_complete:
                self.transport.write(_REFUSAL)
            self.transport.close()

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        cast("dict[str, Any]", self.scope)[ARRIVED] = True
        super().on_message_complete()
