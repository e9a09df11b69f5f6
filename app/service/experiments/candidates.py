"""A request's candidates, in the form in which the log keeps them."""

from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

from app.store.engine.codec import pack
from app.store.log.contents import Bundle, bundle, digest_of
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.candidates import Candidates, Offer


class Listed(NamedTuple):
    contents: Bundle
    # By candidate, the digest of its features.
    features: Mapping[str, str | None]


def listed(candidates: Iterable[tuple[str, Any, float]]) -> Listed:
    """Each has a name, features as they were sent, and a value."""
    bodies, rows = dict[str, bytes](), []
    for name, features, value in candidates:
        digest = None
        if features:
            digest = digest_of(body := pack(features))
            bodies[digest] = body
        rows.append((name, digest, value))
    return Listed(bundle(rows, bodies), {name: digest for name, digest, _ in rows})


class Registered:
    """An experiment's arms. `running` also serves for `eligible_arms`, which are logged beside it."""

    def __init__(self, spec: Spec, lapsed: Container[str]) -> None:
        self.features = {arm.name: arm.features for arm in spec.arms if arm.features}
        running = (arm for arm in spec.arms if not arm.paused and arm.name not in lapsed)
        self.running = listed((arm.name, arm.features, arm.value) for arm in running)

    def others(self, listed: Listed) -> dict[str, bytes]:
        """The bodies that the running arms do not have too."""
        own = self.running.contents.bodies
        return (
            {}
            if listed is self.running
            else {d: b for d, b in listed.contents.bodies.items() if d not in own}
        )

    def offered(self, offer: Offer, candidates: Candidates) -> Listed:
        given = {arm["name"]: arm.get("features") for arm in offer if not isinstance(arm, str)}
        features = (self.features.get(n) if given.get(n) is None else given[n] for n in candidates.names)
        return listed(zip(candidates.names, features, candidates.values.tolist(), strict=True))
