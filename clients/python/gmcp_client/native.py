"""Covariates as Python's data libraries hold them, in plain types. It imports none of those libraries."""

from collections.abc import Mapping
from typing import Any


def native(covariates: Any) -> Any:
    """A Series or a one-row frame by its labels, and a sparse row by position. Their NaN is missing."""
    if type(covariates) is dict:
        if not _PLAIN.issuperset(map(type, covariates.values())):
            return {name: _value(value) for name, value in covariates.items()}
        return covariates
    if hasattr(covariates, "tocoo"):
        row = covariates.tocoo(copy=True)
        if row.ndim > 1 and row.shape[0] != 1:
            raise ValueError(f"has {row.shape[0]} rows; send one at a time")
        row.sum_duplicates()
        return {str(j): _value(value) for j, value in zip(row.col.tolist(), row.data, strict=True)}
    if hasattr(covariates, "columns") and hasattr(covariates, "iloc"):
        if len(covariates) != 1:
            raise ValueError(f"has {len(covariates)} rows; send one at a time")
        return _labelled(list(covariates.columns), covariates.astype(object).iloc[0].tolist())
    if hasattr(covariates, "iloc"):
        return _labelled(list(covariates.index), covariates.tolist())
    if hasattr(covariates, "_asdict") and covariates._fields[:1] == ("Index",):
        return _labelled(list(covariates._fields[1:]), list(covariates[1:]))
    if isinstance(covariates, Mapping):
        return native(dict(covariates))
    return covariates[0] if getattr(covariates, "shape", ())[:-1] == (1,) else covariates


_PLAIN = frozenset({str, int, float, bool, list, dict, type(None)})


def _labelled(labels: list[Any], values: list[Any]) -> Any:
    values = [None if isinstance(value, float) and value != value else _value(value) for value in values]
    if labels == list(range(len(labels))) and all(isinstance(value, int | float) for value in values):
        return values
    if len(named := dict(zip(map(str, labels), values, strict=True))) < len(labels):
        raise ValueError("has a label twice; give each value its own")
    return named


def _value(value: Any) -> Any:
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        return None if value != value else value.item()
    return value
