"""Turns a record into its decision's row, and checks it as the API checks a request."""

from datetime import UTC, datetime
from typing import NamedTuple

from app.service.experiments.candidates import listed
from app.service.ids import new_id
from app.service.records import Measured, Record, Reward
from app.store.engine.codec import canonical, pack
from app.store.log import contents
from app.store.log.rows import DecisionRow, Details, Shown, is_dated
from app.store.setup.experiments import Experiment
from gmcp_bandit import units
from gmcp_bandit.data.features import arm_features, check_length, encode
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.errors import InvalidInputError, quoted
from gmcp_bandit.explaining.choices import Explanation
from gmcp_bandit.limits import needs_auto
from gmcp_bandit.metric import REWARD_NAME, check_reward
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.policy.candidates import unknown_arm
from gmcp_bandit.settling import Event

_MOST_REMEMBERED = 100_000


class Staged(NamedTuple):
    record: Record
    row: DecisionRow
    # The arm that the user got.
    given: Shown
    # By metric, the reward among them.
    values: dict[str, Measured]


class RowMaker:
    def __init__(
        self,
        experiment: Experiment,
        spec: Spec,
        restores: bool,
        arm_ids: dict[str, int],
        load_id: int,
        now: float,
    ) -> None:
        self._experiment, self._spec, self._restores = experiment, spec, restores
        self._arm_ids, self._load_id, self._now = arm_ids, load_id, now
        self._registered = {arm.name: contents.bundle(arm.features) for arm in spec.arms if arm.features}
        self._families = {name: metric.family for name, metric in spec.measured.items()}
        self._prefix, self._checked = new_id(), set[str]()
        # The metrics that the experiment once had. An export's values of them are passed over.
        self.removed = set[str]()
        # Of the chunk's rows, by digest.
        self.bundles: dict[str, contents.Bundle] = {}
        self.length = experiment.vector_length
        # Those that an export's digests were made with; and whether the experiment's own key was used.
        self.unit_keys: dict[str, None] = {}
        self.has_own_units = False

    def row(self, record: Record, plain: bool, serial: int) -> Staged:
        """`plain` says that its covariates need no check."""
        spec = self._spec
        values = self._values(record)
        if not plain:
            read = read_logged(record.covariates, spec.covariate_types)[0] if self._restores else None
            encoded = encode(record.covariates, spec.covariate_types) if read is None else read
            self.length = check_length(encoded, self.length)
        try:
            covariates = pack(record.covariates)
        except OverflowError:
            raise InvalidInputError(
                "invalid_covariates", "covariates: hold a number of over 19 digits; write it as text"
            ) from None
        candidates, features, value, details = None, dict[str, str | None](), 1.0, None
        if record.arms or record.features or self._registered:
            candidates, features = self._store_features(record)
            value = next((arm.value for arm in record.arms or () if arm.name == record.arm), 1.0)
        dated = record.time is not None and is_dated(record.probability, record.dated)
        unusual = None if dated == is_dated(record.probability, None) else dated
        if record.above or record.shadow_arm or record.weight or unusual is not None:
            details = Details(
                record.above or [], shadow_arm=record.shadow_arm, dated=unusual, weight=record.weight
            ).packed()
        shown = given = self._shown(record.arm, features.get(record.arm))
        if record.override_arm:
            given = self._shown(record.override_arm, features.get(record.override_arm))
        row = DecisionRow(
            record.decision_id or f"{self._prefix}-{serial:09d}",
            self._experiment.id,
            shown.arm_id,
            record.mode,
            record.probability,
            value,
            record.model_version,
            True,
            self._now if record.time is None else min(self._now, max(0.0, seconds(record.time))),
            seconds(record.window_closes) if record.window_closes else None,
            None if record.eligible_arms is None else pack(record.eligible_arms),
            covariates,
            shown.arm,
            shown.features,
            candidates,
            record.deferred or None,
            details,
            self._load_id,
            record.unit and self._digest(record.unit, record.unit_keys),
            shown_at=None if record.shown_at is None else min(self._now, seconds(record.shown_at)),
            explanation=pack(parse(Explanation, record.explanation).model_dump())
            if record.explanation
            else None,
        )
        return Staged(record, row, given, values)

    def _values(self, record: Record) -> dict[str, Measured]:
        values = {REWARD_NAME: record.measured}
        for name, own in record.metrics.items() if record.metrics else ():
            if name in self._families and name != REWARD_NAME:
                values[name] = own
            elif not (self._restores and (own.removed or name in self.removed)):
                raise unknown_metric(self._spec, name, "metrics")
        for name, own in values.items():
            for value in (own.value, own.default) if self._families[name] != "linear" else ():
                if value:
                    field = name if name == REWARD_NAME else f"metrics: {quoted(name)}"
                    check_reward(self._families[name], value, field)
        return values

    def _digest(self, unit: str, keys: list[str] | None) -> str:
        self.unit_keys |= dict.fromkeys(keys or ())
        digest = self.digests(unit)[0]
        self.has_own_units |= digest != unit
        return digest

    def digests(self, unit: str) -> list[str]:
        return [unit] if self._restores and units.HEX.fullmatch(unit) else self._experiment.digests(unit)

    def _store_features(self, record: Record) -> tuple[str | None, dict[str, str | None]]:
        """The digest of its candidates, and by name those of the features."""
        digest, features = None, dict[str, str | None]()
        if record.arms:
            if not canonical(record.arms):
                raise InvalidInputError(
                    "invalid_features", "arms: hold a number of over 19 digits; write it as text"
                )
            candidates = listed((arm.name, arm.features, arm.value) for arm in record.arms)
            digest, features = candidates.contents.digest, dict(candidates.features)
            for arm in record.arms:
                self._check(features[arm.name], arm.features)
            self.bundles[digest] = candidates.contents
        if (given := record.override_arm or record.arm) not in features:
            if record.features:
                self._check(None, record.features)
            # An export says so if an arm had features.
            registered = None if record.decision_id else self._registered.get(given)
            if bundle := contents.bundle(record.features) if record.features else registered:
                features[given] = bundle.digest
                self.bundles[bundle.digest] = bundle
        return digest, features

    def _check(self, digest: str | None, features: object) -> None:
        if features and digest not in self._checked:
            if not self._spec.is_auto and not self._restores:
                raise InvalidInputError("invalid_request", needs_auto("arms: features"))
            arm_features(features, "features")  # type: ignore[arg-type]
            if digest and len(self._checked) < _MOST_REMEMBERED:
                self._checked.add(digest)

    def _shown(self, arm: str, features: str | None) -> Shown:
        if (id := self._arm_ids.get(arm)) is not None:
            return Shown(id, None, features)
        if not self._spec.open_arms:
            raise unknown_arm(
                "arm", arm, [each.name for each in self._spec.arms], ', or set "open_arms": true'
            )
        return Shown(self._experiment.shared_id, arm, features)


def unknown_metric(spec: Spec, name: str, field: str) -> InvalidInputError:
    known = ", ".join(map(quoted, list(spec.measured)[1:])) or "none"
    return InvalidInputError(
        "unknown_metric",
        f"{field}: {quoted(name)} is no further metric that takes values; the experiment has {known}. "
        'First PATCH its "metrics", or import into a new one',
    )


def event_of(listed: Reward) -> Event:
    return Event(listed.reward, listed.reward_id, listed.correction, listed.previous, seconds(listed.time))


def seconds(time: datetime) -> float:
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
