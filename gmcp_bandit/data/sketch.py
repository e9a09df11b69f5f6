"""Counts an experiment's distinct feature names without bringing them together.

A sketch is the smallest SIZE hashes of a set of names. The count is exact up to SIZE and within
about 3% beyond, which moves log d by 0.03.
"""

import zlib
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

SIZE, HEAD_BYTES = 1_024, 256
_HASH = np.dtype("<u4")


def extended(sketch: bytes, names: Sequence[str]) -> bytes:
    if not names:
        return sketch
    hashes = np.fromiter(map(zlib.crc32, map(str.encode, names)), np.uint32, len(names))
    # A CRC is linear in its input, so similar names need mixing before they look random.
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        hashes = (hashes ^ (hashes >> 15)) * np.uint32(multiplier)
    return _smallest(sketch + hashes.astype(_HASH).tobytes()).tobytes()


def distinct(sketches: Iterable[bytes]) -> int:
    smallest = _smallest(b"".join(sketches))
    return len(smallest) if len(smallest) < SIZE else max(SIZE, round((SIZE - 1) * 2**32 / int(smallest[-1])))


def cut_too_soon(heads: Mapping[int, bytes]) -> list[int]:
    """Given the first HEAD_BYTES of some sketches, those whose rest could change the count."""
    smallest = _smallest(b"".join(heads.values()))
    needed = int(smallest[-1]) if len(smallest) == SIZE else 2**32
    return [
        key
        for key, head in heads.items()
        if len(head) == HEAD_BYTES and int.from_bytes(head[-4:], "little") < needed
    ]


def _smallest(hashes: bytes) -> np.typing.NDArray[np.uint32]:
    ordered = np.sort(np.frombuffer(hashes, _HASH))
    return ordered[np.diff(ordered, prepend=-1) > 0][:SIZE]
