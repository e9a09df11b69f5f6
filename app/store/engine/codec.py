"""The bytes of what the store holds whole: a format number, then MessagePack."""

from typing import Any, TypeVar

import msgspec

from gmcp_bandit.errors import ConflictError

_FORMAT = b"\x01"
_encode = msgspec.msgpack.Encoder(enc_hook=lambda number: number.item()).encode
_decode = msgspec.msgpack.Decoder().decode
_Value = TypeVar("_Value")


def pack(value: object) -> bytes:
    return _FORMAT + _encode(value)


def canonical(value: object) -> bytes:
    """The same whatever order its objects' keys are in. What cannot be stored gives no bytes."""
    try:
        return msgspec.msgpack.encode(value, order="sorted")
    except (OverflowError, ValueError, RecursionError):
        return b""


def unpack(body: bytes) -> Any:
    return _decode(_payload(body))


def unpack_as(kind: type[_Value], body: bytes) -> _Value:
    return msgspec.msgpack.decode(_payload(body), type=kind)


def _payload(body: bytes) -> memoryview:
    if body[:1] != _FORMAT:
        raise ConflictError("newer_store", "the store holds data from a newer release; upgrade gmcp-bandit")
    return memoryview(body)[1:]
