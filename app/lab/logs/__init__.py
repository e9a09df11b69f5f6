"""A file as a log of decisions: someone else's table, Vowpal Wabbit's log, or our own export."""

from app.lab.logs.layouts import ColumnReport, Roles
from app.lab.logs.log import Log, open_log
from app.lab.logs.report import column_table

__all__ = ["ColumnReport", "Log", "Roles", "column_table", "open_log"]
