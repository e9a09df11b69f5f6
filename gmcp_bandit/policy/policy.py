"""The choice of an arm, in steps: who is held out, the candidates' scores, a distribution, a draw."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.features import Features
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.kernel import Floats, Ints
from gmcp_bandit.limits import MAX_SLOTS
from gmcp_bandit.model import ArmModel, SharedModel
from gmcp_bandit.options import Spec, needs_auto
from gmcp_bandit.policy.availability import ALWAYS, Availability
from gmcp_bandit.policy.baseline import Baseline, Contrast, holdout_of, of_unit
from gmcp_bandit.policy.candidates import Candidates, Roster
from gmcp_bandit.policy.distribution import distribution, forced_chances
from gmcp_bandit.policy.draw import Mode, draw, summed_chances
from gmcp_bandit.policy.effects import EffectsIndex
from gmcp_bandit.policy.exploration import FITTED, FORCED, MARGIN, SHIFT, STARVED, explore
from gmcp_bandit.policy.index import ModelIndex
from gmcp_bandit.policy.pacing import Ticket
from gmcp_bandit.policy.scores import Scores, score
from gmcp_bandit.recipe import RECIPE, Recipe

NO_MODEL = ArmModel()
_NO_EFFECTS = np.zeros((4, 0))


class Request(NamedTuple):
    features: Features
    candidates: Candidates
    slots: int = 1
    baseline_arm: str | Sequence[str] | None = None
    # The unit's, from `units.position_of`.
    position: float | None = None
    # Where shares are bounded.
    ticket: Ticket | None = None


class Choice(NamedTuple):
    arm: str
    probability: float
    mode: Mode
    value: float
    # The arm's place among the candidates.
    candidate: int
    shadow_arm: str | None
    contrast: Contrast | None


class Level(NamedTuple):
    """What an arm's level adds to its predictor, and whether the shared model alone scores it."""

    shift: float
    is_without_fit: bool


class Policy:
    """An immutable policy for one set of models, after `clock` samples in all."""

    def __init__(
        self,
        spec: Spec,
        models: Mapping[str, ArmModel],
        clock: int,
        joined: Mapping[str, int] | None = None,
        previous: "Policy | None" = None,
        shared: SharedModel | None = None,
        recipe: Recipe = RECIPE,
        availability: Availability = ALWAYS,
    ) -> None:
        """`joined` is the clock at which an arm was added; `previous` spares reading models again."""
        self.spec, self.shared = spec, shared if spec.is_auto else None
        self.availability, lapsed = availability, availability.lapsed
        is_same = previous and previous.spec is spec and previous.roster.lapsed == lapsed
        self.roster: Roster = previous.roster if previous and is_same else Roster(spec, lapsed)
        names = self.roster.names
        self.models = [models.get(name, NO_MODEL) for name in names]
        self.index: ModelIndex = ModelIndex(self.models, previous.index if previous else None)
        since = np.array([joined.get(name, 0) for name in names] if joined else [0] * len(names), np.int64)
        self._exploration = explore(self.roster, self.index.summary, self.shared, clock, since, recipe)
        self.t0, self._table = self._exploration.t0, self._exploration.table
        if availability.is_burning_in:
            self._table[FORCED] = 1
        self._effects: EffectsIndex | None = None
        self._bounds = (-math.inf, math.inf)
        if self.shared:
            effects, known = self.shared.checkpoint.effects, previous and previous._effects
            index = known if known and known.effects == effects else EffectsIndex(effects, recipe.optimism)
            # The effects on users alone are already in every arm's own fit.
            if (index.has_features and spec.fit_intercept) or (self._table[FITTED] == 0).any():
                self._effects = index
            self._bounds = self.shared.levels.rewards
        comparable = spec.min_exploration > 0 or self.exploration_rate >= self._exploration.comparable_rate
        self._uniform = Baseline(compared_slots=int(comparable))

    @property
    def exploration_rate(self) -> float:
        """The chance of a random draw when every running arm is eligible; without any, among new arms."""
        columns = self.roster.running.positions if self.roster.running.names else [-1]
        rates, starved = self._table[FORCED, columns], self._table[STARVED, columns]
        return min(1.0, float(forced_chances(rates, starved, self._exploration.probes).sum()))

    @property
    def h(self) -> float | None:
        """The width of the screen, or None while some running arm cannot be screened."""
        running = self.roster.running
        margins = self._table[MARGIN, running.positions]
        if not running.names or np.isinf(margins).any():
            return None
        return 2 * float((margins * running.values if self._exploration.valued_margins else margins).max())

    @property
    def uses_features(self) -> bool:
        return self._effects is not None and self._effects.has_features

    def levels(self, candidates: Candidates) -> list[Level]:
        rows = self._table[[FITTED, SHIFT]][:, self._columns(candidates)].T.tolist()
        return [Level(0.0 if math.isnan(fitted) else shift, fitted == 0) for fitted, shift in rows]

    def score(self, request: Request) -> Scores:
        features, candidates = request[:2]
        own = self.index.predictors(features, candidates.positions)
        shared = self._effects.parts(features, candidates) if self._effects else _NO_EFFECTS
        scores = score(
            self.spec, own, shared, candidates.values, self._exploration, self._columns(candidates)
        )
        if request.ticket is None or self.availability.is_burning_in:
            return scores
        prices = request.ticket.prices(scores, candidates.positions, int(request.slots))
        return scores._replace(prices=prices, least_rate=self.spec.min_exploration)

    def choose(self, request: Request, uniform: Callable[[], float]) -> list[Choice]:
        """One for each slot, while candidates last. `uniform` gives numbers in [0, 1)."""
        if request.slots != 1:
            self._check_slots(request.slots)
        names, values = request.candidates.names, request.candidates.values
        baseline, position = self._baseline(request), request.position
        held = baseline.share > 0 and (uniform() if position is None else position) < baseline.share
        draws = draw(self.score(request), request.slots, baseline, held, self._bounds, uniform)
        if request.ticket and draws[0].chances is not None and not held:
            request.ticket.book(summed_chances(draws), [each.candidate for each in draws])
        first = None if position is None else draws[0].contrast
        return [
            Choice(
                names[i],
                chance,
                mode,
                float(values[i]),
                i,
                None if shadow is None else names[shadow],
                of_unit(contrast, first, baseline.share, held) if first and contrast else contrast,
            )
            for i, chance, mode, shadow, contrast, _ in draws
        ]

    def chances(self, request: Request, scores: Scores) -> Floats:
        """Each candidate's chance of the first slot."""
        share, picks, *_ = self._baseline(request)
        chances = (1 - share) * distribution(scores).chances
        chances[list(picks[:1]) or slice(None)] += share if picks else share / len(chances)
        return chances

    def _columns(self, candidates: Candidates) -> Ints:
        """Each candidate's, in the exploration's table."""
        if not self.spec.open_arms:
            return candidates.positions
        places, first = self.shared.levels.places if self.shared else {}, len(self.roster.names)
        others = np.fromiter(map(places.get, candidates.names, repeat(len(places))), np.int64)
        return np.where(candidates.positions < 0, first + others, candidates.positions)

    def _baseline(self, request: Request) -> Baseline:
        if not (holdout := self.spec.holdout) or not holdout.share:
            return self._uniform
        return holdout_of(holdout, self.roster, request.candidates.names, request.baseline_arm)

    def _check_slots(self, slots: int) -> None:
        if not isinstance(slots, int | np.integer) or not 1 <= slots <= MAX_SLOTS:
            raise InvalidInputError("invalid_request", f"slots: must be a whole number from 1 to {MAX_SLOTS}")
        if not self.spec.is_auto:
            raise InvalidInputError("invalid_request", needs_auto("slots"))
