"""What a reader hands back."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from tajax._cli.capacity import check_fits

Matrix: TypeAlias = np.ndarray | scipy.sparse.coo_array
NUMERIC_KINDS = "biufc"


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


# A file's arrays by name, which is "" where the format has no names. For an array that is not of
# numbers, the text says what it holds and what would work.
Variables: TypeAlias = dict[str, Contents | str]


def from_stored(array: Any) -> Contents:
    """The numbers of a binary file, in double precision. Bad sparse indices raise ValueError."""
    if scipy.sparse.issparse(array):
        check_fits(array.shape[0], array.shape[-1])
        # SciPy's conversions trust the indices, and crash on bad ones.
        if array.format in ("csr", "csc", "bsr"):
            array.check_format(full_check=True)
            if np.any(np.diff(array.indptr) < 0):  # not checked above if there are no entries
                raise ValueError("the index pointers decrease")
        array = scipy.sparse.coo_array(array)
    return Contents(array.astype(complex if array.dtype.kind == "c" else float, copy=False))
