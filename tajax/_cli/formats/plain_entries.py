"""The quick way through a Matrix Market file's entries: SciPy's parser, behind a check.

`scipy.io.mmread` (1.17) is far faster than `numpy.loadtxt`, but stops reading a number at the first
character that it does not expect. It takes "1,5" and "1.5D2" for 1 and 1.5, ignores a surplus
number, and crashes the process on a file that ends in "1.5e". So it sees only lines shown to be
plain. It refuses by itself an index outside the matrix, a wrong count and a number with no digits.
"""

import io
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.io

from tajax._cli.formats.contents import Matrix

# SciPy asks for 1 KiB at a time, which a buffer answers without a call into Python.
_BUFFER_BYTES = 2**18
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")


def read_plain_entries(
    header: str, batches: Iterable[str], indices: int, values: int
) -> Matrix | None:
    """The matrix, or None unless each line is `indices` whole numbers and `values` decimal ones."""
    all_plain = False

    # One batch at a time, so that SciPy's threads parse each while the next is checked.
    def plain_batches() -> Iterator[bytes]:
        nonlocal all_plain
        yield header.encode()
        for batch in filter(None, map(str.strip, batches)):
            lines = f"\n{batch}\n".encode()
            if not _is_plain(lines, indices, values):
                return
            yield lines[1:]
        all_plain = True

    stream = io.BufferedReader(_Stream(plain_batches()), _BUFFER_BYTES)
    try:
        matrix = scipy.io.mmread(stream, spmatrix=False)
    except (ValueError, OverflowError):
        return None
    return matrix if all_plain else None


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


class _Stream(io.RawIOBase):
    """Pieces of bytes, none of them empty, as one file."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._current = pieces, io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if count := self._current.readinto(buffer):
            return count
        self._current = io.BytesIO(next(self._pieces, b""))
        return self._current.readinto(buffer)
