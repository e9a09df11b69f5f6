"""What becomes of each draft of a group, going by the store and by the drafts before it."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace
from sqlalchemy import Connection

from app.service.admission import StaleError, claim_length
from app.service.decisions.answers import Unshown, logged_for, repeated, retried
from app.service.decisions.drafts import Draft
from app.service.decisions.standing import Standings
from app.service.decisions.stocks import Stocks
from app.service.replies import Decision
from app.store.engine.database import before_beginning
from app.store.setup import experiments
from gmcp_bandit.errors import GmcpError


class Verdicts:
    """For the transaction that logs the group."""

    def __init__(
        self,
        connection: Connection,
        drafts: Sequence[Draft],
        stocks: Stocks | None,
        hopeful: bool,
        now: Callable[[], float],
    ) -> None:
        """If `hopeful`, the `experiments` are as the drafts saw them, which the write must check."""
        self._connection, self._stocks = connection, stocks
        self.experiments = {draft.served.experiment.id: draft.served.experiment for draft in drafts}
        if not hopeful:
            shared = all(draft.new_length is None for draft in drafts)
            self.experiments = experiments.lock(connection, set(self.experiments), shared)
        with before_beginning(connection):
            returns = (draft.returning for draft in drafts if draft.returning)
            self._standings = Standings(connection, returns, now())
            self._logged = logged_for(connection, [draft.request for draft in drafts])

    def on(self, draft: Draft) -> Draft | Decision | Unshown | GmcpError:
        """The draft as it is to be logged, or else what takes its place."""
        request, served, returning = draft.request, draft.served, draft.returning
        current = self.experiments.get(served.experiment.id)
        if current is None or current.revision != served.experiment.revision:
            return StaleError()
        if self._logged and (
            earlier := retried(self._connection, request, served, draft.digests, self._logged)
        ):
            return earlier
        if returning and (standing := self._standings.again(returning)):
            return repeated(request, served, standing)
        if draft.new_length and not claim_length(
            self._connection, self.experiments, current.id, draft.new_length
        ):
            return StaleError()
        if self._stocks and not self._stocks.take(served, draft.slots):
            return StaleError()
        if returning:
            draft = replace(draft, slots=self._standings.succeed(returning, draft.slots))
        if request.decision_id is not None:
            self._logged |= {slot.row.id: slot.row for slot in draft.slots}
        return draft
