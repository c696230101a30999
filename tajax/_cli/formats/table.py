"""A text table of numbers, as NumPy, pandas or a spreadsheet writes it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tajax._cli.errors import InputError, listing, quote
from tajax._cli.formats.cells import Row, Sheet, counts_from, is_number, split_cells
from tajax._cli.formats.contents import Contents, Numbering
from tajax._cli.formats.headings import TITLE_ADVICE, Layout, find_layout
from tajax._cli.formats.numerals import parse_cell

_MARK_NAMES = {".": "point", ",": "comma"}
_CHOOSE = "Say which with --decimal comma or --decimal point"
# This many digits after a comma look more like a fraction than like a second column.
_LONG_FRACTION = 8


class Expectation(NamedTuple):
    """What is known of a table from outside it. It only settles what the table leaves open."""

    decimal: str | None = None  # from --decimal
    neighbour: str | None = None  # the decimal mark of A's table
    vector: bool = False  # one column is likelier than two
    infinite: bool = False  # infinity is a value, as it is for a bound


def read_table(text: str, expected: Expectation) -> Contents:
    """The numbers in `text` as a matrix, with notes on all that was skipped."""
    lines = text.split("\n")
    sheet = split_cells(lines)
    if not sheet.rows:
        raise InputError("the file has only comments" if sheet.comments else "the file is empty")
    notes = []
    if sheet.separator == "," and (pair := _may_be_one_column(sheet)):
        if _is_one_column(pair, sheet, expected):
            sheet, expected = split_cells(lines, ";"), expected._replace(decimal=",")
        elif not (expected.decimal or expected.neighbour):
            notes.append(f"read {quote(','.join(pair.cells))} as two columns (see --decimal)")

    layout = find_layout(sheet.rows, expected.vector)
    cells = [row.cells[column] for row in layout.body for column in layout.columns]
    decimal = _decimal_mark(cells, layout, sheet.separator, expected)
    array = _parse(cells, layout, decimal or ".", expected.infinite)
    notes += _skipped(sheet, layout)
    if decimal == ",":
        notes.append("read commas as decimal marks")
    elif any("," in cell for cell in cells):
        notes.append("read commas as thousands separators")
    usual = {",": ".", ";": ","}.get(sheet.separator) if len(layout.columns) > 1 else None
    return Contents(array, tuple(notes), decimal or usual, _numbering(cells, layout, sheet))


def _may_be_one_column(sheet: Sheet) -> Row | None:
    """The first row like 1,5 if every row is: two columns, or one with a decimal comma."""
    pair = None
    for row in sheet.rows:
        prose = ", " in row.text and not any(map(is_number, row.cells))  # as in "Loads, in kN"
        if row.cells[0] and parse_cell(row.text.strip(), ",") is not None:
            pair = pair or (row if len(row.cells) == 2 else None)
        elif pair or (len(row.cells) == 2 and row.cells[1] and not prose):
            return None  # other data, or a header of two columns
    return pair


def _is_one_column(pair: Row, sheet: Sheet, expected: Expectation) -> bool:
    if expected.decimal:
        return expected.decimal == ","
    rows = [row.cells for row in sheet.rows if is_number(row.cells[0])]
    if any(re.match(r"0\d", cells[1]) for cells in rows if len(cells) == 2):  # as in 1,05
        return True
    if not expected.vector and all(len(cells[-1]) < _LONG_FRACTION for cells in rows):
        return False
    if any(len(cells) == 1 for cells in rows):  # a whole number
        return True
    if expected.neighbour:
        return expected.neighbour == ","
    raise InputError(
        f"line {pair.line}, {quote(','.join(pair.cells))}, may be one number or two. {_CHOOSE}"
    )


def _decimal_mark(
    cells: list[str], layout: Layout, separator: str, expected: Expectation
) -> str | None:
    """The mark of the first cell that reads only one way. None if no cell has a mark."""
    doubtful = None
    for position, cell in enumerate(cells):
        if "." in cell or "," in cell:
            readings = [mark for mark in ".," if parse_cell(cell, mark) is not None]
            if len(readings) == 1:
                return readings[0]
            if readings and doubtful is None:
                doubtful = position
    if doubtful is None:
        return None

    # Every mark is followed by just three digits, as in 1.234 or 1,234.
    if expected.decimal:
        return expected.decimal
    mark = "." if "." in cells[doubtful] else ","
    if mark == ("," if separator == ";" else ".") or mark == expected.neighbour:
        return mark
    raise InputError(
        f"{_place(doubtful, layout)}: the {_MARK_NAMES[mark]} in {quote(cells[doubtful])} "
        f"may mark decimals or thousands. {_CHOOSE}"
    )


def _parse(cells: list[str], layout: Layout, decimal: str, infinite: bool) -> np.ndarray:
    values = [parse_cell(cell, decimal) for cell in cells]
    if None in values:
        position = values.index(None)
        cell, place = cells[position], _place(position, layout)
        if not cell:
            raise InputError(f"{place} is empty. Fill it in, or remove its row")
        if is_number(cell):
            raise InputError(
                f"{place} has {quote(cell)}, but other cells have a decimal {_MARK_NAMES[decimal]}"
            )
        advice = TITLE_ADVICE if position < len(layout.columns) else ""
        raise InputError(f"{place} has {quote(cell)}, which is not a number{advice}")
    array = np.array(values)
    if (faults := np.flatnonzero(np.isnan(array) if infinite else ~np.isfinite(array))).size:
        raise InputError(
            f"{_place(faults[0], layout)} has {quote(cells[faults[0]])}, which is NaN"
            + " or infinity" * (not infinite)
        )
    return array.reshape(len(layout.body), len(layout.columns))


def _place(position: int, layout: Layout) -> str:
    row, column = divmod(position, len(layout.columns))
    return f"line {layout.body[row].line}, column {layout.columns[column] + 1}"


def _numbering(cells: list[str], layout: Layout, sheet: Sheet) -> Numbering | None:
    width = len(layout.columns)
    headed = layout.headings and len(layout.headings[-1].cells) >= width
    if headed or len(layout.body) < 2 or not counts_from(0, cells[:width]):
        return None
    stands_out = not any(cell.lstrip("-").isdigit() for cell in cells[width:])
    return Numbering(layout.body[0].line, stands_out, spaced=sheet.separator == " ")


def _skipped(sheet: Sheet, layout: Layout) -> Iterator[str]:
    titles = [row for row in layout.headings if row not in layout.units]
    parts = [
        ("comments", "line", sheet.comments),
        ("a title or header", "line", [row.line for row in titles]),
        ("units or a second header", "line", [row.line for row in layout.units]),
        ("empty rows", "line", sheet.empty),
        ("an unnamed index", "column", [column + 1 for column in layout.labels]),
        ("empty columns", "column", [column + 1 for column in layout.empty]),
    ]
    said = [f"{what} ({unit}{'s' * (len(at) > 1)} {listing(at)})" for what, unit, at in parts if at]
    if said:
        yield "skipped " + ", ".join(said)
    if titles and len(titles[-1].cells) == len(layout.columns) - 1:
        yield f"kept column 1 as data, though line {titles[-1].line} may be a header for the rest"
