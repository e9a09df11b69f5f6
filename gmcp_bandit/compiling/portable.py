"""A policy as JSON, from which a client in any language decides. `docs/formats.md` describes it.

What is large lies in `parts`, each under a digest of itself, so that a client fetches it only once.
"""

import math
from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping
from hashlib import blake2b
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np

from gmcp_bandit.compiling.compiler import Policy
from gmcp_bandit.data.words import portable_patterns
from gmcp_bandit.kernel import Floats
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.model import ArmModel, Uncertainty
from gmcp_bandit.policy.candidates import Roster
from gmcp_bandit.policy.effects import SharedTerms
from gmcp_bandit.policy.snapshot import Goal
from gmcp_bandit.rules import Rule, rules_among

# Raise it whenever a reader of the last one would decide otherwise than `policy.decide` does.
FORMAT = 1
# A feature that lies more spreads than this from 0 stays centred, or its square would drown the rest.
_FAR = 30.0
_Source = TypeVar("_Source")


class Portable(NamedTuple):
    fields: dict[str, Any]
    # By digest, as JSON.
    parts: dict[str, bytes]


class Exporter:
    """Writes again only those parts whose sources have changed since the last policy."""

    def __init__(self) -> None:
        # By the identity of its source, which is held so that no other object takes that over.
        self._known: dict[int, tuple[object, str, bytes]] = {}
        self._used: dict[int, tuple[object, str, bytes]] = {}

    def export(self, policy: Policy, further: Mapping[str, Policy]) -> Portable:
        """The policies are those that `aimed` took and gave."""
        snapshot, goal = policy.snapshot, policy.snapshot.goal
        self._known, self._used = self._used or self._known, {}
        metrics = [self._metric(REWARD_NAME, policy, None)]
        metrics += [self._metric(o.name, further[o.name], o.carried) for o in (goal.outlooks if goal else ())]
        has_words = "words" in snapshot.covariate_types.values()
        fields = {
            "format": FORMAT,
            "until": _number(snapshot.until),
            "covariate_types": self._part(snapshot.covariate_types, dict),
            "words": self._part(portable_patterns(), dict) if has_words else None,
            "arms": self._part(snapshot.roster, _arms),
            "open_arms": snapshot.roster.open_arms,
            "is_auto": snapshot.roster.is_auto,
            "min_exploration": snapshot.min_exploration,
            "holdout_share": snapshot.holdout_share,
            "holdout_arm": snapshot.holdout_arm,
            "is_comparable": snapshot.is_comparable,
            "is_concluded": snapshot.is_concluded,
            "shipped": snapshot.shipped,
            "reward_bounds": list(map(_number, snapshot.reward_bounds)),
            "metrics": metrics,
            "goal": goal and _goal(goal),
        }
        return Portable(fields, {digest: body for _, digest, body in self._used.values()})

    def _metric(self, name: str, policy: Policy, carried: Floats | None) -> dict[str, Any]:
        snapshot, exploration = policy.snapshot, policy.snapshot.exploration
        return {
            "name": name,
            "family": snapshot.reward.family,
            "sign": snapshot.reward.sign,
            "models": [self._part(model, _model) for model in policy.models],
            "terms": snapshot.terms and self._part(snapshot.terms, _terms),
            "levels": _columns(exploration.table),
            "open_arms": sorted(exploration.open_places, key=exploration.open_places.__getitem__),
            "probes": exploration.probes,
            "term_weight": exploration.term_weight,
            "valued_margins": exploration.valued_margins,
            "best_reward": _number(exploration.best_reward),
            "skewed": exploration.skewed,
            "carried": [] if carried is None else _columns(carried),
        }

    def _part(self, source: _Source, write: Callable[[_Source], object]) -> str:
        if not (known := self._used.get(id(source)) or self._known.get(id(source))):
            body = msgspec.json.encode(write(source))
            known = source, blake2b(body, digest_size=8).hexdigest(), body
        self._used[id(source)] = known
        return known[1]


def _number(value: float) -> float | str:
    """Python's `float` and JavaScript's `Number` both read these texts."""
    if math.isfinite(value):
        return float(value)
    return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"


def _columns(table: Floats) -> list[list[float | str]]:
    return [list(map(_number, column)) for column in table.T.tolist()]


def _arms(roster: Roster) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "value": value,
            "features": features,
            "paused": name in roster.paused,
            "lapsed": name in roster.lapsed,
            "shares": roster.shares.get(name),
            "payload": roster.payloads.get(name),
        }
        for name, value, features in zip(roster.names, roster.values.tolist(), roster.features, strict=True)
    ]


def _goal(goal: Goal) -> dict[str, Any]:
    charges = [
        msgspec.structs.asdict(charge) | {"group": _conditions(charge.group) if charge.group else []}
        for charge in goal.charges
    ]
    return {"weights": goal.weights, "doubt": goal.doubt, "charges": charges}


def _conditions(rule: Rule) -> list[tuple[str, int, float, float]]:
    return [(c.feature, 1 if c.above else -1, c.threshold, c.fully_at) for c in rule.conditions]


def _rules(keys: Iterable[str]) -> dict[str, object]:
    return {key: _conditions(Rule.of(key)) for key in rules_among(keys)}


def _model(model: ArmModel) -> dict[str, Any]:
    random, whole, spread = model.random, model.whole, model.uncertainty or Uncertainty(0.0)
    # In one order, so that a client can share its work among arms with the same.
    order = sorted(range(len(spread.names)), key=spread.names.__getitem__)
    centres, matrix = _uncentred(spread, order)
    return {
        "intercepts": [random.intercept, whole.intercept],
        "random": random.coefficients,
        "whole": whole.coefficients,
        "rules": _rules([*random.coefficients, *whole.coefficients, *spread.names]),
        "uncertain": [spread.names[k] for k in order],
        "centres": centres,
        "matrix": b64encode(matrix.astype("<f8").tobytes()).decode(),
    }


def _uncentred(spread: Uncertainty, order: list[int]) -> tuple[dict[str, float], Floats]:
    """zᵀAz as Σ Qᵢⱼ·vᵢ·vⱼ over j ≤ i, with v = (1, x − centres). Nearly all centres are 0, so v is sparse."""
    size, centre, scale = len(spread.names), np.array(spread.centre), np.array(spread.scale)
    kept = np.where(np.abs(centre) > _FAR * scale, centre, 0.0)
    to_z = np.column_stack([(kept - centre) / scale, np.diag(1 / scale)[:, order]])
    form = to_z.T @ np.frombuffer(spread.matrix, "<f4").reshape(size, size) @ to_z
    centres = {name: value for name, value in zip(spread.names, kept.tolist(), strict=True) if value}
    return dict(sorted(centres.items())), (np.tril(form) + np.triu(form, 1).T)[np.tril_indices(size + 1)]


def _terms(terms: SharedTerms) -> dict[str, Any]:
    columns = terms.of_user, terms.of_shown, terms.coefficients, terms.variances
    sides = {
        name: {"places": (places := side.lookup.as_dict()), "centres": side.centres.tolist()}
        | {"rules": _rules(places)}
        for name, side in (("users", terms.users), ("shown", terms.shown))
    }
    listed = list(zip(*(column.tolist() for column in columns), strict=True))
    return sides | {"arms": terms.arms.as_dict(), "others": terms.others, "terms": listed}
