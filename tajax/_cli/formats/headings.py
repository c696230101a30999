"""Finding a table's numbers, below its title and header and beside its index."""

import re
from itertools import takewhile
from statistics import mode
from typing import NamedTuple

from tajax._cli.errors import InputError, quote
from tajax._cli.formats.cells import Row, counts_from, is_number

# What programs write for a value that is missing. A row of only these is faulty data, not a header.
_MISSING = re.compile(r"n/?a|<na>|null|none|missing|#[^\s,]{2,}|--?|[–—?.]", re.IGNORECASE)
# Of those, what people also write for a quantity that has no unit.
_DASHES = {"-", "--", "–", "—"}
# A line that reads as a phrase, such as "Design matrix", "Run 3", "Loads, in kN" or "Results:".
_TITLE = re.compile(r"[A-Z][a-z]+ ([a-z]+|[A-Z]|\d+)( .*)?|(?=.*\w \w).*, .*|.*:")
# R quotes a row's name and none of its numbers. A spreadsheet quotes a number only for its comma.
_QUOTED_NAME = re.compile(r'"(?![-+\d.]*,)[^"]+".*[^"\s]\s*')
# What pandas calls an index column that it has read back as data.
_READ_BACK_INDEX = re.compile(r"Unnamed: 0(\.\d+)?")
# The table's width is the commonest among this many rows at its end.
_SAMPLE_ROWS = 30

TITLE_ADVICE = ". If the line is a title or a header, start it with #"


class Layout(NamedTuple):
    headings: list[Row]
    units: list[Row]  # the last of the headings, if it is right under a header
    body: list[Row]  # all of one length
    columns: list[int]  # those that hold the numbers, counted from 0
    labels: list[int]  # the columns of an index
    empty: list[int]


def find_layout(rows: list[Row], vector: bool) -> Layout:
    """Tell the parts of a table apart. The body may still hold cells that are not numbers."""
    _restore_index_heading(rows, vector)
    start = _first_data_row(rows)
    headings, body = rows[:start], _of_one_length(rows[start:])
    width = len(body[0].cells)
    used = [column for column in range(width) if any(row.cells[column] for row in body)] or [0]
    index = _index_columns(headings, body, used)
    unused = sorted(set(range(width)) - set(used))
    # Under a name, empty cells are missing values.
    names = headings[-1].cells if headings and len(_filled(headings[-1].cells)) > 1 else []
    empty = [column for column in unused if not any(names[column : column + 1])]
    columns = sorted(set(range(width)) - {*index, *empty})
    units = headings[-1:] if start > 1 and _is_header(headings[-2], len(columns)) else []
    inner = [column for column in empty if column < used[-1]]
    return Layout(headings, units, body, columns, index, inner)


def _restore_index_heading(rows: list[Row], vector: bool) -> None:
    """R writes no cell above its row names, and between spaces pandas's shows only as an indent."""
    width = len(rows[-1].cells)
    above = [position for position, row in enumerate(rows) if len(row.cells) != width]
    if not above:
        return
    header, *body = rows[above[-1] :]
    names = _length(header.cells)
    if len(header.cells) != width - 1 or max(_length(row.cells) for row in body) != names + 1:
        return
    labels = [row.cells[0] for row in body]
    certain = _has_row_names(body) or (header.text[0] == " " and counts_from(0, labels))
    if any(map(is_number, header.cells)):
        heads = certain and not _has_row_names([header])  # else it is data that lacks a cell
    else:
        # A title may be one cell short by chance, as a lone word over two columns often is.
        numbered = len(set(labels)) == len(labels) and all(map(str.isdecimal, labels))
        likely = names > 1 or vector or (len(body) > 1 and counts_from(1, labels))
        adjacent = header.line + 1 == body[0].line
        heads = certain or (numbered and likely and adjacent and _is_header(header, names))
    if heads:
        header.cells.insert(0, "")


def _has_row_names(body: list[Row]) -> bool:
    """Whether the first column cannot be data: it is in words, or it alone is in quotes."""
    labels = [row.cells[0] for row in body]
    worded = all(labels) and not any(map(is_number, labels)) and not all(map(_is_value, labels))
    return worded or all(_QUOTED_NAME.fullmatch(row.text) for row in body)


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
    if not headers and len(used) > 1 and all(_QUOTED_NAME.fullmatch(row.text) for row in body):
        return [0]
    header = headings[-1].cells if headings else []
    unnamed = [column for column in used if header[column : column + 1] == [""]]
    counts = len(unnamed) == 1 and counts_from(0, (row.cells[unnamed[0]] for row in body))
    return unnamed if counts and len(used) > 2 else []


def _first_data_row(rows: list[Row]) -> int:
    """A row that may be data with a fault in it counts as data, so that the fault is reported."""
    width = mode(len(_filled(row.cells)) for row in reversed(rows[-_SAMPLE_ROWS:]))
    start = None
    for position, row in enumerate(rows):
        if _heads_an_index(row, rows[position + 1 :]):
            return position + 1
        above = rows[max(position - 2, 0) : position]
        labelled = _starts_with_its_name(row, above)
        filled = _filled(row.cells)
        cells = _filled(row.cells[1:]) if labelled else filled
        values = [*map(_is_value, cells)]
        if filled and all(values) and not _is_units(row, above):
            return position if start is None else start
        if filled and not any(map(is_number, cells)):
            start = None  # all above a header is a title, even "Samples,20"
        elif start is None and _may_be_data(values, width - labelled):
            start = position
    if start is None:
        raise InputError(
            f"no row of numbers was found: line {rows[-1].line}, the last, "
            f"has {quote(' '.join(rows[-1].cells))}"
        )
    return start


def _is_header(row: Row, width: int) -> bool:
    return len(_filled(row.cells)) >= width and not _TITLE.fullmatch(row.text)


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(_MISSING.fullmatch(cell))


def _starts_with_its_name(row: Row, above: list[Row]) -> bool:
    """Whether a row is under one header like ",a,b". Under two, pandas puts the index's name."""
    indexed = [other.cells == ["", *_filled(other.cells)] and any(other.cells) for other in above]
    return indexed in ([True], [False, True]) and len(row.cells) == len(above[-1].cells)


def _is_units(row: Row, above: list[Row]) -> bool:
    """Whether a row is dashes under a header. Under a row of units they are missing values."""
    cells = _filled(row.cells)
    headers = [other.line for other in above if _is_header(other, len(cells))]
    return _DASHES.issuperset(cells) and row.line - 1 in headers and row.line - 2 not in headers


def _may_be_data(values: list[bool], width: int) -> bool:
    """Whether a row of both words and values is shaped like the data, unlike "Week 1"."""
    if len(values) < width or width == 1:
        return all(values[:1])
    return 2 * sum(values) >= len(values)


def _heads_an_index(row: Row, below: list[Row]) -> bool:
    """Whether a row such as ",0,1,2" or ",2023,2024" is pandas's header, not short of a cell."""
    if len(row.cells) < 2 or row.cells[0] or not below or not below[0].cells[0]:
        return False
    counted = len(below) > 1 and counts_from(0, (other.cells[0] for other in below))
    indexed = counted or counts_from(0, row.cells[1:]) or _has_row_names(below)
    return indexed and all(map(is_number, row.cells[1:]))


def _of_one_length(rows: list[Row]) -> list[Row]:
    """Rows may differ only by empty cells at their ends."""
    if len({len(row.cells) for row in rows}) == 1:
        return rows
    lengths = [max(_length(row.cells), 1) for row in rows]
    usual = mode(lengths)
    for row, length in zip(rows, lengths, strict=True):
        if length > usual or len(row.cells) < usual:
            advice = TITLE_ADVICE if row is rows[0] else ""
            raise InputError(
                f"line {row.line} has {length} cell{'s' * (length != 1)}, but line "
                f"{rows[lengths.index(usual)].line} has {usual}: {quote(' | '.join(row.cells))}"
                + advice
            )
    return [row._replace(cells=row.cells[:usual]) for row in rows]


def _length(cells: list[str]) -> int:
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell), 0)


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]
