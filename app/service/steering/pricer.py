"""Sets one experiment's prices anew, and publishes them as its next version."""

from app.service.context import Context
from app.service.experiments.catalog import Served
from app.service.steering import priced, watching
from app.service.steering.priced import Priced
from app.service.steering.requests import RecentRequests
from app.store.engine.codec import pack
from app.store.learning import prices
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.steering.pricing import reprice


def set_prices(
    context: Context, served: Served, requests: RecentRequests, insist: bool = False
) -> int | None:
    """For the models in use. Returns the version that has them; or None, if something else came first.

    To `insist` is to replace even prices that were published meanwhile.
    """
    experiment, spec, old = served.experiment, served.policy.spec, served.priced
    if old.is_pinned or not spec.is_steered:
        requests.forget()
        return experiment.version
    with context.database.read() as connection:
        asked = requests.read(connection, served.policy) if spec.guardrails else []
        totals = watching.totals(connection, experiment.id)
    new = Priced.of(experiment, reprice(served.policy, served.further, asked, totals, served.prices))
    if new == old.priced:
        return experiment.version
    return context.at_writer(_publish, experiment, None if insist else old.version, pack(new))


def _publish(context: Context, seen: Experiment, instead_of: int | None, body: bytes) -> int | None:
    with context.database.write() as connection:
        current = experiments.lock(connection, [seen.id]).get(seen.id)
        if current is None or current.stored_spec.digest != seen.stored_spec.digest:
            return None
        if instead_of not in (None, priced.at(connection, seen.id, current.version).version):
            return None
        prices.publish(
            connection, seen.id, version := current.version + 1, current.learned, context.now(), body
        )
        experiments.change(connection, seen.id, version=version)
    if context.cache:
        context.cache.announce(seen.uid)
    return version
