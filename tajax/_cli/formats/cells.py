"""Splitting a text table into cells, by the separator that makes the most sense of it."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from tajax._cli.errors import InputError
from tajax._cli.formats.numerals import parse_cell

# In order of preference, where two fit equally well. A space stands for any run of spaces or tabs.
_SEPARATORS = "\t;|, "
# The separator is judged on the end of the table, far from any title, and on this much of it.
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 30, 2000
# A spreadsheet's errors, such as #N/A and #DIV/0!, start as a comment does.
_COMMENT = re.compile(r"\s*(%|```|#(?!([¡¿]?[A-Z][A-Z/0]+[!?]?|##+(?=[,;\t]))([,;|\s]|$)))")
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^\w"])"?\W*')  # Excel's first line


class Row(NamedTuple):
    line: int
    cells: list[str]
    text: str  # the line as it stands, with its quotes and indent


class Sheet(NamedTuple):
    """The rows that hold anything, with no spaces around their cells."""

    rows: list[Row]
    separator: str
    comments: list[int]  # line numbers
    empty: list[int]


def split_cells(lines: list[str], separator: str | None = None) -> Sheet:
    """The cells of `lines`, which have no line ends."""
    comments = [number for number, line in enumerate(lines, 1) if _COMMENT.match(line)]
    if declared := _DECLARED_SEPARATOR.fullmatch(lines[0]):
        separator, comments = separator or declared[1], [1, *comments]
    hidden = set(comments)
    lines = ["" if number in hidden else line for number, line in enumerate(lines, 1)]
    separator = separator or _best_separator(lines)

    rows, empty = [], []
    for row in _rows(lines, separator):
        # A lone "" is how pandas writes a missing value in a table of one column.
        if any(row.cells) or row.text == '""':
            rows.append(row)
        elif row.line not in hidden:
            empty.append(row.line)
    last = rows[-1].line if rows else 0
    return Sheet(rows, separator, comments, [number for number in empty if number < last])


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return parse_cell(cell, ".") is not None or parse_cell(cell, ",") is not None


def counts_from(first: int, cells: Iterable[str]) -> bool:
    """Whether the cells are the whole numbers from `first` on."""
    return all(cell == str(number) for number, cell in enumerate(cells, first))


def _best_separator(lines: list[str]) -> str:
    filled = [line for line in lines if any(map(str.isalnum, line))]
    sample = [line[:_SAMPLE_CHARACTERS] for line in filled[-_SAMPLE_LINES:]]

    def merit(separator: str) -> float:
        """The numbers that it finds, each counted by the share of its row that is numbers."""
        rows = ([*filter(None, row.cells)] for row in _rows(sample, separator))
        return sum(sum(map(is_number, cells)) ** 2 / len(cells) for cells in rows if cells)

    return max(_SEPARATORS, key=merit)


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    bare = (line.replace("\t", " ").strip() for line in lines) if separator == " " else lines
    reader = csv.reader((line + "\n" for line in bare), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield Row(line, [cell.strip() for cell in cells], lines[line - 1])
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line} has a quote that never closes, or a vast cell") from None
