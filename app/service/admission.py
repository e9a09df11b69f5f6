"""What decisions and observations have in common: covariates on their way into the log."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any, TypeVar

from sqlalchemy import Connection

from app.service.catalog import Catalog, Served
from app.service.context import unknown_experiment
from app.store import experiments
from app.store.codec import canonical
from app.store.experiments import Experiment
from gmcp_bandit.data.features import Features, check_length, encode
from gmcp_bandit.errors import GmcpError, InvalidInputError, UnavailableError, quoted

_Request = TypeVar("_Request")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_ATTEMPTS = 6


class StaleError(UnavailableError):
    """The item was prepared from an experiment that has changed since."""

    def __init__(self) -> None:
        super().__init__("experiment_changing", "experiment: keeps changing while this request runs; retry")


def served_now(catalog: Catalog, name: str) -> Served:
    if (served := catalog.get(name)) is None:
        raise unknown_experiment(name)
    return served


def admit(served: Served, covariates: Any) -> tuple[Features, int | None]:
    """The features, and the vector length that they would be the first to set."""
    features, experiment = encode(covariates, served.policy.spec.covariate_types), served.experiment
    if served.policy.spec.covariate_types:
        _check_storable(covariates)
    length = check_length(features, experiment.vector_length)
    if experiment.features > served.policy.spec.max_features and isinstance(features, dict):
        for name in features:
            if not served.policy.index.uses(name):
                raise InvalidInputError(
                    "too_many_features",
                    f"covariates[{quoted(name)}]: the experiment is over its "
                    f"{served.policy.spec.max_features:,} "
                    "features, and takes only those that its models use; stop sending ids, "
                    "or raise max_features",
                )
    return features, None if length == experiment.vector_length else length


def _check_storable(covariates: Any) -> None:
    """The log keeps what was sent, and `encode` has not looked at what a type ignores or rewrites."""
    if not canonical(covariates):
        raise InvalidInputError(
            "invalid_covariates",
            "covariates: hold a number of over 19 digits or invalid Unicode; send it as plain text",
        )


def claim_length(connection: Connection, locked: dict[int, Experiment], id: int, length: int | None) -> bool:
    """Make `length` the experiment's if it has none; false if it has another."""
    if length is not None and locked[id].vector_length is None:
        experiments.change(connection, id, vector_length=length)
        locked[id] = locked[id]._replace(vector_length=length)
    return length in (None, locked[id].vector_length)


async def prepare_and_commit(
    catalog: Catalog,
    requests: Sequence[_Request | GmcpError],
    experiment_of: Callable[[_Request], str | None],
    prepare: Callable[[_Request], _Item],
    commit: Callable[[Sequence[_Item]], Awaitable[Sequence[_Result | GmcpError]]],
) -> list[_Result | GmcpError]:
    """Prepare each request from the catalog and commit it.

    Another process may have changed the experiment a moment ago. So a request that the catalog
    refuses, or that the commit finds stale, is tried again after a reload.
    """
    results: list[Any] = list(requests)
    todo = {i: request for i, request in enumerate(requests) if not isinstance(request, GmcpError)}
    for attempt in range(_ATTEMPTS):
        items, again = {}, []
        for i, request in todo.items():
            try:
                items[i] = prepare(request)
            except GmcpError as error:
                results[i] = error
                if attempt == 0 and error.code != "invalid_reward":
                    again.append(i)
        if items:
            for i, result in zip(items, await commit(list(items.values())), strict=True):
                results[i] = result
                if isinstance(result, StaleError):
                    again.append(i)
        if not again:
            break
        todo = {i: todo[i] for i in sorted(again)}
        try:
            await asyncio.to_thread(_reload, catalog, set(map(experiment_of, todo.values())))
        except UnavailableError as error:
            return [error if i in todo else result for i, result in enumerate(results)]
    return results


def _reload(catalog: Catalog, names: Iterable[str | None]) -> None:
    for name in filter(None, names):
        try:
            catalog.load(name)
        except GmcpError as error:
            if isinstance(error, UnavailableError):
                raise
