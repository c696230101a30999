"""What a reader hands back."""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

Matrix: TypeAlias = np.ndarray | scipy.sparse.coo_array
# The arrays of a .npz or .mat file, by name. None stands for text, or anything else but numbers.
Variables: TypeAlias = dict[str, Matrix | None]


class Numbering(NamedTuple):
    """A first row of 0, 1, 2, ..., which is also how pandas heads columns that have no names."""

    line: int
    stands_out: bool  # every number below it has decimals, as pandas writes floats
    spaced: bool  # pandas seldom separates by spaces, and people who type a matrix often do


class Contents(NamedTuple):
    """One array from a file, and what the report should say of how it was read."""

    array: Matrix
    notes: tuple[str, ...] = ()
    decimal: str | None = None  # "." or ",", where a table shows which its author uses
    numbering: Numbering | None = None  # still the array's first row


def in_double_precision(array: Matrix) -> Matrix:
    """The same numbers as float64 or complex128."""
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)
