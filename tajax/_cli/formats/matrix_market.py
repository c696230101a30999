"""The Matrix Market format. Plain entries go to SciPy; the rest are parsed, or refused, here."""

import io
import re
import sys
import warnings
from typing import NamedTuple, TextIO

import numpy as np
import scipy.sparse

from tajax._cli.capacity import BYTES_PER_NUMBER, check_claim, check_fits
from tajax._cli.errors import InputError, quote
from tajax._cli.formats.contents import Matrix
from tajax._cli.formats.numerals import parse_real
from tajax._cli.formats.plain_entries import read_plain_entries

_LAYOUTS = ("coordinate", "array")
_NUMBERS_PER_VALUE = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_BANNER_ADVICE = "the first line should be like '%%MatrixMarket matrix coordinate real general'"
# Comments, and then two or three counts.
_SIZE_LINE = re.compile(r"(?:\s*[%#].*)*+\s*(\d{1,18}(?:[ \t]+\d{1,18}){1,2})[ \t]*\n")
# Characters parsed at once: enough to hide Python's overhead, few enough to stay in the cache.
_BATCH_CHARACTERS = 2**18


class _Header(NamedTuple):
    sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    lines: int  # up to and including the size line

    @property
    def numbers_per_entry(self) -> int:
        return 2 * self.sparse + _NUMBERS_PER_VALUE[self.field]


def read_matrix_market(text: TextIO, name: str) -> Matrix:
    """The matrix in `text`, in double precision. `name` is what a warning calls the file."""
    header = _read_header(text)
    batches = []
    while batch := text.read(_BATCH_CHARACTERS):
        batches.append(batch + text.readline())
    entries = _read_quickly(batches, header)
    if entries is None:
        entries = _read_carefully(batches, header)
    _warn_of_an_open_end(batches, name)

    if isinstance(entries, scipy.sparse.coo_array):
        if header.symmetry == "general":
            return entries
        return _mirror(entries.data, entries.row, entries.col, header)
    if header.symmetry == "general":
        return entries.reshape(header.shape, order="F")
    # The file goes down each column of the lower triangle.
    columns, rows = np.triu_indices(header.shape[0], int(header.symmetry == "skew-symmetric"))
    return _mirror(entries.ravel(), rows, columns, header).toarray()


def refuse_lost_banner(text: str, named: bool) -> None:
    """Refuse a size line and entries, which might pass for a table. `named` says it is a .mtx."""
    if not (start := _SIZE_LINE.match(text)):
        return
    rows, columns, *count = size = [int(word) for word in start[1].split()]
    lines = (line.partition("%")[0].split() for line in text[start.end() :].split("\n"))
    entries = [*filter(None, lines)]
    # A small table of whole numbers can fit by chance, as "1 2", "3 4", "5 6" does.
    no_table = named or any(len(entry) != len(size) for entry in entries)
    long = len(entries) > 2
    if count:
        decimals = any("." in entry[-1] for entry in entries)
        places = (pair for entry in entries for pair in zip(entry, (rows, columns), strict=False))
        inside = all(word.isdecimal() and 1 <= float(word) <= side for word, side in places)
        lost = inside and (named or len(entries) == count[0]) and (no_table or long or decimals)
    else:
        decimals = any("." in entry[0] for entry in entries)
        counts = [rows * columns]
        if no_table and rows == columns:
            counts += [rows * (rows + 1) // 2, rows * (rows - 1) // 2]
        lost = len(entries) in counts and (no_table or (long and decimals))
    if lost and entries:
        raise InputError(
            f"this looks like Matrix Market, of size {quote(start[1])}, but the banner seems lost: "
            f"{_BANNER_ADVICE}. If it is a plain table, write {rows}.0 for its first number"
        )


def _read_header(text: TextIO) -> _Header:
    lines = enumerate(iter(lambda: text.readline(_BATCH_CHARACTERS), ""), start=1)
    filled = ((number, line.strip()) for number, line in lines if line.strip())
    layout, field, symmetry = _parse_banner(next(filled, (0, ""))[1])
    number, line = next((item for item in filled if not item[1].startswith("%")), (0, ""))
    if not line:
        raise InputError("the file is cut off before the line that gives the size")

    sparse = layout == "coordinate"
    sizes = line.partition("%")[0].split()
    try:
        rows, columns, *count = (int(np.uint64(size)) for size in sizes)
    except (ValueError, OverflowError):
        sizes = []
    if len(sizes) != 2 + sparse:
        expected = "rows, columns and entries" if sparse else "rows and columns"
        raise InputError(f"line {number} should count the {expected}, but is {quote(line)}")
    check_fits(rows, columns)
    if symmetry != "general" and rows != columns:
        raise InputError(f"a {symmetry} matrix is square, but the size is {rows} x {columns}")

    if sparse:
        entries = count[0]
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    header = _Header(sparse, field, symmetry, (rows, columns), entries, number)
    size = entries * header.numbers_per_entry * BYTES_PER_NUMBER
    check_claim(size, f"the header promises {entries:,} entries")
    return header


def _parse_banner(line: str) -> tuple[str, str, str]:
    words = line.lower().lstrip("%").split()
    if words[:1] != ["matrixmarket"] or len(words) != 5:
        rule = "a Matrix Market file should start with %%MatrixMarket"
        raise InputError(f"{rule}: {_BANNER_ADVICE}, but is {quote(line)}")
    choices = (("matrix",), _LAYOUTS, tuple(_NUMBERS_PER_VALUE), _SYMMETRIES)
    for word, allowed in zip(words[1:], choices, strict=True):
        if word not in allowed:
            raise InputError(f"the first line has {quote(word)} in place of {' or '.join(allowed)}")
    layout, field, symmetry = words[2:]
    if (layout, field) == ("array", "pattern"):
        raise InputError("the first line says array pattern, but a pattern needs coordinates")
    return layout, field, symmetry


def _read_quickly(batches: list[str], header: _Header) -> Matrix | None:
    """The stored entries, as `_read_carefully` gives them, or None if any is not plain."""
    # SciPy allocates what is promised, and an entry takes at least two characters.
    if not 0 < 2 * header.entries <= sum(map(len, batches)):
        return None
    field = header.field if header.field in ("complex", "pattern") else "real"
    if header.sparse:
        layout, size = "coordinate", f"{header.shape[0]} {header.shape[1]} {header.entries}"
    else:
        layout, size = "array", f"{header.entries} 1"
    return read_plain_entries(
        f"%%MatrixMarket matrix {layout} {field} general\n{size}\n",
        batches,
        indices=2 * header.sparse,
        values=_NUMBERS_PER_VALUE[field],
    )


def _read_carefully(batches: list[str], header: _Header) -> Matrix:
    """The stored entries: a sparse matrix, or a dense file's values in the order that they come."""
    tables, lines_read = [np.empty((0, header.numbers_per_entry))], header.lines
    for batch in batches:
        lines = io.StringIO(batch).readlines()
        tables.append(_parse_batch(lines, lines_read + 1, header))
        lines_read += len(lines)
    table = np.concatenate(tables)

    if (found := len(table)) != header.entries:
        cause = ": it is cut off, or the header is wrong" if found < header.entries else ""
        raise InputError(
            f"the header promises {header.entries:,} entries, but the file has {found:,}{cause}"
        )

    values: np.ndarray
    if header.field == "pattern":
        values = np.ones(len(table))
    elif header.field == "complex":
        values = np.ascontiguousarray(table[:, -2:]).view(np.complex128)[:, 0]
    else:
        values = table[:, -1]
    if not header.sparse:
        return values
    return scipy.sparse.coo_array((values, _positions(table[:, :2], header.shape)), header.shape)


def _warn_of_an_open_end(batches: list[str], name: str) -> None:
    """A cut inside the very last number leaves a valid file, like one typed with no line end."""
    last_line = batches[-1].rpartition("\n")[2] if batches else ""
    if last_line[-1:].strip() and "%" not in last_line:
        print(
            f"tajax: warning: {name}: the last line, {quote(last_line)}, has no line end; "
            "if the file is cut off, its last number is wrong",
            file=sys.stderr,
        )


def _parse_batch(lines: list[str], first_line: int, header: _Header) -> np.ndarray:
    width = header.numbers_per_entry
    try:
        with warnings.catch_warnings(action="ignore"):  # about a batch of only blank lines
            table = np.loadtxt(lines, comments="%", ndmin=2)
        if table.shape[1] == width:
            return table
    except ValueError:
        pass

    # Line by line, to read Fortran's exponents or else to say where the fault is.
    entries = []
    for number, line in enumerate(lines, start=first_line):
        if entry := [parse_real(word) for word in line.partition("%")[0].split()]:
            if len(entry) != width or None in entry:
                raise InputError(_faulty_line(number, line, header))
            entries.append(entry)
    return np.array(entries).reshape(-1, width)


def _faulty_line(number: int, line: str, header: _Header) -> str:
    value: list[list[str]] = [[], ["one number"], ["a real part", "an imaginary part"]]
    parts = ["a row", "a column"] * header.sparse + value[_NUMBERS_PER_VALUE[header.field]]
    expected = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    message = f"line {number} should hold {expected}, but is {quote(line)}"
    if "," in line:
        return f"{message}: use spaces between numbers, and a point for decimals"
    return message if line.endswith("\n") else f"{message}: the file may be cut off"


def _positions(pairs: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns counted from 0, from the file's, which count from 1."""
    valid = ((pairs >= 1) & (pairs <= shape) & (pairs == np.floor(pairs))).all(axis=1)
    if not valid.all():
        entry = int(np.argmin(valid))
        row, column = pairs[entry]
        raise InputError(
            f"entry {entry + 1} is at row {row:.15g}, column {column:.15g}, but rows count "
            f"from 1 to {shape[0]} and columns from 1 to {shape[1]}"
        )
    rows, columns = pairs.T.astype(np.int64) - 1
    return rows, columns


def _mirror(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, header: _Header
) -> scipy.sparse.coo_array:
    """Add the triangle that a symmetric, skew-symmetric or Hermitian file leaves out."""
    images = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}
    mirrored = images[header.symmetry](values)
    below, above = rows > columns, rows < columns
    off_diagonal = below | above
    if np.any(~off_diagonal & np.isfinite(values) & (mirrored != values)):
        required = "real" if header.symmetry == "hermitian" else "zero"
        raise InputError(f"the header says {header.symmetry}, but the diagonal is not {required}")
    if above.any() and below.any() and _has_both_triangles(rows, columns, header.shape[0]):
        raise InputError(
            f"the header says {header.symmetry}, but both triangles are stored: "
            "say general, or store one"
        )
    positions = (
        np.concatenate([rows, columns[off_diagonal]]),
        np.concatenate([columns, rows[off_diagonal]]),
    )
    values = np.concatenate([values, mirrored[off_diagonal]])
    return scipy.sparse.coo_array((values, positions), header.shape)


def _has_both_triangles(rows: np.ndarray, columns: np.ndarray, side: int) -> bool:
    """Whether any entry is stored along with its mirror image."""
    pairs = np.maximum(rows, columns).astype(np.int64) * side + np.minimum(rows, columns)
    return bool(np.isin(pairs[rows < columns], pairs[rows > columns]).any())
