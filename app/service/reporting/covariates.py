"""Warns of a covariate that has changed its form or stopped coming, from a few blocks of the log.

Nothing is counted or stored for it, so it costs a decision nothing, and an erasure leaves no name behind.
"""

import math
import re
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.counts import MODES, PUBLIC
from app.service.reports import Mistake
from app.store.engine.codec import unpack
from app.store.log import recent
from app.store.log.rows import details_of
from app.store.setup.experiments import Experiment
from gmcp_bandit.data import breaks
from gmcp_bandit.data.breaks import BLOCK, FEWEST, Block, Break
from gmcp_bandit.data.features import Features
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.errors import quoted

_DAY = 86_400
# The newest block is set against those so many decisions and seconds back: also the same hour and weekday.
_ROWS_BACK, _SECONDS_BACK = (BLOCK, 400, 2_000), (600, 7_200, _DAY, 7 * _DAY)
_MOST_PAGES, _MOST_OF_A_UNIT, _MOST_LISTED, _MOST_REMEMBERED = 10, 10, 10, 10_000
# Of a core, what an experiment's blocks may take while its log grows.
_SHARE_OF_TIME = 0.05
_PLAIN = re.compile(r"\w{1,32}(\.\w{1,32}){0,2}", re.ASCII)
_FORMS = {"number": "a number", "text": "text"}


class _Found(NamedTuple):
    breaks: list[Break]
    # What it was found under. A change of options or an erasure shows at once, and new decisions in time.
    version: tuple[int, float]
    decisions: float
    until: float


_found: dict[str, _Found] = {}


def may_be_named(name: str, experiment: Experiment, sums: Mapping[str, float]) -> bool:
    """Anyone can send with a public key, and must not get a sentence or an address shown to the operator."""
    return not sums[PUBLIC] or name in experiment.spec.covariate_types or bool(_PLAIN.fullmatch(name))


def mistakes(
    connection: Connection, experiment: Experiment, sums: Mapping[str, float], now: float
) -> Iterator[Mistake]:
    for name, was, form in _breaks(connection, experiment, sums, now)[:_MOST_LISTED]:
        shown = name if may_be_named(name, experiment, sums) else None
        subject = f"the covariate {quoted(name)}" if shown else "a covariate that was sent with a public key"
        if form == "absent":
            code, problem, cure = "covariate_missing", "has stopped coming", 'give it the type "ignore"'
        else:
            code, problem = "covariate_changed", f"was {_FORMS[was]}, and now comes as {_FORMS[form]}"
            cure = "give it a type"
        message = (
            f"{subject} {problem}, so the models take what they knew of it as 0, and findings leave it "
            f"out; check what the caller sends, or if that is meant, {cure} in covariate_types"
        )
        yield Mistake(code=code, message=message, covariate=shown)


def _breaks(
    connection: Connection, experiment: Experiment, sums: Mapping[str, float], now: float
) -> list[Break]:
    version, decisions = (experiment.revision, sums["erased"]), sum(sums[mode] for mode in MODES)
    if decisions < 2 * FEWEST:
        return []
    started, known = time.monotonic(), _found.get(experiment.uid)
    if known and known.version == version and (known.decisions == decisions or started < known.until):
        return known.breaks
    spent = time.thread_time()
    found = breaks.current(list(_blocks(connection, experiment, now)))
    if len(_found) >= _MOST_REMEMBERED:
        _found.clear()
    _found[experiment.uid] = _Found(
        found, version, decisions, started + (time.thread_time() - spent) / _SHARE_OF_TIME
    )
    return found


def _blocks(connection: Connection, experiment: Experiment, now: float) -> Iterator[Block]:
    """Newest first, and none if the newest is too small. The log's start stands in for a week ago."""
    id, oldest = experiment.id, max(now - _SECONDS_BACK[-1], experiment.created_at)
    ends = {recent.time_back(connection, id, back) for back in _ROWS_BACK} | {
        now - back for back in _SECONDS_BACK
    }
    ends |= {recent.time_on(connection, id, BLOCK, oldest)} if oldest == experiment.created_at else set()
    reached = math.inf
    for end in sorted({math.inf, *(end for end in ends if end and end >= oldest)}, reverse=True):
        requests, reached = _requests(connection, experiment, min(end, reached))
        if len(requests) >= FEWEST:
            yield Block(requests)
        elif end == math.inf:
            return


def _requests(connection: Connection, experiment: Experiment, before: float) -> tuple[list[Features], float]:
    """With the time of the oldest. Neither a page of slots nor a robot fills a block."""
    requests, seen = list[Features](), Counter[str]()
    for _ in range(_MOST_PAGES):
        rows = recent.covariates_before(connection, experiment.id, before, BLOCK)
        before = rows[-1][0] if rows else 0
        for _, is_own, unit, details, covariates in rows:
            if not (is_own and covariates) or (kept := details_of(details)).above or kept.covariates:
                continue
            seen.update([unit] if unit else ())
            if seen[unit or ""] <= _MOST_OF_A_UNIT:
                requests.append(read_logged(unpack(covariates), experiment.spec.covariate_types).features)
        if len(rows) < BLOCK or len(requests) >= FEWEST:
            break
    return requests, before
