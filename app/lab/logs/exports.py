"""Our own export as a log."""

from collections.abc import Iterator

from app.lab.logs.fingerprints import Fingerprints
from app.lab.logs.layouts import ColumnReport, Layout, Roles, invalid
from app.lab.reading import Table
from app.lab.reading.common import find_name, listed, misused
from app.lab.reading.grid import GridTable
from app.service.exporting import layout
from app.service.records import Record
from gmcp_bandit.errors import InvalidInputError
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse


class ExportLayout(Layout):
    """It says everything itself. `ignore` names covariates to leave out."""

    kind = "export"

    def __init__(self, table: Table, roles: Roles) -> None:
        ignore, self.row_count = roles.ignore, table.row_count
        if roles.trials:
            raise misused("--trials: each row of a gmcp export is one decision; leave the option out")
        for role in ("arm", "reward", "probability", "unit"):
            given = roles.factors if role == "arm" else filter(None, [getattr(roles, role)])
            if any(table.find(name) != role for name in given):
                raise misused(f"--{role}: in a gmcp export the column is {role!r}; leave the option out")
        self._table = table
        self._ignored: set[str] = set()
        options = next(self.records())[1].options or {}
        needed = {name: options.get(name, {}) for name in ("covariate_types", "metrics")}
        self.types = parse(Spec, {"arms": ["any"], **needed}).covariate_types
        if ignore:
            names = sorted(
                {k for _, r in self.records() if isinstance(r.covariates, dict) for k in r.covariates}
            )
            self._ignored = {find_name(name, names, "covariate") for name in ignore}
        self.flags = [f"--ignore {name}" for name in sorted(self._ignored)]
        self.notes = ["the file is a gmcp export: ids, modes and probabilities are taken from it"]
        self.columns = [
            ColumnReport(column.name, "log field", "as exported", column.missing)
            if column.name in (*layout.COLUMNS, layout.ERASED)
            else ColumnReport(column.name, "ignored", "", column.missing)
            for column in table.columns
        ]
        if extra := [column.name for column in self.columns if column.role == "ignored"]:
            self.notes.append(f"skipped columns that an export does not have: {listed(extra)}")

    def records(self, fingerprints: Fingerprints | None = None) -> Iterator[tuple[int, Record]]:
        all_text = isinstance(self._table, GridTable)
        for line, row in self._table.raw_rows():
            try:
                record = layout.from_row(row, all_text)
            except InvalidInputError as error:
                raise invalid(error.message, line) from None
            if self._ignored and isinstance(record.covariates, dict):
                for name in self._ignored:
                    record.covariates.pop(name, None)
            yield line, record
