"""Numbers as programs and spreadsheets spell them."""

import re

# Fortran writes 1.5D+02, and drops the letter to make room for a third digit: 0.1234-100.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))[dD]([+-]?\d+)|([+-]?\d*\.\d+)([+-]\d{3})")
# Thousands are set apart by the mark that is not the decimal one, an apostrophe or a fixed space.
_GROUPED = {
    decimal: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}([{other}'\u2019\xa0\u2009\u202f])\d{{3}}(\1\d{{3}})*([{decimal}]\d+)?"
    )
    for decimal, other in (".,", ",.")
}
_ASCII_MARKS = str.maketrans("−－．", "--.")  # a typeset minus, and the full-width marks
_TRUTH = {"true": 1.0, "false": 0.0}


def parse_real(word: str) -> float | None:
    """A number as C or Fortran prints it, or None."""
    if "_" in word:  # Python alone would read 1_0 as ten
        return None
    try:
        return float(word)
    except ValueError:
        fortran = _FORTRAN.fullmatch(word)
        return float("e".join(filter(None, fortran.groups()))) if fortran else None


def parse_cell(cell: str, decimal: str) -> float | complex | None:
    """The number in a cell of a table whose decimal mark is `decimal`, or None."""
    if decimal == "." and (value := parse_real(cell)) is not None:
        return value
    cell = cell.translate(_ASCII_MARKS)
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if decimal == ",":
        if "." in cell or cell.endswith(","):
            return None
        cell = cell.replace(",", ".")
    if (value := parse_real(cell)) is not None:
        return value
    if cell.lower() in _TRUTH:
        return _TRUTH[cell.lower()]
    return _parse_complex(cell)


def _parse_complex(cell: str) -> complex | None:
    """NumPy and pandas write (1+2j), and MATLAB 1+2i. A bare i or j is a column's name."""
    parts = re.fullmatch(r"\(?([-+.\deE]*\d)[ij]\)?", cell)
    try:
        return complex(parts[1] + "j") if parts else None
    except ValueError:
        return None
