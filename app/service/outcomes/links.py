"""Reward links. A token is sealed with AES-SIV, so it shows nothing and cannot be altered.

It is also always the same for the same decision, so a retry and a repeat get the links that the first did.
"""

import base64
from collections.abc import Mapping
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from app.store.engine.codec import pack, unpack
from app.store.log.rows import DecisionRow
from gmcp_bandit.errors import NotFoundError

PATH = "/r/"
_LONGEST_TOKEN = 2_400


class Link(NamedTuple):
    """These fields are sealed, in this order."""

    decision_id: str
    # An id can be used again once its decision is erased.
    decided_at: float
    name: str
    reward: float


def unknown_link() -> NotFoundError:
    return NotFoundError(
        "unknown_link", "path: this link is none of this service's, or its decision was erased"
    )


class Links:
    def __init__(self, secret: bytes) -> None:
        self._cipher = AESSIV(secret)

    def of(self, row: DecisionRow, rewards: Mapping[str, float]) -> dict[str, str]:
        return {
            name: PATH + self._token(Link(row.id, row.created_at, name, reward))
            for name, reward in rewards.items()
        }

    def read(self, token: str) -> Link:
        try:
            sealed = base64.urlsafe_b64decode(token[:_LONGEST_TOKEN] + "==")
            link = Link(*unpack(self._cipher.decrypt(sealed, None)))
        except (ValueError, InvalidTag):
            raise unknown_link() from None
        # Base64 would take several spellings.
        if self._token(link) != token:
            raise unknown_link()
        return link

    def _token(self, link: Link) -> str:
        return base64.urlsafe_b64encode(self._cipher.encrypt(pack(link), None)).rstrip(b"=").decode()
