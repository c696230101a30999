"""Data frames and series, read by their methods, so that neither pandas nor Polars is imported."""

import numbers
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import numpy as np

_MEND_MISSING = "Drop that row, or fill the gap; a filled row can be masked by a weight of 0."


class MissingValueError(ValueError, eqx.EquinoxRuntimeError):
    """A gap in a table. It is also the error of a failed solve, which NaN in an array gives."""


def is_table(value: Any) -> bool:
    """Whether `value` is a frame or a series of pandas or Polars, or behaves like one."""
    kind = type(value)
    methods = ("iloc", "iter_columns", "has_nulls")
    return hasattr(kind, "__array__") and any(hasattr(kind, method) for method in methods)


def table_to_array(table: Any, name: str) -> np.ndarray:
    """The numbers of a table, in the dtype that NumPy promotes its columns to."""
    columns = [_numbers_of(column, _place(column, name)) for column in _columns(table)]
    if len(table.shape) == 1:
        return columns[0]
    return np.column_stack(columns) if columns else np.zeros(table.shape)


def column_names(value: Any) -> tuple[Hashable, ...] | None:
    """Those of a frame, if they tell its columns apart."""
    names = tuple(value.columns) if is_table(value) and len(value.shape) == 2 else ()
    return names if names and len(set(names)) == len(names) else None


def in_order_of(names: tuple[Hashable, ...] | None, table: Any, array: Any) -> Any:
    """The table's array with its columns in the order of these names, if it has just those.

    A pandas series is one row, whose index holds the names.
    """
    is_row = is_table(table) and len(table.shape) == 1 and hasattr(table, "iloc")
    own = tuple(table.index) if is_row else column_names(table)
    if names is None or own is None or len(own) != len(names) or set(own) != set(names):
        return array
    places = {name: place for place, name in enumerate(own)}
    return array[..., [places[name] for name in names]]


def check_no_nan(table: Any, name: str, weights: np.ndarray | None) -> None:
    """Name the column of a NaN, which is how pandas marks a gap, unless a weight masks it."""
    for index, column in enumerate(_columns(table)):
        place = _place(column, name)
        values = _numbers_of(column, place)
        gaps = np.isnan(values).any(axis=tuple(range(1, values.ndim)))
        if weights is not None and weights.shape[:1] == gaps.shape:
            gaps &= (weights if weights.ndim == 1 else weights[:, index]) != 0
        _refuse(gaps, place)


def _columns(table: Any) -> list[Any]:
    if len(table.shape) == 1:
        return [table]
    if hasattr(type(table), "iter_columns"):
        return list(table.iter_columns())
    return [column for _, column in table.items()]


def _place(column: Any, name: str) -> str:
    return name if column.name is None or column.name == "" else f"Column {column.name!r} of {name}"


def _numbers_of(column: Any, place: str) -> np.ndarray:
    values = np.asarray(column)
    if values.dtype.kind not in "biufc":
        present = values[~_nulls(column)]
        for value in present:
            if values.dtype != object or not isinstance(value, numbers.Number | np.bool_):
                raise TypeError(
                    f"{place} holds {str(value)!r}, which is not a number. Encode the column as "
                    "numbers, or drop it."
                )
        is_complex = any(isinstance(value, complex | np.complexfloating) for value in present)
        values = present.astype(complex if is_complex else float)
    # In a column of plain floats NaN is a value, which a weight of 0 may mask.
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufc"):
        _refuse(_nulls(column), place)
    return values


def _nulls(column: Any) -> np.ndarray:
    return np.asarray(column.is_null() if hasattr(type(column), "is_null") else column.isna())


def _refuse(gaps: np.ndarray, place: str) -> None:
    if gaps.any():
        raise MissingValueError(
            f"{place} has a missing value in row {gaps.argmax()}, counted from 0. {_MEND_MISSING}"
        )
