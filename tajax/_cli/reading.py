"""Reading A, b and bounds: which array of which file each is, and whether they make a system."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tajax._cli.capacity import check_fits
from tajax._cli.errors import InputError, listing
from tajax._cli.formats.contents import Contents, Matrix, Variables
from tajax._cli.formats.detection import read_file
from tajax._cli.formats.table import Expectation

Bounds = tuple[np.ndarray, np.ndarray]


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


class Inputs(NamedTuple):
    A: Matrix  # sparse if its file is
    b: np.ndarray  # dense, of shape (m,) or (m, k)
    b_given: bool  # if not, it is all ones
    notes: list[str]  # what was chosen and skipped


def read_system(A_source: Source, b_source: Source | None, decimal: str | None = None) -> Inputs:
    """A and b. With no source for b, it is the b beside A in its file, or else all ones."""
    with _blaming(A_source):
        A, b = _take(A_source, "A", Expectation(decimal), with_b=b_source is None)
        if A.array.ndim != 2:
            raise InputError(f"A should be a matrix, but has the shape {A.array.shape}")
        check_fits(*A.array.shape)
    if b_source is not None:
        with _blaming(b_source):
            b, _ = _take(b_source, "b", Expectation(decimal, A.decimal, vector=True))

    with _blaming(A_source):
        A = _settle_numbering(A, _heads_A(A, b))
    rows, columns = A.array.shape
    notes = [f"{A_source.path}: {note}" for note in A.notes]
    if b is None:
        return Inputs(A.array, np.ones(rows), False, notes)

    b_source, b = b_source or A_source, _with_length(b, rows)
    notes += [f"{b_source.path}: {note}" for note in b.notes]
    with _blaming(b_source):
        if b.array.ndim not in (1, 2) or b.array.shape[0] != rows:
            raise InputError(
                f"b has the shape {b.array.shape}, but A has {rows} rows. "
                f"Give b {rows} numbers, or {rows} rows with a right-hand side in each column"
                + "".join(f". {note}" for note in notes)
            )
        check_fits(rows, columns, *b.array.shape[1:])
    return Inputs(A.array, _dense(b.array), True, notes)


def read_bounds(
    lower: float | Source | None, upper: float | Source | None, inputs: Inputs, decimal: str | None
) -> tuple[Bounds | None, list[str]]:
    """Both bounds on every entry of x, or None if neither is given, and notes on their files."""
    if lower is None and upper is None:
        return None, []
    length = inputs.A.shape[1]
    sides, notes = [], []
    for role, given, default in (("lower", lower, -math.inf), ("upper", upper, math.inf)):
        if not isinstance(given, Source):
            sides.append(np.full(length, default if given is None else given))
            continue
        with _blaming(given):
            bound, _ = _take(given, role, Expectation(decimal, vector=True, infinite=True))
            bound = _with_length(bound, length)
            if bound.array.shape != (length,):
                raise InputError(
                    f"--{role} has the shape {bound.array.shape}, but x has {length} entries. "
                    f"Give it {length} numbers, or one number in place of the file"
                )
        sides.append(bound.array)
        notes += [f"{given.path}: {note}" for note in bound.notes]
    least, most = sides

    if any(map(np.iscomplexobj, (inputs.A, inputs.b, least, most))):
        raise InputError("--lower and --upper need real numbers, in A and b too")
    empty = np.flatnonzero((least > most) | (least == math.inf) | (most == -math.inf))
    if empty.size:
        entry = empty[0]
        raise InputError(
            f"no number lies between --lower {least[entry]:g} and --upper {most[entry]:g}, "
            f"the bounds on x[{entry}]"
        )
    return (least, most), notes


@contextmanager
def _blaming(source: Source) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from None


def _take(
    source: Source, role: str, expected: Expectation, with_b: bool = False
) -> tuple[Contents, Contents | None]:
    """The array that plays `role`, and the b beside it if there is one and it is wanted."""
    found = read_file(source.path, expected)
    name = _choose(found, source, role)
    taken, b = _usable(found, name, expected.infinite), None
    note = f"took {name} as {role}"
    others = [other for other in found if other != name]
    struct, dot, _ = name.rpartition(".")
    if with_b and (beside := f"{struct}{dot}b") in others:
        b = _usable(found, beside, expected.infinite)
        note += f" and {beside} as b"
        others.remove(beside)
    if others:
        note += f"; skipped {listing(others)}"
    return taken._replace(notes=(note,)) if len(found) > 1 else taken, b


def _choose(found: Variables, source: Source, role: str) -> str:
    """The array that the user named, or else the one named after its role, or the only one."""
    if source.name and "" in found:
        raise InputError(f"this file does not name its arrays: drop :{source.name}")
    shapes = {name: each.array.shape for name, each in found.items() if isinstance(each, Contents)}
    wanted = source.name or role
    matches = [wanted] if wanted in found else [n for n in found if n.endswith(f".{wanted}")]
    if not matches and not source.name:
        matches = [name for name in found if name != "b" or len(found) == 1]
    matches = [name for name in matches if name in shapes] or matches[:1]
    if len(matches) == 1:
        return matches[0]
    choices = listing([f"{name} {shapes[name]}" for name in matches or shapes]) or "none"
    if not matches:
        raise InputError(f"no array of numbers is named {wanted}. The file has {choices}")
    raise InputError(
        f"several arrays could be {role}: {choices}. Name one, as in {source.path}:{matches[0]}"
    )


def _usable(found: Variables, name: str, infinite: bool) -> Contents:
    """The array of that name, if it holds numbers and they are finite."""
    contents = found[name]
    if isinstance(contents, str):
        raise InputError(f"{name or 'the array'} holds {contents}")
    array, whose = contents.array, f"{name}'s" if name else "its"
    values = np.atleast_1d(array if isinstance(array, np.ndarray) else array.data)
    finite = ~np.isnan(values) if infinite else np.isfinite(values)
    if not finite.all():
        first = np.unravel_index(np.argmin(finite), values.shape)
        place = first if isinstance(array, np.ndarray) else [axis[first] for axis in array.coords]
        axes = zip(("row", "column"), place, strict=False)
        where = ", ".join(f"{axis} {at + 1}" for axis, at in axes)
        raise InputError(
            f"NaN{' or infinity' * (not infinite)} in "
            f"{np.count_nonzero(~finite):,} of {whose} {values.size:,} values, first at {where}"
        )
    return contents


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


def _with_length(contents: Contents, length: int) -> Contents:
    """A b or a bound, less any column numbers. One row or column of `length` becomes a vector."""
    shape = contents.array.shape
    has_a_row_to_spare = shape[:1] == (length + 1,) or (shape == (2, length) and length != 2)
    contents = _settle_numbering(contents, has_a_row_to_spare)
    if contents.array.shape in ((length,), (length, 1), (1, length)):
        return contents._replace(array=_dense(contents.array).ravel())
    return contents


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


def _dense(array: Matrix) -> np.ndarray:
    return array.toarray() if isinstance(array, scipy.sparse.coo_array) else array
