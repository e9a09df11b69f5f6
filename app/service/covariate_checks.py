"""Warns of covariates that look mistaken, going by what every process has seen of the experiment."""

import time
from collections import defaultdict
from typing import Any

from sqlalchemy import Connection

from app.service.counts import Counts
from app.service.replies import CovariateWarning
from app.store.log import vocabulary
from app.store.setup.experiments import Experiment
from gmcp_bandit.data.vocabulary import Vocabulary
from gmcp_bandit.limits import text_problem

_MOST_EXPERIMENTS, _MOST_NAMES_AN_HOUR = 2_000, 100


class Reviewer:
    """For one thread. The store is only asked about what is new to this process."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[int, Vocabulary]] = {}
        self._uncommitted: set[int] = set()
        self._hour, self._listed = 0.0, defaultdict[int, set[int]](set)

    def begin(self) -> None:
        """Forget what the last transaction added, unless that was committed."""
        for id in self._uncommitted if len(self._known) < _MOST_EXPERIMENTS else list(self._known):
            self._known.pop(id, None)
        self._uncommitted = set()

    def committed(self) -> None:
        self._uncommitted = set()

    def review(
        self, connection: Connection, experiment: Experiment, covariates: Any, id: str, counts: Counts | None
    ) -> list[CovariateWarning]:
        """Without `counts`, as for a retry or a preview, nothing is stored."""
        if not covariates or not isinstance(covariates, dict):
            return []
        revision, known = self._known.get(experiment.id, (None, None))
        if known is None or revision != experiment.revision:
            known = self._read(connection, experiment)
        warnings, new = known.review(covariates)
        if new and experiment.id not in self._uncommitted:
            known = self._read(connection, experiment)
            warnings, new = known.review(covariates)
        if counts and new:
            self._uncommitted.add(experiment.id)
            vocabulary.add(connection, experiment.id, (form for form in new if not text_problem(form[0])), id)
            known.add(new)
        for code, name, _ in warnings if counts else ():
            assert counts
            counts.warned(experiment.id, code, name if self._has_room(experiment.id, name) else None, id)
        return [{"code": code, "covariate": name, "message": message} for code, name, message in warnings]

    def _has_room(self, experiment_id: int, name: str) -> bool:
        """A name can be misspelt in endless ways, and by anyone who has a public key."""
        if (hour := time.time() // 3_600) != self._hour:
            self._hour, self._listed = hour, defaultdict(set)
        if len(listed := self._listed[experiment_id]) < _MOST_NAMES_AN_HOUR:
            listed.add(hash(name))
        return hash(name) in listed

    def _read(self, connection: Connection, experiment: Experiment) -> Vocabulary:
        known = Vocabulary(experiment.spec.covariate_types, vocabulary.known(connection, experiment.id))
        self._known[experiment.id] = experiment.revision, known
        return known
