"""The arms that one request may be given."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gmcp_client.policy.features import MAX_MAGNITUDE, Features, check_text, encode, unusual

_MOST_ARMS, _MOST_FEATURES, _MOST_IN_ALL, _LONGEST_NAME = 2_000, 1_000, 30_000, 200


class Candidate(NamedTuple):
    name: str
    # Among the registered arms, or −1.
    position: int
    value: float
    features: Features


def check_name(name: Any) -> None:
    if type(name) is not str or not 0 < len(name) <= _LONGEST_NAME:
        raise unusual()
    check_text(name)


class Roster:
    def __init__(self, arms: list[dict[str, Any]]) -> None:
        self.arms = {
            arm["name"]: Candidate(arm["name"], k, arm["value"], arm["features"])
            for k, arm in enumerate(arms)
        }
        self.paused = {arm["name"] for arm in arms if arm["paused"]}
        self.lapsed = {arm["name"] for arm in arms if arm["lapsed"]}
        self.payloads = {arm["name"]: arm["payload"] for arm in arms if arm["payload"] is not None}
        self.shares = {arm["name"]: tuple(arm["shares"]) for arm in arms if arm["shares"]}
        self._running = [arm for arm in self.arms.values() if arm.name not in self.paused]

    def candidates(self, eligible: Any, offer: Any, open_arms: bool, is_auto: bool) -> Sequence[Candidate]:
        found, listed = self._running, offer if eligible is None else eligible
        if listed is not None and (type(listed) is not list or len(listed) > _MOST_ARMS):
            raise unusual()
        if eligible is not None:
            if offer is not None or not all(type(name) is str and name in self.arms for name in eligible):
                raise unusual()
            found = sorted(
                map(self.arms.__getitem__, set(eligible) - self.paused), key=lambda arm: arm.position
            )
        elif offer is not None:
            offered = [self._offered(arm, open_arms) for arm in offer]
            found = [arm for arm in offered if arm.name not in self.paused]
            features = sum(len(arm.features) for arm in found)
            if len({arm.name for arm in found}) < len(found) or features > _MOST_IN_ALL * is_auto:
                raise unusual()
        if not found:
            raise unusual()
        return found

    def _offered(self, arm: Any, open_arms: bool) -> Candidate:
        given = arm if type(arm) is dict else {"name": arm}
        name, features, value = given.get("name"), given.get("features"), given.get("value")
        check_name(name)
        if not ((open_arms or name in self.arms) and given.keys() <= {"name", "features", "value"}):
            raise unusual()
        if value is not None and not (type(value) in (int, float) and 0 <= value <= MAX_MAGNITUDE):
            raise unusual()
        known = self.arms.get(str(name)) or Candidate(str(name), -1, 1.0, {})
        return Candidate(
            known.name,
            known.position,
            known.value if value is None else float(value),
            known.features if features is None else encode(features, _MOST_FEATURES),
        )
