"""A unit is whoever comes back. It is personal data, so only its keyed digest goes any further than here."""

import re
from hashlib import blake2b
from numbers import Integral
from typing import Annotated, Any

from pydantic import BeforeValidator, WithJsonSchema

from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.limits import MAX_UNIT_LENGTH, text_problem

# Totals are kept for so many random groups of units. Stored totals depend on the number.
BUCKETS = 32
KEY_BYTES = 16
# The form of a key, and of a digest.
HEX = re.compile("[0-9a-f]{32}")


def as_text(unit: Any) -> str:
    if isinstance(unit, str):
        if not 0 < len(unit) <= MAX_UNIT_LENGTH:
            raise ValueError(f"must have 1 to {MAX_UNIT_LENGTH:,} characters; without one, leave it out")
        if problem := text_problem(unit):
            raise ValueError(problem)
        return unit
    # A float beyond this has lost its last digits, and would stand for several units.
    if isinstance(unit, float) and unit.is_integer() and abs(unit) < 2**53:
        return str(int(unit))
    if isinstance(unit, (int, Integral)) and not isinstance(unit, bool) and int(unit).bit_length() < 3_000:
        return str(int(unit))
    raise ValueError("must be a text or a whole number")


Unit = Annotated[
    str, BeforeValidator(as_text), WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "integer"}]})
]


def digest_of(key: str, unit: str | int) -> str:
    """17 and "17" have the same."""
    try:
        return blake2b(as_text(unit).encode(), digest_size=16, key=key.encode()).hexdigest()
    except ValueError as error:
        raise InvalidInputError("invalid_request", f"unit: {error}") from None


def position_of(digest: str, experiment: str = "") -> float:
    """Uniform in [0, 1). The holdout has the units below its share; a copy under another name has others."""
    return int.from_bytes(blake2b((digest + experiment).encode(), digest_size=6).digest()) / 2**48


def bucket_of(digest: str) -> int:
    return int(digest[-2:], 16) % BUCKETS


def cluster_of(unit: str | None, request: str) -> int:
    """The bucket of a unit's digest; or without one, of any text that only one request's slots share."""
    return bucket_of(unit or blake2b(request.encode(), digest_size=1).hexdigest())
