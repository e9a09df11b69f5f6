"""Why a logged decision was made: as it was kept, or made again from what it was decided by."""

import math
from collections.abc import Iterator

from sqlalchemy import Connection

from app.service.experiments.catalog import Arms, Models
from app.service.experiments.edits import options_at
from app.service.reports import Explained
from app.service.steering import priced
from app.store.engine.codec import unpack
from app.store.learning import models
from app.store.log import by_unit, contents, decision_log
from app.store.log.rows import DecisionRow, details_of
from app.store.setup import metrics
from app.store.setup.experiments import Experiment
from app.store.setup.specs import Stored
from gmcp_bandit.compiling.availability import Availability, Usage
from gmcp_bandit.compiling.compiler import Policy, compile
from gmcp_bandit.compiling.goal import aimed, outlook_spec
from gmcp_bandit.data.logged import read_logged
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.explaining.choices import Explanation, explain
from gmcp_bandit.metric import REWARD_NAME
from gmcp_bandit.options import Spec
from gmcp_bandit.policy.policy import Choice, Request

_CURE = "; with the option audit, each decision keeps its explanation"
# The chance that is found again must be the logged one to within this part of it.
_TOLERANCE = 1e-3


def explained(connection: Connection, experiment: Experiment, row: DecisionRow) -> Explained:
    if by_unit.slot_of(row):
        slots = decision_log.entries(connection, decision_log.same_request(connection, row)).values()
        row = min((entry.decision for entry in slots), key=by_unit.slot_of)
    if kept := decision_log.explanations(connection, [row.id]).get(row.id):
        return Explained(explanation=Explanation.model_validate(unpack(kept)), explained_by="audit")
    if not row.is_own or by_unit.slot_of(row):
        return Explained(reason="its arm was chosen elsewhere: it was imported or observed, or is a fallback")
    version = models.version(connection, experiment.id, row.model_version or 0)
    if row.model_version and version is None:
        return Explained(
            reason=f"its models, those of version {row.model_version}, are no longer kept{_CURE}"
        )
    try:
        for explanation in _remade(connection, experiment, row, version.learned if version else 0):
            return Explained(explanation=explanation, explained_by="version")
    except InvalidInputError:
        pass
    cause = (
        "its chances rested on more than its version, such as the prices of the arms' shares at that moment"
    )
    return Explained(reason=cause + _CURE)


def _remade(connection: Connection, now: Experiment, row: DecisionRow, clock: int) -> Iterator[Explanation]:
    """Only one that gives the logged probability. The log does not say whether a burn-in still lasted."""
    spec, reader = options_at(connection, now, row.created_at), contents.Reader(now.id)
    then = now._replace(stored_spec=Stored("", spec.model_dump_json()), version=row.model_version or 0)
    arms, listed = (
        Arms.of(connection, then, row.created_at),
        reader.candidates(connection, row.candidates) or [],
    )
    eligible = set(unpack(row.eligible)) if row.eligible else {each.name for each in listed}
    shown = reader.values(connection, (each.features for each in listed))
    offer = [
        {"name": name, "value": value, "features": shown.get(features or "") or {}}
        for name, features, value in listed
        if name in eligible
    ]
    user = read_logged(decision_log.covariates_of(connection, row), spec.covariate_types).features
    request = Request(user, arms=offer, baseline_arm=details_of(row.details).baseline)
    arm, dated = row.arm or arms.names[row.arm_id], Availability.of(spec, row.created_at, Usage())
    gone = {each.name for each in spec.arms if each.max_decisions is not None} - {
        each.name for each in listed
    }
    for is_burning_in in (False, True)[: 1 + bool(spec.burn_in)]:
        available = Availability({**dict.fromkeys(gone, "used_up"), **dated.lapsed}, math.inf, is_burning_in)
        policy = _policy(connection, then, arms, available, clock)
        names = policy.roster.candidates(None, offer).names
        if arm in names and row.mode != "observed":
            chosen = Choice(arm, row.probability or 0, row.mode, row.value, names.index(arm), None, None)
            found = explain(policy, request, chosen)
            if math.isclose(found.arms[arm].probability, chosen.probability, rel_tol=_TOLERANCE):
                yield found


def _policy(
    connection: Connection, then: Experiment, arms: Arms, available: Availability, clock: int
) -> Policy:
    """As the catalog compiled it."""
    views, spec = metrics.views(connection, then, removed_too=True), then.spec

    def compiled(name: str, own: Spec) -> Policy:
        view = views[name]
        stamps = models.stamps(connection, view.id, then.version, metric=view.metric)
        fitted = Models().with_bodies(then.version, models.bodies(connection, view.id, stamps), view, arms)
        # A version counts only the reward's samples.
        seen = sum(each.whole.samples for each in fitted.arms.values()) if view.metric else clock
        joined = {} if view.metric else arms.joined
        return compile(own, fitted.arms, seen, fitted.shared, joined=joined, availability=available)

    further = {name: compiled(name, outlook_spec(spec, name)) for name in spec.steering}
    prices = priced.at(connection, then.id, then.version).priced.carried_to(then)
    return aimed(compiled(REWARD_NAME, spec), further, prices)
