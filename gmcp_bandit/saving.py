"""The file of a saved `Bandit`: a first line with the format's version, a checksum, then MessagePack.

The types in it are stored by field name: add fields with defaults, and never rename one.
"""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

import msgspec
import numpy as np

from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.evaluation.sums import Sums, fixed
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.policy.candidates import Candidates
from gmcp_bandit.policy.policy import Choice
from gmcp_bandit.prices import Prices
from gmcp_bandit.rewards import Outcome
from gmcp_bandit.steering.helm import Helm
from gmcp_bandit.steering.market import Asked
from gmcp_bandit.training.ledger import Account
from gmcp_bandit.training.schedule import SavedSchedule

_MARK, _VERSIONS = b"gmcp-bandit ", (b"1", b"2", b"3")
_GENERATORS = {
    kind.__name__: kind
    for kind in (np.random.PCG64, np.random.PCG64DXSM, np.random.MT19937, np.random.Philox, np.random.SFC64)
}


class SavedRequest(msgspec.Struct):
    """A unit's standing one. The lists go by slot."""

    decided_at: float
    time: float
    features: dict[str, float] | list[float]
    choices: list[Choice]
    shown: list[dict[str, float] | None]
    outcomes: list[Outcome]


class SavedUnits(msgspec.Struct):
    key: str | None = None
    repeats: int = 0
    # By digest.
    accounts: dict[str, Account] = {}
    standing: dict[str, SavedRequest] = {}
    openings: dict[str, float] = {}


class SavedTrack(msgspec.Struct):
    schedule: SavedSchedule
    sums: dict[str, bytes]
    repeats: int
    accounts: dict[str, Account]
    openings: dict[str, float]


class SavedOffer(msgspec.Struct):
    """`Candidates`, field by field."""

    names: list[str]
    positions: list[int]
    values: list[float]
    starts: list[int]
    feature_names: list[str]
    feature_values: list[float]


class SavedHelm(msgspec.Struct):
    totals: dict[str, bytes] = {}
    prices: Prices = Prices()
    # Each one's features, the place of its candidates among the `offers`, and its slots.
    requests: list[tuple[dict[str, float] | list[float], int, int]] = []
    offers: list[SavedOffer] = []
    count: int = 0
    priced_at: int = 0
    unseen: int = 0

    @classmethod
    def of(cls, helm: Helm) -> "SavedHelm":
        saved = cls(helm.totals.as_bytes(), helm.prices, [], [], helm.count, helm.priced_at, helm.unseen)
        places: dict[int, int] = {}
        for features, candidates, slots in helm.requests:
            if (place := places.setdefault(id(candidates), len(places))) == len(saved.offers):
                names, positions, values, starts, keys, numbers = candidates
                # A feature that is true or false would be written as that.
                shown = list(starts), list(keys), list(map(float, numbers))
                saved.offers.append(SavedOffer(names, positions.tolist(), values.tolist(), *shown))
            saved.requests.append(
                (features if isinstance(features, dict) else features.tolist(), place, slots)
            )
        return saved

    def restore(self, helm: Helm) -> None:
        helm.totals, helm.prices = Sums.of_bytes(self.totals), self.prices
        helm.count, helm.priced_at, helm.unseen = self.count, self.priced_at, self.unseen
        offers = [
            Candidates(names, np.array(positions, np.int64), np.array(values), *features)
            for names, positions, values, *features in map(msgspec.structs.astuple, self.offers)
        ]
        helm.requests.extend(
            Asked(features if isinstance(features, dict) else np.array(features), offers[place], slots)
            for features, place, slots in self.requests
        )


class Saved(msgspec.Struct):
    # These two are JSON.
    options: str
    generator: str
    time: int
    vector_length: int | None
    vocabulary: list[tuple[str, str]]
    schedule: SavedSchedule
    # The lift's, which the version 1 has as floats.
    sums: dict[str, bytes] = {}
    totals: dict[str, float] = {}
    units: SavedUnits = msgspec.field(default_factory=SavedUnits)
    # By arm, its decisions, and the state of its price; and how many decisions were not the holdout's.
    given: dict[str, int] = {}
    prices: dict[str, list[float]] = {}
    drawn: int = 0
    # By name, the further metrics, and the totals of the ratios and the goal.
    metrics: dict[str, SavedTrack] = {}
    ratios: dict[str, dict[str, bytes]] = {}
    helm: SavedHelm = msgspec.field(default_factory=SavedHelm)

    @property
    def tracks(self) -> dict[str, SavedTrack]:
        sums = Sums.of_bytes(self.sums).add({name: fixed(n) for name, n in self.totals.items()}).as_bytes()
        reward = SavedTrack(self.schedule, sums, self.units.repeats, self.units.accounts, self.units.openings)
        return {REWARD_NAME: reward} | self.metrics


def encoded(saved: Saved) -> bytes:
    return msgspec.msgpack.encode(saved, enc_hook=lambda number: number.item())


def decoded(body: bytes) -> Saved:
    return msgspec.msgpack.decode(body, type=Saved)


def write(path: Path, saved: Saved) -> None:
    body = encoded(saved)
    draft = path.with_name(f".gmcp-{uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            file.writelines([_MARK, _VERSIONS[-1], b"\n", zlib.crc32(body).to_bytes(4), body])
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def read(path: Path) -> Iterator[Saved]:
    """What goes wrong while its content is put to use is the file's fault too."""
    with path.open("rb") as file:
        first = file.readline(40).rstrip()
        if not first.startswith(_MARK):
            raise _invalid(path, "was not written by Bandit.save; give a file that was")
        if first.removeprefix(_MARK) not in _VERSIONS:
            raise _invalid(path, "is from a newer release; upgrade gmcp-bandit")
        checksum, body = file.read(4), file.read()
    try:
        if zlib.crc32(body).to_bytes(4) != checksum:
            raise ValueError
        yield decoded(body)
    except (msgspec.DecodeError, ValueError, KeyError, TypeError):
        raise _invalid(path, "is damaged or cut short; copy it again") from None


def state_of(rng: np.random.Generator) -> str:
    return json.dumps(rng.bit_generator.state, default=lambda array: array.tolist())


def generator_of(text: str) -> np.random.Generator:
    state = json.loads(text)
    bits = _GENERATORS[state["bit_generator"]]()
    bits.state = state
    return np.random.Generator(bits)


def _invalid(path: Path, problem: str) -> InvalidInputError:
    return InvalidInputError("invalid_file", f"{quoted(str(path))} {problem}")
