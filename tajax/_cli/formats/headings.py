"""Finding a table's numbers, below its title and header and beside its index."""

import re
from collections import Counter
from itertools import takewhile
from typing import NamedTuple

from tajax._cli.errors import InputError, quote
from tajax._cli.formats.cells import Row, counts_from, is_number

# What programs write for a value that is missing. A row of only these is faulty data, not a header.
_MISSING = re.compile(r"n/?a|<na>|null|none|missing|#[^\s,]{2,}|[-?.]", re.IGNORECASE)
# What pandas calls an index column that it has read back as data.
_READ_BACK_INDEX = re.compile(r"Unnamed: 0(\.\d+)?")
# The table's width is the commonest among this many rows at its end.
_SAMPLE_ROWS = 30

TITLE_ADVICE = ". If the line is a title or a header, start it with #"


class Layout(NamedTuple):
    headings: list[Row]
    body: list[Row]  # all of one length
    columns: list[int]  # those that hold the numbers, counted from 0
    labels: list[int]  # the columns of an index
    empty: list[int]


def find_layout(rows: list[Row]) -> Layout:
    """Tell the parts of a table apart. The body may still hold cells that are not numbers."""
    start = _first_data_row(rows)
    headings, body = rows[:start], _of_one_length(rows[start:])
    width = len(body[0].cells)
    used = [column for column in range(width) if any(row.cells[column] for row in body)] or [0]
    index = _index_columns(headings, body, used)
    unused = sorted(set(range(width)) - set(used))
    empty = [column for column in unused if not _named(column, headings)]
    columns = sorted(set(range(width)) - {*index, *empty})
    return Layout(headings, body, columns, index, [column for column in empty if column < used[-1]])


def _index_columns(headings: list[Row], body: list[Row], used: list[int]) -> list[int]:
    """The first columns, if the header gives them no name, or else a nameless count of the rows."""
    # A title, unlike a header, does not reach the last column.
    headers = [row.cells for row in headings if any(row.cells[used[-1] : used[-1] + 1])]

    def nameless(column: int) -> bool:
        return all(
            not cells[column] or _READ_BACK_INDEX.fullmatch(cells[column]) for cells in headers
        )

    if headers and (leading := list(takewhile(nameless, used[:-1]))):
        return leading
    header = headings[-1].cells if headings else []
    unnamed = [column for column in used if header[column : column + 1] == [""]]
    if (
        len(unnamed) == 1
        and len(used) > 2
        and counts_from(0, [row.cells[unnamed[0]] for row in body])
    ):
        return unnamed
    return []


def _named(column: int, headings: list[Row]) -> bool:
    """Whether the nearest header names a column, whose empty cells are then missing values."""
    cells = headings[-1].cells if headings else []
    return len(_filled(cells)) > 1 and any(cells[column : column + 1])


def _first_data_row(rows: list[Row]) -> int:
    """A row that may be data with a fault in it counts as data, so that the fault is reported."""
    width = Counter(len(_filled(row.cells)) for row in rows[::-1][:_SAMPLE_ROWS]).most_common(1)[0][
        0
    ]
    start = None
    for position, row in enumerate(rows):
        cells = _filled(row.cells)
        values = [is_number(cell) or bool(_MISSING.fullmatch(cell)) for cell in cells]
        if _heads_an_index(row, rows[position + 1 :]):
            return position + 1
        if all(values):
            return position if start is None else start
        if not any(map(is_number, cells)):
            start = None  # all above a header is a title, even "Samples,20"
        elif start is None and _may_be_data(values, width):
            start = position
    if start is None:
        raise InputError(
            f"no row of numbers was found: line {rows[-1].line}, the last, "
            f"has {quote(' '.join(rows[-1].cells))}"
        )
    return start


def _may_be_data(values: list[bool], width: int) -> bool:
    """Whether a row of both words and values is shaped like the data, unlike "Week 1"."""
    if len(values) < width or width == 1:
        return values[0]
    return 2 * sum(values) >= len(values)


def _heads_an_index(row: Row, below: list[Row]) -> bool:
    """Whether a row such as ",0,1,2" or ",2023,2024" is pandas's header, not short of a cell."""
    if len(row.cells) < 2 or row.cells[0] or not below or not below[0].cells[0]:
        return False
    labels = [other.cells[0] for other in below]
    if not all(map(is_number, row.cells[1:])):
        return False
    return (
        counts_from(0, row.cells[1:])
        or (len(labels) > 1 and counts_from(0, labels))
        or not any(map(is_number, labels))
    )


def _of_one_length(rows: list[Row]) -> list[Row]:
    """Rows may differ only by empty cells at their ends."""
    if len({len(row.cells) for row in rows}) == 1:
        return rows
    lengths = [max(_length(row.cells), 1) for row in rows]
    usual = Counter(lengths).most_common(1)[0][0]
    for row, length in zip(rows, lengths, strict=True):
        if length > usual or len(row.cells) < usual:
            raise InputError(
                f"line {row.line} has {length} cell{'s' * (length != 1)}, but line "
                f"{rows[lengths.index(usual)].line} has {usual}: {quote(' | '.join(row.cells))}"
                + TITLE_ADVICE
                * (row is rows[0])
            )
    return [Row(row.line, row.cells[:usual]) for row in rows]


def _length(cells: list[str]) -> int:
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell), 0)


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]
