"""Reading A, b and bounds: which array of which file each is, and whether they make a system."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tajax._cli.capacity import check_fits
from tajax._cli.errors import InputError
from tajax._cli.formats.contents import Contents, Matrix, Variables
from tajax._cli.formats.detection import read_file
from tajax._cli.formats.table import Expectation

# Names of arrays that a message lists.
_LISTED = 8


class Source(NamedTuple):
    """A file, and perhaps the name of one array in it."""

    path: Path
    name: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Source":
        """From FILE or FILE:NAME. A colon that is part of a file's own name stays there."""
        file, _, name = text.rpartition(":")
        named = name and os.path.isfile(file) and not os.path.exists(text)
        return cls(Path(file), name) if named else cls(Path(text))

    def __str__(self) -> str:
        return f"{self.path}:{self.name}" if self.name else str(self.path)


class Inputs(NamedTuple):
    A: Matrix  # sparse if its file is
    b: np.ndarray  # dense, of shape (m,) or (m, k)
    b_given: bool  # if not, it is all ones
    notes: list[str]  # what was chosen and skipped


def read_system(A_source: Source, b_source: Source | None, decimal: str | None = None) -> Inputs:
    """A and b. With no source for b, it is the b beside A in its file, or else all ones."""
    with _blaming(A_source):
        found = read_file(A_source.path, Expectation(decimal))
        A, b = _take(found, A_source, "A", with_b=b_source is None)
        if A.array.ndim != 2:
            raise InputError(f"A should be a matrix, but has the shape {A.array.shape}")
        check_fits(*A.array.shape)
    if b_source is not None:
        with _blaming(b_source):
            found = read_file(b_source.path, Expectation(decimal, A.decimal, vector=True))
            b, _ = _take(found, b_source, "b")

    with _blaming(A_source):
        A = _settle_numbering(A, _heads_A(A, b))
    rows, columns = A.array.shape
    notes = [f"{A_source.path}: {note}" for note in A.notes]
    if b is None:
        return Inputs(A.array, np.ones(rows), False, notes)
    b_source = b_source or A_source
    b = _settle_numbering(b, _has_a_row_to_spare(b.array, rows))
    notes += [f"{b_source.path}: {note}" for note in b.notes]
    with _blaming(b_source):
        return Inputs(A.array, _right_hand_sides(b.array, rows, columns, notes), True, notes)


def read_bound(
    source: Source, role: str, length: int, decimal: str | None = None
) -> tuple[np.ndarray, list[str]]:
    """The "lower" or "upper" bound on each of x's `length` entries, and notes on its file."""
    with _blaming(source):
        found = read_file(source.path, Expectation(decimal, vector=True, infinite=True))
        bound, _ = _take(found, source, role, infinite=True)
        bound = _settle_numbering(bound, _has_a_row_to_spare(bound.array, length))
        values = bound.array
        if values.shape not in ((length,), (length, 1), (1, length)):
            raise InputError(
                f"--{role} has the shape {values.shape}, but x has {length} entries. "
                f"Give it {length} numbers, or one number in place of the file"
            )
    dense = values.toarray() if isinstance(values, scipy.sparse.coo_array) else values
    return dense.ravel(), [f"{source.path}: {note}" for note in bound.notes]


@contextmanager
def _blaming(source: Source) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from None


def _take(
    found: Contents | Variables,
    source: Source,
    role: str,
    with_b: bool = False,
    infinite: bool = False,
) -> tuple[Contents, Contents | None]:
    """The array that plays `role`, and the b beside it if there is one and it is wanted."""
    if isinstance(found, Contents):
        if source.name:
            raise InputError(f"only .npz and .mat files name their arrays: drop :{source.name}")
        _check_finite(found.array, "its", infinite)
        return found, None

    arrays = {name: array for name, array in found.items() if array is not None}
    name = _choose(arrays, source, role)
    struct, dot, _ = name.rpartition(".")
    used = {role: name}
    if with_b and (beside := f"{struct}{dot}b") in arrays and beside != name:
        used["b"] = beside
    for each in used.values():
        _check_finite(arrays[each], f"{each}'s" if each else "its", infinite)
    note = "took " + " and ".join(f"{each} as {part}" for part, each in used.items())
    if others := [other for other in found if other not in used.values()]:
        note += f"; skipped {_list(others)}"
    b = Contents(arrays[used["b"]]) if len(used) > 1 else None
    return Contents(arrays[name], (note,) if len(found) > 1 else ()), b


def _choose(arrays: dict[str, Matrix], source: Source, role: str) -> str:
    """The array that the user named, or else the only one, or the one named after its role."""
    if not arrays:
        raise InputError("the file holds no array of numbers")
    wanted = source.name or role
    matches = [name for name in arrays if name == wanted]
    matches = matches or [name for name in arrays if name.endswith(f".{wanted}")]
    if not matches and not source.name:
        matches = [name for name in arrays if name != "b" or len(arrays) == 1]
    if len(matches) == 1:
        return matches[0]
    shapes = _list([f"{name} {arrays[name].shape}".strip() for name in matches or arrays])
    if not matches:
        raise InputError(f"no array of numbers is named {wanted}. The file has {shapes}")
    raise InputError(
        f"several arrays could be {role}: {shapes}. Name one, as in {source.path}:{matches[0]}"
    )


def _list(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def _check_finite(array: Matrix, whose: str, infinite: bool) -> None:
    values = np.atleast_1d(array if isinstance(array, np.ndarray) else array.data)
    finite = ~np.isnan(values) if infinite else np.isfinite(values)
    if not finite.all():
        first = np.unravel_index(np.argmin(finite), values.shape)
        place = first if isinstance(array, np.ndarray) else [axis[first] for axis in array.coords]
        axes = zip(("row", "column"), place, strict=False)
        where = ", ".join(f"{axis} {at + 1}" for axis, at in axes)
        raise InputError(
            f"NaN{' or infinity' * (not infinite)} in "
            f"{np.count_nonzero(~finite):,} of {whose} {values.size:,} values, "
            f"first at {where}"
        )


def _heads_A(A: Contents, b: Contents | None) -> bool:
    """Whether A's first row is pandas's column numbers. b's length tells, if that is certain."""
    if A.numbering is None:
        return False
    if b is None or b.array.ndim == 0:
        return A.numbering.stands_out
    rows = A.array.shape[0]
    length = b.array.shape[-1] if b.array.shape[0] == 1 else b.array.shape[0]
    if b.numbering is None or length != rows:
        return length == rows - 1
    if not (A.numbering.stands_out or A.numbering.spaced):
        raise InputError(
            f"line {A.numbering.line} may be data or pandas's column numbers, and so may b's first "
            "row. Delete both if they are headers, or write 0.0 for 0 if they are data"
        )
    return A.numbering.stands_out


def _has_a_row_to_spare(array: Matrix, length: int) -> bool:
    """Whether it takes dropping the first row to leave `length` rows, or one row of that length."""
    return array.shape[:1] == (length + 1,) or (array.shape == (2, length) and length != 2)


def _settle_numbering(contents: Contents, is_header: bool) -> Contents:
    if contents.numbering is None:
        return contents
    line = contents.numbering.line
    if is_header:
        note = f"skipped pandas's column numbers (line {line})"
        return Contents(contents.array[1:], (*contents.notes, note), contents.decimal)
    if contents.array.shape[1] == 1:
        return contents
    note = f"kept line {line} as data, though it counts the columns and may be a header"
    return contents._replace(notes=(*contents.notes, note))


def _right_hand_sides(b: Matrix, rows: int, columns: int, notes: list[str]) -> np.ndarray:
    single = b.shape in ((rows,), (rows, 1), (1, rows))
    if not single:
        if b.ndim != 2 or b.shape[0] != rows:
            raise InputError(
                f"b has the shape {b.shape}, but A has {rows} rows. "
                f"Give b {rows} numbers, or {rows} rows with a right-hand side in each column"
                + "".join(f". {note}" for note in notes)
            )
        check_fits(rows, columns, b.shape[1])
    dense = b.toarray() if isinstance(b, scipy.sparse.coo_array) else b
    return dense.ravel() if single else dense
