"""What decisions and observations have in common: covariates on their way into the log."""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, count
from typing import Any, Generic, TypeVar

from msgspec import Struct
from sqlalchemy import Connection

from app.service.access.public import NotYetError
from app.service.context import unknown_experiment
from app.service.experiments.catalog import Catalog, Served
from app.service.groups import MAX_GROUP, GroupCommit
from app.store.engine.codec import canonical
from app.store.setup import experiments
from app.store.setup.experiments import Experiment
from gmcp_bandit.data.features import Features, check_length, encode
from gmcp_bandit.data.types import Types
from gmcp_bandit.errors import GmcpError, InvalidInputError, UnavailableError, quoted

_Request = TypeVar("_Request")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# In a row without any request getting through.
_ATTEMPTS = 12
# The refusals that no reload can change, as a rule.
_FINAL = ("invalid_reward", "forbidden")
_SLICE_SECONDS = 0.15
# After the reload it may pass, and turn out to be heavy.
_ROWS_PER_REFUSAL = 100
_THREADS = ThreadPoolExecutor(4, "heavy")


class StaleError(UnavailableError):
    """The item was prepared from an experiment that has changed since."""

    def __init__(self) -> None:
        super().__init__("experiment_changing", "experiment: keeps changing while this request runs; retry")


def served_now(catalog: Catalog, name: str) -> Served:
    if (served := catalog.get(name)) is None:
        raise unknown_experiment(name)
    return served


class SharedCovariates(dict[str, Any]):
    """Those of several requests. Neighbours whose experiments give them equal types share one reading."""

    _last: tuple[Types, Features | GmcpError] | None = None

    def applying(self, types: Types) -> Types:
        """Those that name one of these covariates, or something within it."""
        return {
            name: kind
            for name, kind in types.items()
            if any(start in self for start in accumulate(name.split("."), "{}.{}".format))
        }

    def features(self, types: Types) -> Features:
        types = self.applying(types)
        if self._last is None or self._last[0] != types:
            try:
                self._last = types, _features(self, types)
            except GmcpError as error:
                self._last = types, error
        if isinstance(read := self._last[1], GmcpError):
            raise read.with_traceback(None)
        return read


def _features(covariates: Any, types: Types) -> Features:
    features = encode(covariates, types)
    if types:
        _check_storable(covariates)
    return features


def admit(served: Served, covariates: Any) -> tuple[Features, int | None]:
    """The features, and the vector length that they would be the first to set."""
    types, experiment = served.policy.spec.covariate_types, served.experiment
    is_shared = isinstance(covariates, SharedCovariates)
    features = covariates.features(types) if is_shared else _features(covariates, types)
    length = check_length(features, experiment.vector_length)
    if experiment.features > served.policy.spec.max_features and isinstance(features, dict):
        for name in features:
            # It also has some that a model lately used.
            if name not in served.policy.snapshot.index.lookup:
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


class Steps(Struct, Generic[_Request, _Item, _Result], frozen=True):
    experiment_of: Callable[[_Request], str | None]
    # Also gives the rows that its commit is worth.
    prepare: Callable[[_Request], tuple[_Item, int]]
    group: GroupCommit[_Item, _Result]


async def aside(work: Callable[..., _Result], *arguments: Any) -> _Result:
    """Off the event loop, in threads that nothing else waits for."""
    return await asyncio.get_running_loop().run_in_executor(_THREADS, work, *arguments)


async def prepare_and_commit(
    catalog: Catalog,
    requests: Sequence[_Request | GmcpError],
    steps: Steps[_Request, _Item, _Result],
    heavy: bool,
) -> list[_Result | GmcpError]:
    """Prepare the first requests from the catalog, as many as hold nobody up, and commit them.

    Another process may have changed the experiment a moment ago. So a request that the catalog
    refuses, or that the commit finds stale, is tried again after a reload.
    """
    if len(requests) > 1:
        # Or those that name such an experiment would be committed after the rest.
        names = {steps.experiment_of(request) for request in requests if not isinstance(request, GmcpError)}
        if missing := [name for name in names if name and catalog.get(name) is None]:
            await asyncio.to_thread(_reload, catalog, missing)
    results: list[Any] = []
    todo = dict(enumerate(requests))
    vain = 0
    for attempt in count():
        arguments = (list(todo.values()), steps.prepare, attempt == 0)
        prepared, rows = await aside(_prepare, *arguments) if heavy else _prepare(*arguments)
        results, items, again = results or list(prepared), {}, []
        for (i, request), item in zip(todo.items(), prepared, strict=False):
            results[i] = item
            if not isinstance(item, GmcpError):
                items[i] = item
            elif isinstance(item, StaleError) or (attempt == 0 and item is not request and _may_pass(item)):
                again.append(i)
        if items:
            for i, result in zip(items, await steps.group.submit(list(items.values()), rows), strict=True):
                results[i] = result
                if isinstance(result, StaleError):
                    again.append(i)
        vain = vain + 1 if len(again) == len(todo) else 0
        if not again or vain == _ATTEMPTS:
            break
        todo = {i: todo[i] for i in sorted(again)}
        try:
            await asyncio.to_thread(
                _reload,
                catalog,
                {steps.experiment_of(r) for r in todo.values() if not isinstance(r, GmcpError)},
            )
        except UnavailableError as error:
            return [error if i in todo else result for i, result in enumerate(results)]
    return results


def _may_pass(refusal: GmcpError) -> bool:
    """After a reload."""
    return refusal.code not in _FINAL or isinstance(refusal, NotYetError)


def _prepare(
    requests: Sequence[_Request | GmcpError], prepare: Callable[[_Request], tuple[_Item, int]], may_stop: bool
) -> tuple[list[_Item | GmcpError], int]:
    items: list[_Item | GmcpError] = []
    rows, deadline = 0, time.monotonic() + _SLICE_SECONDS
    for request in requests:
        try:
            item, own = (request, 0) if isinstance(request, GmcpError) else prepare(request)
        except GmcpError as error:
            # Its frames hold what was made of the request so far.
            item, own = error.with_traceback(None), _ROWS_PER_REFUSAL
        items.append(item)
        rows += own
        if may_stop and (rows >= MAX_GROUP or time.monotonic() > deadline):
            break
    return items, rows


def _reload(catalog: Catalog, names: Iterable[str | None]) -> None:
    for name in filter(None, names):
        try:
            catalog.load(name)
        except GmcpError as error:
            if isinstance(error, UnavailableError):
                raise
