"""Shows how each column of a log was read."""

from collections.abc import Mapping
from typing import Any

from msgspec import to_builtins
from rich import box
from rich.table import Table
from rich.text import Text

from app.lab.logs.log import Log
from app.service.exporting.layout import VERSION
from app.service.records import Measured
from gmcp_bandit.errors import quoted


def column_table(log: Log) -> Table:
    """One row for each column, with its value on the first line. The file's text is never markup."""
    _, record = next(log.records())
    table = Table("Column", "Role", "Read as", "Missing", "First value", box=box.SIMPLE_HEAD)
    table.columns[3].justify = "right"
    for column in log.layout.columns:
        if column.role in ("ignored", "trials"):
            example = ""
        elif column.role == "covariate":
            example = quoted(record.covariates.get(column.name))
        elif column.role == "metric":
            name = next(name for name, own in log.layout.metric_columns.items() if own == column.name)
            example = quoted((record.metrics or {}).get(name, Measured()).value)
        else:
            field = column.name if column.role == "log field" else column.role
            example = quoted(to_builtins(getattr(record, field, VERSION)))
        cells = (printable(column.name), column.role, column.read_as, f"{column.missing:,}", example)
        table.add_row(*map(Text, cells))
    return table


def direction(options: Mapping[str, Any]) -> str:
    if options.get("lower_is_better"):
        return "a lower reward is taken for better"
    return "a higher reward is taken for better; for a cost or a harm, give --lower-is-better"


def printable(text: str) -> str:
    """The text with its control characters spelt out, so that it cannot drive the terminal."""
    return text if text.isprintable() else repr(text)[1:-1]
