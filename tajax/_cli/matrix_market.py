"""Parsing the Matrix Market format.

`scipy.io.mmread` (1.17) is not safe on damaged files: it reads "1,5" and "1.5D2" as 1 and 1.5, pads
a cut-off symmetric array with zeros, and crashes the process on a file that ends in "1.5e". Here
the numbers go through `numpy.loadtxt`, and memory follows what the file holds, not what it claims.
"""

import sys
import warnings
from typing import NamedTuple, TextIO, TypeAlias

import numpy as np
import scipy.sparse

from tajax._cli.errors import InputError, check_fits

Matrix: TypeAlias = np.ndarray | scipy.sparse.coo_array

_LAYOUTS = ("coordinate", "array")
_NUMBERS_PER_VALUE = {"real": 1, "double": 1, "integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
# Characters parsed at once: enough to hide Python's overhead, few enough to go over again quickly.
_BATCH_CHARACTERS = 2**20
# Characters of a faulty line that a message quotes.
_QUOTED_CHARACTERS = 60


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
    table = _read_table(text, header, name)
    values: np.ndarray
    if header.field == "pattern":
        values = np.ones(len(table))
    elif header.field == "complex":
        values = np.ascontiguousarray(table[:, -2:]).view(np.complex128)[:, 0]
    else:
        values = table[:, -1]

    if header.sparse:
        rows, columns = _positions(table[:, :2], header.shape)
    elif header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    else:
        # The file goes down each column of the lower triangle.
        columns, rows = np.triu_indices(header.shape[0], int(header.symmetry == "skew-symmetric"))
    if header.symmetry != "general":
        values, rows, columns = _mirror(values, rows, columns, header)
    matrix = scipy.sparse.coo_array((values, (rows, columns)), shape=header.shape)
    return matrix if header.sparse else matrix.toarray()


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
        raise InputError(f"line {number} should count the {expected}, but is {_quote(line)}")
    check_fits(rows, columns)
    if symmetry != "general" and rows != columns:
        raise InputError(f"a {symmetry} matrix is square, but the size is {rows} x {columns}")

    if sparse:
        entries = count[0]
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    return _Header(sparse, field, symmetry, (rows, columns), entries, number)


def _parse_banner(line: str) -> tuple[str, str, str]:
    if not line:
        raise InputError("the file is empty")
    words = line.lower().lstrip("%").split()
    if words[:1] != ["matrixmarket"]:
        raise InputError(
            "not a Matrix Market or .npy file: it should start with %%MatrixMarket, "
            f"but starts with {_quote(line)}"
        )
    if len(words) != 5:
        raise InputError(
            "the first line should be like '%%MatrixMarket matrix coordinate real general', "
            f"but is {_quote(line)}"
        )
    choices = (("matrix",), _LAYOUTS, tuple(_NUMBERS_PER_VALUE), _SYMMETRIES)
    for word, allowed in zip(words[1:], choices, strict=True):
        if word not in allowed:
            raise InputError(
                f"the first line has {_quote(word)} in place of {' or '.join(allowed)}"
            )
    layout, field, symmetry = words[2:]
    if (layout, field) == ("array", "pattern"):
        raise InputError("the first line says array pattern, but a pattern needs coordinates")
    return layout, field, symmetry


def _read_table(text: TextIO, header: _Header, name: str) -> np.ndarray:
    """The numbers after the header, an entry to a row."""
    batches = [np.empty((0, header.numbers_per_entry))]
    lines_read, last_line = header.lines, "\n"
    while lines := text.readlines(_BATCH_CHARACTERS):
        batches.append(_parse_batch(lines, lines_read + 1, header))
        lines_read, last_line = lines_read + len(lines), lines[-1]
    table = np.concatenate(batches)

    counts = f"the header promises {header.entries:,} entries, but the file has {len(table):,}"
    if len(table) < header.entries:
        raise InputError(f"{counts}: it is cut off, or the header is wrong")
    if len(table) > header.entries:
        raise InputError(counts)
    # A cut inside the very last number leaves a valid file, just like one typed with no line end.
    if not last_line[-1].isspace() and "%" not in last_line:
        print(
            f"tajax: warning: {name}: the last line, {_quote(last_line)}, has no line end; "
            "if the file is cut off, its last number is wrong",
            file=sys.stderr,
        )
    return table


def _parse_batch(lines: list[str], first_line: int, header: _Header) -> np.ndarray:
    width = header.numbers_per_entry
    try:
        with warnings.catch_warnings(action="ignore"):  # about a batch of only blank lines
            table = np.loadtxt(lines, comments="%", ndmin=2)
        if table.shape[1] == width:
            return table
    except ValueError:
        pass

    # Line by line, to read Fortran's 1.5D+02 or else to say where the fault is.
    entries = []
    for number, line in enumerate(lines, start=first_line):
        if words := line.partition("%")[0].lower().replace("d", "e").split():
            try:
                entry = [float(word) for word in words]
            except ValueError:
                entry = []
            if len(entry) != width:
                raise InputError(_faulty_line(number, line, header))
            entries.append(entry)
    return np.array(entries).reshape(-1, width)


def _faulty_line(number: int, line: str, header: _Header) -> str:
    value: list[list[str]] = [[], ["one number"], ["a real part", "an imaginary part"]]
    parts = ["a row", "a column"] * header.sparse + value[_NUMBERS_PER_VALUE[header.field]]
    expected = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    message = f"line {number} should hold {expected}, but is {_quote(line)}"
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
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add the triangle that a symmetric, skew-symmetric or Hermitian file leaves out."""
    images = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}
    mirrored = images[header.symmetry](values)
    below, above = rows > columns, rows < columns
    off_diagonal = below | above
    if np.any(~off_diagonal & np.isfinite(values) & (mirrored != values)):
        required = "real" if header.symmetry == "hermitian" else "zero"
        raise InputError(f"the header says {header.symmetry}, but the diagonal is not {required}")
    side = header.shape[0]
    if np.isin(columns[above] * side + rows[above], rows[below] * side + columns[below]).any():
        raise InputError(
            f"the header says {header.symmetry}, but both triangles are stored: "
            "say general, or store one"
        )
    return (
        np.concatenate([values, mirrored[off_diagonal]]),
        np.concatenate([rows, columns[off_diagonal]]),
        np.concatenate([columns, rows[off_diagonal]]),
    )


def _quote(text: str) -> str:
    text = text.strip()
    return ascii(text[:_QUOTED_CHARACTERS] + "..." * (len(text) > _QUOTED_CHARACTERS))
