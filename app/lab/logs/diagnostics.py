"""Signs that a log would teach the wrong thing. Each is a warning: only the user can be sure."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from app.lab.reading.common import listed
from app.service.records import Record
from app.store.log.rows import is_dated
from gmcp_bandit.data.eligibility import REASONS, screened
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.data.rows import RowStore
from gmcp_bandit.data.types import Types
from gmcp_bandit.errors import quoted

_FEWEST_ROWS = 20
_TIME = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?")
_ID_NAME = re.compile(r"(^|[\W_])(?i:id|uuid|guid|index)$|[a-z](Id|ID)$")
_TIME_NAME = re.compile(r"time|date|epoch|(^|_)(ts|at)$", re.IGNORECASE)
_TRIALS_NAME = re.compile(
    r"impression|^imps?$|^impr|trials|^(page)?views$|exposures|^(n|count|total|shown|sent|served|visitors|users|sessions)$",
    re.IGNORECASE,
)
# Many columns and values are tried, so only what chance cannot explain is reported.
_LOG_COINCIDENCE = math.log(1e-9)


def about_counts(arms: Mapping[str, int]) -> list[str]:
    """Pearson's test of the claim that every arm had the same chance."""
    expected = sum(arms.values()) / len(arms)
    statistic = sum((count - expected) ** 2 / expected for count in arms.values())
    if len(arms) < 2 or chdtrc(len(arms) - 1, statistic) >= 0.001:
        return []
    most, least = max(arms, key=arms.__getitem__), min(arms, key=arms.__getitem__)
    return [
        f"the arms were not evenly randomised: {quoted(most)} has {arms[most]:,} rows and {quoted(least)} "
        f"{arms[least]:,}; whatever assumes that they were is biased"
    ]


def about_arm_names(arms: Sequence[str]) -> list[str]:
    spellings = defaultdict(list)
    for arm in arms:
        spellings["".join(unicodedata.normalize("NFKC", arm).casefold().split()).rstrip(".")].append(arm)
    return [
        f"the arms {listed(alike)} differ only in case or typing, and count as different arms"
        for alike in spellings.values()
        if len(alike) > 1
    ]


def about_totals(sample: Sequence[Record]) -> list[str]:
    """Whether each row seems to stand for many decisions."""
    if not sample or all(record.reward in (0, 1) for record in sample):
        return []

    def counts_trials(record: Record, name: str) -> bool:
        value = record.covariates.get(name)
        return (
            isinstance(value, int | float)
            and value >= 0
            and float(value).is_integer()
            and (value > 0 or not record.reward)
        )

    return [
        f"column {quoted(name)} looks like the number of decisions that each row totals; "
        "if it is, give --trials"
        for name in sample[0].covariates
        if _TRIALS_NAME.search(name) and all(counts_trials(record, name) for record in sample)
    ]


def about_columns(sample: Sequence[Record], only_ids: Callable[[str], bool] | None = None) -> list[str]:
    """Judge each plain covariate on rewarded records in file order; or only whether some are ids."""
    columns: dict[str, tuple[list[Any], list[float | None]]] = defaultdict(lambda: ([], []))
    for record in sample:
        if isinstance(record.covariates, dict):
            for name, value in record.covariates.items():
                if not isinstance(value, list | dict):
                    columns[name][0].append(value)
                    columns[name][1].append(record.reward)
    warnings = []
    for name, (values, rewards) in columns.items():
        known = [value for value in values if value is not None]
        is_time = known and _is_time(name, known)
        is_id = not is_time and len(known) >= _FEWEST_ROWS and _is_id(name, known)
        if only_ids and not (is_id and only_ids(name)):
            continue
        if is_time:
            problem = "looks like a timestamp, whose values will not recur"
        elif is_id:
            problem = "looks like an id, which says nothing about the next row"
        elif len(values) >= _FEWEST_ROWS and _gives_away(values, np.array(rewards, dtype=float)):
            problem = "seems to give the reward away, as if it were recorded after the decision"
        else:
            continue
        warnings.append(f"column {quoted(name)} {problem}; consider --ignore")
    return warnings


def about_left_out(sample: Sequence[Record], types: Types) -> list[str]:
    """What the learner will not learn from, by its own rule."""
    if not sample:
        return []
    rows = RowStore()
    rows.extend([read_logged(record.covariates, types).features for record in sample])
    dated = np.array([r.time is not None and is_dated(r.probability, r.dated) for r in sample])
    return [
        f"the learner leaves {quoted(name)} out, as {REASONS[why]}; to learn from its values, give --text"
        for name, why in screened(rows.frame(0), dated).left_out.items()
    ]


def _is_time(name: str, values: list[Any]) -> bool:
    if all(isinstance(value, str) and _TIME.fullmatch(value) for value in values):
        return True
    return bool(_TIME_NAME.search(name)) and all(not isinstance(v, str) and v > 9e8 for v in values)


def _is_id(name: str, values: list[Any]) -> bool:
    distinct = len(set(values)) / len(values)
    if _ID_NAME.search(name) and distinct > 0.5:
        return True
    if all(isinstance(value, str) for value in values):
        return distinct > 0.9
    # A file may be sorted by a price, but only a serial number rises by one.
    return all(isinstance(value, int) for value in values) and _rises_evenly(values)


def _rises_evenly(values: list[int]) -> bool:
    """The sample takes every so many rows."""
    steps = [b - a for a, b in pairwise(values)]
    return min(steps) > 0 and 2 * steps.count(min(steps)) > len(steps) and min(steps).bit_count() == 1


def _gives_away(values: list[Any], rewards: NDArray[np.float64]) -> bool:
    if rewards.min() == rewards.max():
        return False
    numeric = np.array([isinstance(value, int | float) for value in values])
    if numeric.sum() >= _FEWEST_ROWS:
        x, y = np.array([v for v in values if isinstance(v, int | float)], dtype=float), rewards[numeric]
        if x.std() > 0 and y.std() > 0 and abs(np.corrcoef(x, y)[0, 1]) > 0.98:
            return True
    rewarded = rewards != 0
    if rewarded.all():
        return False
    # A later outcome, such as a purchase after a visit, departs from its usual value only on rewarded rows.
    codes: dict[Any, int] = {}
    group = np.array([codes.setdefault(value, len(codes)) for value in values])
    sizes, hits = np.bincount(group), np.bincount(group, rewarded)
    usual = np.argmax(sizes - hits)
    sizes, hits = np.append(sizes, len(group) - sizes[usual]), np.append(hits, hits.sum() - hits[usual])
    return bool(sizes[hits == sizes].max(initial=0) * math.log(rewarded.mean()) < _LOG_COINCIDENCE)
