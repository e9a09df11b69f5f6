"""The one reader of tables, whatever their format and however they were saved."""

from app.lab.reading.common import Column, Kind, ReadOptions
from app.lab.reading.formats import open_table
from app.lab.reading.sources import Source
from app.lab.reading.table import Table

__all__ = ["Column", "Kind", "ReadOptions", "Source", "Table", "open_table"]
