"""A snapshot, read; and the choice of an arm from it."""

import threading
from collections.abc import Callable
from hashlib import blake2b
from itertools import islice
from typing import Any, TypeAlias, TypeVar

from gmcp_client.policy import NotLocalError
from gmcp_client.policy.candidates import Roster, check_name
from gmcp_client.policy.distribution import Distribution, distribution
from gmcp_client.policy.draw import Baseline, Draw, draws
from gmcp_client.policy.features import Features, Types, check_text, encode, unusual
from gmcp_client.policy.goal import Steered, steered
from gmcp_client.policy.models import Model, SharedTerms
from gmcp_client.policy.pacing import Pacer
from gmcp_client.policy.scores import Scorer, Scores

Json: TypeAlias = dict[str, Any]
_Part = TypeVar("_Part")

FORMAT = 1
_MOST_SLOTS, _LONGEST_UNIT = 100, 1_000


class Policy:
    def __init__(self, snapshot: Json, previous: "Policy | None" = None) -> None:
        """The parts that the snapshot lacks are the `previous` one's."""
        self._previous, self._read = previous, dict[str, Any]()
        self.snapshot: Json = snapshot | {"parts": {}}
        self._sent = snapshot["parts"]
        self.roster: Roster = self._part(snapshot["arms"], Roster)
        words = snapshot["words"] and self._part(snapshot["words"], dict)
        self._types = Types(self._part(snapshot["covariate_types"], dict), words)
        self._scorers = [
            Scorer(
                metric,
                [self._part(digest, Model) for digest in metric["models"]],
                metric["terms"] and self._part(metric["terms"], SharedTerms),
            )
            for metric in snapshot["metrics"]
        ]
        self.until, self._bounds = float(snapshot["until"]), list(map(float, snapshot["reward_bounds"]))
        self._pacing: threading.Lock = threading.Lock()
        self._pacer: Pacer = Pacer(self.roster.shares, previous._pacer if previous else None)
        self._previous = None

    def decide(self, request: Json, uniform: Callable[[], float]) -> list[Json]:
        """For a body of `/decide`, each slot's choice as it is uploaded."""
        snapshot, slots = self.snapshot, request.get("slots", 1)
        if reason := snapshot["remote"] or ("unit" in request and snapshot["remote_for_units"]):
            raise NotLocalError(reason)
        if type(slots) is not int or not 1 <= slots <= (_MOST_SLOTS if snapshot["is_auto"] else 1):
            raise unusual()
        features = self._features(request["covariates"])
        candidates = self.roster.candidates(
            request.get("eligible_arms"), request.get("arms"), snapshot["open_arms"], snapshot["is_auto"]
        )
        names = [candidate.name for candidate in candidates]
        baseline = self._baseline(names, request.get("baseline_arm"))
        position = self._position(request["unit"]) if "unit" in request else None
        held = baseline.share > 0 and (uniform() if position is None else position) < baseline.share
        reward = self._scorers[0].score(features, candidates)
        by_goal = snapshot["goal"] and steered(snapshot["goal"], self._scorers, reward, features, candidates)
        scores = by_goal.scores if by_goal else reward

        def drawn(prices: Any) -> list[Draw]:
            def distribution_of(left: list[int]) -> Distribution:
                if len(left) == len(names) and (shipped := snapshot["shipped"]) in names:
                    return Distribution([0.0] * len(names), [float(name == shipped) for name in names], False)
                if len(left) == len(names):
                    return distribution(scores, prices, snapshot["min_exploration"])
                own = scores._replace(each=[scores.each[i] for i in left])
                return distribution(own, prices and [prices[i] for i in left], snapshot["min_exploration"])

            return list(
                islice(draws(distribution_of, reward.each, baseline, held, self._bounds, uniform), slots)
            )

        made = self._paced(drawn, scores, names, slots, held) if self._pacer.arms else drawn(None)
        return [_choice(draw, made, names, baseline, position is not None, by_goal) for draw in made]

    def _paced(
        self, drawn: Callable[[Any], list[Draw]], scores: Scores, names: list[str], slots: int, held: bool
    ) -> list[Draw]:
        with self._pacing:
            made = drawn(self._pacer.quote(scores, names, slots))
            if not held:
                chances = {
                    name: sum(draw.chances.get(i, 0.0) for draw in made) for i, name in enumerate(names)
                }
                self._pacer.book(chances, [names[draw.candidate] for draw in made])
        return made

    def _part(self, digest: str, read: Callable[[Any], _Part]) -> _Part:
        if digest not in self._read:
            if (old := self._previous) and digest in old._read:
                self._read[digest], body = old._read[digest], old.snapshot["parts"][digest]
            else:
                self._read[digest] = read(body := self._sent[digest])
            self.snapshot["parts"][digest] = body
        part: _Part = self._read[digest]
        return part

    def _features(self, covariates: Any) -> Features:
        if type(covariates) is list and len(covariates) != (self.snapshot["vector_length"] or 0):
            raise NotLocalError("only the service can set the length of its vectors, or refuse another")
        return encode(self._types.apply(covariates))

    def _position(self, unit: Any) -> float:
        """Uniform in [0, 1). The holdout has the units below its share."""
        if type(unit) not in (str, int) or not 0 < len(text := str(unit)) <= _LONGEST_UNIT - 100:
            raise unusual()
        check_text(text)
        digest = blake2b(text.encode(), digest_size=16, key=self.snapshot["unit_key"].encode()).hexdigest()
        return (
            int.from_bytes(blake2b((digest + self.snapshot["experiment"]).encode(), digest_size=6).digest())
            / 2**48
        )

    def _baseline(self, names: list[str], given: Any) -> Baseline:
        share, arm, paused = self.snapshot["holdout_share"], self.snapshot["holdout_arm"], self.roster.paused
        wanted = [] if given is None else given if type(given) is list else [given]
        for name in wanted:
            check_name(name)
            if len(wanted) > _MOST_SLOTS or (share and name not in names and name not in paused):
                raise unusual()
        is_concluded = self.snapshot["is_concluded"]
        if not share:
            return _UNIFORM if self.snapshot["is_comparable"] and not is_concluded else _UNCOMPARED
        wanted = [name for name in wanted if name not in paused] or [arm]
        picks = [names.index(name) for name in wanted if name in names]
        if is_concluded or (arm in self.roster.lapsed and not picks):
            return Baseline(share, picks, "holdout", 0)
        return Baseline(share, picks, "holdout", _MOST_SLOTS if share < 1 else int(not picks))


_UNCOMPARED, _UNIFORM = Baseline(), Baseline(compared_slots=1)


def _choice(
    draw: Draw,
    made: list[Draw],
    names: list[str],
    baseline: Baseline,
    has_unit: bool,
    by_goal: Steered | None,
) -> Json:
    choice: Json = {"arm": names[draw.candidate], "probability": draw.probability, "mode": draw.mode}
    if draw.shadow is not None:
        choice["shadow_arm"] = names[draw.shadow]
    if by_goal:
        choice["foreseen"] = by_goal.foreseen(draw.candidate)
    if (weights := draw.weights) and (prediction := draw.prediction):
        share, held = baseline.share, draw.mode == "holdout"
        if has_unit and (first := made[0].prediction):
            # A unit speaks for its own side alone, and both sides are measured from one prediction.
            mix = share if 0 < share < 1 else 0.5
            if 0 < share < 1:
                weights = (not held) / (1 - share), held / share, 1 / (share * (1 - share))
            level = mix * first[0] + (1 - mix) * first[1]
            prediction = level, level, None if first[2] is None else level
        slots = min(len(made), baseline.compared_slots)
        choice["contrast"] = [baseline.against, slots, *weights[:2], *prediction, weights[2]]
    return choice
