"""Notices a covariate that turns from a number into text, or the reverse, or that stops coming.

The models take what is absent as 0, so all of these look like a change in the users. They are found by
comparing blocks of consecutive requests, which one odd request cannot sway.
"""

import re
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from gmcp_bandit.data.features import Features
from gmcp_bandit.rules import MISSING_SUFFIX

BLOCK, FEWEST = 100, 50
# The shares of a block's requests from which a form is usual, and up to which it is next to absent.
_USUAL, _RARE = 0.5, 0.02
# So that 100,000 requests give about 200 blocks.
_SPACING = 5
_POSITION = re.compile(r"\.\d+$")


class Break(NamedTuple):
    covariate: str
    # "number" or "text"; and the other of the two, or "absent".
    was: str
    now: str


def covariate_of(feature: str) -> str:
    """The elements of an array count as one."""
    name = feature.partition("=")[0].removesuffix(MISSING_SUFFIX)
    return _POSITION.sub("", name) if name[-1:].isdigit() else name


class Block:
    def __init__(self, requests: Sequence[Features]) -> None:
        self._size, self._numbers, self._texts = len(requests), Counter[str](), Counter[str]()
        # A name that only ever has one value is a flag, which says its "no" by being left out.
        self._varying, first = set[str](), dict[str, tuple[str, float]]()
        for features in requests:
            numbers, texts = set[str](), set[str]()
            for key, value in features.items() if isinstance(features, dict) else ():
                if not key.endswith(MISSING_SUFFIX):
                    (texts if "=" in key else numbers).add(name := covariate_of(key))
                    if first.setdefault(name, (key, value)) != (key, value):
                        self._varying.add(name)
            self._numbers.update(numbers)
            self._texts.update(texts)

    def usual(self) -> Iterator[Break]:
        """The breaks that could befall the covariates that most requests have, nearly always in one form."""
        for was, other, counts in (("number", "text", self._numbers), ("text", "number", self._texts)):
            for name, count in counts.items():
                if count >= _USUAL * self._size and self._share(name, other) <= _RARE:
                    yield Break(name, was, other)
                    yield from [Break(name, was, "absent")] * (name in self._varying)

    def shows(self, found: Break) -> bool:
        name, was, now = found
        if now == "absent":
            return self._share(name, "number") + self._share(name, "text") <= _RARE
        return self._share(name, now) >= max(self._share(name, was), _USUAL / 2)

    def _share(self, name: str, form: str) -> float:
        return (self._numbers if form == "number" else self._texts)[name] / self._size


def current(blocks: Sequence[Block]) -> list[Break]:
    """Those that hold in the first block, which is the newest. What has come and gone before is no break."""
    return sorted(
        {
            found
            for i, block in enumerate(blocks)
            for found in block.usual()
            if blocks[0].shows(found) and not any(older.shows(found) for older in blocks[i:])
        }
    )


class Watch:
    """Reads a log, newest first. The further back, the further apart are the blocks that it keeps."""

    def __init__(self) -> None:
        self._blocks, self._requests, self._skip = list[Block](), list[Features](), 0

    def note(self, features: Features) -> Features:
        self._skip -= 1
        if self._skip < 0:
            self._requests.append(features)
        if len(self._requests) == FEWEST:
            self._blocks.append(Block(self._requests))
            self._requests, self._skip = [], _SPACING * len(self._blocks)
        return features

    def broken(self) -> set[str]:
        """The covariates that broke at any time, even if they were mended."""
        blocks = self._blocks
        oldest = {found: i for i, block in enumerate(blocks) for found in block.usual()}
        return {found.covariate for found, i in oldest.items() if any(b.shows(found) for b in blocks[:i])}


def without(features: Features, covariates: Container[str]) -> Features:
    if not isinstance(features, dict):
        return features
    return {key: value for key, value in features.items() if covariate_of(key) not in covariates}
