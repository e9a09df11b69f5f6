"""An experiment's options and models, compiled into the snapshot that decisions are made from."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from gmcp_bandit.compiling.availability import ALWAYS, Availability
from gmcp_bandit.compiling.effects import terms_of
from gmcp_bandit.compiling.exploration import explore
from gmcp_bandit.compiling.index import Layout
from gmcp_bandit.data.features import arm_features
from gmcp_bandit.model import ArmModel, SharedModel
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.candidates import Candidates, Lapse, Roster
from gmcp_bandit.policy.distribution import forced_chances
from gmcp_bandit.policy.effects import SharedTerms
from gmcp_bandit.policy.snapshot import FITTED, FORCED, MARGIN, SHIFT, STARVED, Exploration, Snapshot
from gmcp_bandit.recipe import RECIPE, Recipe

NO_MODEL = ArmModel()
# With fewer of the paper's random draws than this, a decision says nothing about uniform play.
_LEAST_COMPARABLE_RATE = 0.01


class Level(NamedTuple):
    """What an arm's level adds to its predictor, and whether the shared model alone scores it."""

    shift: float
    is_without_fit: bool


class Policy(Struct, frozen=True):
    """A snapshot, with what it was made from: for reports, and so that the next one costs less."""

    snapshot: Snapshot
    spec: Spec
    # By registered arm.
    models: list[ArmModel]
    shared: SharedModel | None
    layout: Layout
    terms: SharedTerms | None

    @property
    def roster(self) -> Roster:
        return self.snapshot.roster

    @property
    def exploration_rate(self) -> float:
        return _exploration_rate(self.snapshot.exploration, self.roster)

    @property
    def h(self) -> float | None:
        """The width of the screen, or None while some running arm cannot be screened."""
        running, exploration = self.roster.running, self.snapshot.exploration
        margins = exploration.table[MARGIN, running.positions]
        if not running.names or np.isinf(margins).any():
            return None
        return 2 * float((margins * running.values if exploration.valued_margins else margins).max())

    def levels(self, candidates: Candidates) -> list[Level]:
        rows = self.snapshot.exploration.table[[FITTED, SHIFT]][:, self.snapshot.columns(candidates)]
        return [Level(0.0 if math.isnan(fitted) else shift, fitted == 0) for fitted, shift in rows.T.tolist()]


def compile(
    spec: Spec,
    models: Mapping[str, ArmModel],
    clock: int,
    shared: SharedModel | None = None,
    *,
    joined: Mapping[str, int] | None = None,
    availability: Availability = ALWAYS,
    previous: Policy | None = None,
    recipe: Recipe = RECIPE,
) -> Policy:
    """After `clock` samples in all, of which so many came before each arm `joined`.

    What the `previous` policy has in common with this one is not read again.
    """
    shared = shared if spec.is_auto else None
    if previous and previous.spec is spec and previous.roster.lapsed == availability.lapsed:
        roster = previous.roster
    else:
        roster = _roster(spec, availability.lapsed)
    own = [models.get(name, NO_MODEL) for name in roster.names]
    layout = Layout(own, previous.layout if previous else None)
    since = np.array([joined.get(name, 0) for name in roster.names] if joined else [0] * len(own), np.int64)
    exploration = explore(spec, roster, layout.summary, shared, clock, since, recipe)
    if availability.is_burning_in:
        exploration.table[FORCED] = 1
    terms = _terms(shared, previous, recipe) if shared else None
    # The effects on users alone are already in every arm's own fit.
    needs_terms = terms and ((terms.has_features and spec.fit_intercept) or 0 in exploration.table[FITTED])
    snapshot = Snapshot(
        until=availability.until,
        reward=spec.reward,
        reward_bounds=shared.levels.rewards if shared else (-math.inf, math.inf),
        covariate_types=spec.covariate_types,
        roster=roster,
        index=layout.index,
        terms=terms if needs_terms else None,
        exploration=exploration,
        min_exploration=spec.min_exploration,
        is_burning_in=availability.is_burning_in,
        holdout_share=spec.holdout.share if spec.holdout else 0.0,
        holdout_arm=spec.holdout.arm if spec.holdout else None,
        is_comparable=spec.min_exploration > 0
        or (not spec.is_auto and _exploration_rate(exploration, roster) >= _LEAST_COMPARABLE_RATE),
        is_concluded=spec.concluded is not None,
        shipped=spec.shipped,
    )
    return Policy(snapshot, spec, own, shared, layout, terms)


def _roster(spec: Spec, lapsed: Mapping[str, Lapse]) -> Roster:
    paused = frozenset(arm.name for arm in spec.arms if arm.paused or arm.name in lapsed)
    return Roster(
        names=[arm.name for arm in spec.arms],
        values=np.array([arm.value for arm in spec.arms]),
        features=[arm_features(arm.features, "features") for arm in spec.arms],
        paused=paused,
        lapsed=lapsed,
        payloads={arm.name: arm.payload for arm in spec.arms if arm.payload is not None},
        stocks={arm.name: arm.max_decisions for arm in spec.arms if arm.max_decisions is not None},
        shares={arm.name: arm.shares for arm in spec.arms if arm.is_bounded and arm.name not in paused},
        open_arms=spec.open_arms,
        is_auto=spec.is_auto,
    )


def _terms(shared: SharedModel, previous: Policy | None, recipe: Recipe) -> SharedTerms | None:
    """The effects change only at a checkpoint."""
    effects = shared.checkpoint.effects
    if previous and previous.shared and previous.shared.checkpoint.effects == effects:
        return previous.terms
    return terms_of(effects, recipe.optimism)


def _exploration_rate(exploration: Exploration, roster: Roster) -> float:
    """The chance of a random draw when every running arm is eligible; without any, among new arms."""
    columns = roster.running.positions if roster.running.names else [-1]
    rates, starved = exploration.table[FORCED, columns], exploration.table[STARVED, columns]
    return min(1.0, float(forced_chances(rates, starved, exploration.probes).sum()))
