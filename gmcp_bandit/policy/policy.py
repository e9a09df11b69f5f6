"""The choice of an arm: score the candidates, make a distribution, draw."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gmcp_bandit.data.features import Features
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.kernel import Ints
from gmcp_bandit.model import ArmModel
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.distribution import distribution
from gmcp_bandit.policy.draw import Mode, draw
from gmcp_bandit.policy.exploration import FORCED, MARGIN, exploration
from gmcp_bandit.policy.index import ModelIndex
from gmcp_bandit.policy.scores import Scores, score

NO_MODEL = ArmModel()


class Choice(NamedTuple):
    arm: str
    probability: float
    mode: Mode
    # In a random draw, the arm's chance under a uniform draw over its chance in this one.
    weight: float
    value: float


class Policy:
    """An immutable policy for one set of models, after `clock` samples in all."""

    def __init__(
        self,
        spec: Spec,
        models: Mapping[str, ArmModel],
        clock: int,
        joined: Mapping[str, int] | None = None,
        previous: "Policy | None" = None,
    ) -> None:
        """`joined` is the clock at which an arm was added; `previous` spares reading models again."""
        self.spec = spec
        self.names = [arm.name for arm in spec.arms]
        self.models = [models.get(name, NO_MODEL) for name in self.names]
        self.index: ModelIndex = ModelIndex(self.models, previous.index if previous else None)
        self._running = {arm.name: k for k, arm in enumerate(spec.arms) if not arm.paused}
        self._all_running = np.array(list(self._running.values()), np.int64)
        since = [(joined or {}).get(name, 0) for name in self.names]
        self.t0, self._table = exploration(spec, self.models, clock, since)

    @property
    def exploration_rate(self) -> float:
        """The chance of a random draw when every running arm is eligible."""
        return float(self._table[FORCED, self._all_running].mean())

    @property
    def h(self) -> float | None:
        """The width of the screen, or None while some running arm cannot be screened."""
        margin = float(self._table[MARGIN, self._all_running].max())
        return 2 * margin if math.isfinite(margin) else None

    def eligible(self, names: Sequence[str] | None) -> Ints:
        """The positions of the running arms among `names`. A paused arm is passed over."""
        if names is None:
            return self._all_running
        for name in names:
            if name not in self._running and name not in self.names:
                raise unknown_arm("eligible_arms", name, self.names)
        positions = sorted({self._running[name] for name in names if name in self._running})
        if not positions:
            cause = (
                "holds only paused arms; resume one or list another"
                if names
                else "is empty; list an arm or leave it out"
            )
            raise InvalidInputError("no_eligible_arm", f"eligible_arms: {cause}")
        return np.array(positions, np.int64)

    def score(self, features: Features, eligible: Ints) -> Scores:
        return score(self.index.predictors(features), self._table, self.spec.family, eligible)

    def choose(self, features: Features, eligible: Ints, uniform: float) -> Choice:
        """Choose with `uniform`, a number in [0, 1)."""
        drawn = draw(distribution(self.score(features, eligible)), uniform)
        arm = self.spec.arms[eligible[drawn.candidate]]
        return Choice(arm.name, drawn.probability, drawn.mode, drawn.weight, arm.value)

    def probabilities(self, features: Features, eligible: Ints) -> dict[str, float]:
        chances = distribution(self.score(features, eligible)).chances
        return dict(zip((self.names[k] for k in eligible), chances.tolist(), strict=True))


def unknown_arm(field: str, name: object, arms: Sequence[str]) -> InvalidInputError:
    shown = ", ".join(map(quoted, arms[:10])) + (", ..." if len(arms) > 10 else "")
    return InvalidInputError("unknown_arm", f"{field}: {quoted(name)} is not an arm; use one of {shown}")
