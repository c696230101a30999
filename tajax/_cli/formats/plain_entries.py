"""The quick way through a Matrix Market file's entries: SciPy's parser, behind a check.

`scipy.io.mmread` (1.17) is far faster than `numpy.loadtxt`, but stops reading a number at the first
character that it does not expect. It takes "1,5" and "1.5D2" for 1 and 1.5, ignores a surplus
number, and crashes the process on a file that ends in "1.5e". So it sees only lines shown to be
plain. It refuses by itself an index outside the matrix, a wrong count and a number with no digits.
"""

import io
from collections.abc import Iterable
from types import SimpleNamespace

import numpy as np
import scipy.io

from tajax._cli.formats.contents import Matrix

_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")


def read_plain_entries(
    header: str, batches: Iterable[str], indices: int, values: int
) -> Matrix | None:
    """The matrix, or None unless each line is `indices` whole numbers and `values` decimal ones."""
    pending = filter(None, map(str.strip, batches))
    current, plain = io.BytesIO(header.encode()), True

    # One batch at a time, so that SciPy's threads parse each while the next is checked.
    def read(size: int) -> bytes:
        nonlocal current, plain
        while not (piece := current.read(size)) and plain and (batch := next(pending, "")):
            lines = f"\n{batch}\n".encode()
            plain = _is_plain(lines, indices, values)
            current = io.BytesIO(lines[1:] if plain else b"")
        return piece

    try:
        matrix = scipy.io.mmread(SimpleNamespace(read=read), spmatrix=False)
    except (ValueError, OverflowError):
        return None
    return matrix if plain and not any(pending) else None


def _is_plain(lines: bytes, indices: int, values: int) -> bool:
    """Check whole lines, with a line end before the first, several times as fast as `re` would.

    Each line is cut down to its outline: "12 7 -3.25e-10" becomes "27.e0". A number's last digit
    stands for it, after its point and its e. Any stray character stays in.
    """
    text = np.frombuffer(lines, np.uint8)
    digit = text - ord("0") < 10  # smaller codes wrap around
    sign = (text == ord("-")) | (text == ord("+"))
    space = (text == ord(" ")) | (text == ord("\t"))
    blank = space | (text == ord("\n"))
    last = blank[1:] > blank[:-1]
    if (last > digit[:-1]).any() or (sign[1:] > (blank | _is_e(text))[:-1]).any():
        return False
    kept = ~(digit | sign | space)
    kept[:-1] |= last
    outline = text.compress(kept)

    point, e, line_end = outline == ord("."), _is_e(outline), outline == ord("\n")
    mark = point | e
    out_of_order = (mark[:-1] & point[1:]).any() or (e[:-1] & e[1:]).any()
    in_an_index = any((line_end[:-at] & mark[at:]).any() for at in range(1, indices + 1))
    if out_of_order or in_an_index:
        return False
    expected = (b"0" * (indices + values) + b"\n") * (np.count_nonzero(line_end) - 1)
    return outline[1:].tobytes().translate(_DIGITS_TO_ZERO, b".eE") == expected


def _is_e(text: np.ndarray) -> np.ndarray:
    return (text == ord("e")) | (text == ord("E"))
