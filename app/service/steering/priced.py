"""Prices as they are stored, with what they were set for; and which of them are in use."""

from msgspec import Struct
from sqlalchemy import Connection

from app.store.engine.codec import unpack_as
from app.store.learning import prices
from app.store.setup import watched
from app.store.setup.experiments import Experiment
from gmcp_bandit.guardrails import Limit
from gmcp_bandit.options import Spec
from gmcp_bandit.prices import Price, Prices


class Priced(Struct, frozen=True):
    prices: Prices = Prices()
    # The goal's.
    weights: dict[str, float] = {}
    # By a limit's key, all that defines it but its bound.
    kinds: dict[str, str] = {}
    # As in `Watched`.
    since: dict[str, float] = {}

    @classmethod
    def of(cls, experiment: Experiment, prices: Prices) -> "Priced":
        return cls(prices, experiment.spec.weights, _kinds(experiment.spec), watched.of(experiment).since)

    def is_whole_for(self, spec: Spec) -> bool:
        """Whether they were set for just this goal and these limits, and each of those could be priced."""
        is_priced = all(own.planned is not None for own in self.prices.limits.values())
        return is_priced and (self.weights, self.kinds) == (spec.weights, _kinds(spec))

    def carried_to(self, experiment: Experiment) -> Prices:
        """A limit whose bound has changed begins without a past, but at its old price rather than at none."""
        known, since, found = self.prices.limits, watched.of(experiment).since, {}
        alike = {kind: known[key] for key, kind in self.kinds.items()}
        for limit in experiment.spec.limits:
            key = limit.guardrail.key
            if limit.key in known and self.since.get(key, 0) == since.get(key, 0):
                found[limit.key] = known[limit.key]
            elif old := known.get(limit.key) or alike.get(_kind(limit)):
                found[limit.key] = Price(old.price, old.softness, unexpected=old.unexpected)
        return Prices(found, self.prices.trusts)


class InUse(Struct, frozen=True):
    priced: Priced = Priced()
    # The version that brought them.
    version: int = 0
    is_pinned: bool = False


def in_use(connection: Connection, experiment: Experiment) -> InUse:
    """A pin holds its prices only if they are whole. Otherwise it would leave a limit without any effect."""
    if experiment.pinned_version:
        pinned = at(connection, experiment.id, experiment.pinned_version)
        if pinned.priced.is_whole_for(experiment.spec):
            return InUse(pinned.priced, pinned.version, True)
    return at(connection, experiment.id, experiment.version)


def at(connection: Connection, experiment_id: int, version: int) -> InUse:
    stored = prices.at(connection, experiment_id, version)
    return InUse(unpack_as(Priced, stored.body), stored.version) if stored else InUse()


def _kinds(spec: Spec) -> dict[str, str]:
    return {limit.key: _kind(limit) for limit in spec.limits}


def _kind(limit: Limit) -> str:
    guardrail = limit.guardrail
    return repr((guardrail.metric, guardrail.group and guardrail.group.key, guardrail.times, limit.sign))
