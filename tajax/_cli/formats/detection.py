"""Opening a file of any format. Its first bytes say what it is, whatever its name."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from tajax._cli.capacity import read_rest
from tajax._cli.errors import InputError
from tajax._cli.formats import matlab
from tajax._cli.formats.contents import Contents, Variables
from tajax._cli.formats.matrix_market import read_matrix_market, refuse_lost_banner
from tajax._cli.formats.numpy_files import read_npy, read_npz
from tajax._cli.formats.table import Expectation, read_table

_GZIP_MAGIC = b"\x1f\x8b"
_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_SAVE_AGAIN = "Load it in MATLAB or Octave, and save it again with save('name.mat', '-v7')"
# How the formats that need a step first begin. The SuiteSparse collection ships in tar archives.
_OTHER_FORMATS = {
    rb"(?=.*\0).{257}ustar": "a tar archive. Unpack it, and name a file from it",
    rb"\xd0\xcf\x11\xe0": "a workbook or a document. Save the sheet as CSV",
    rb"\x89HDF|.{124}(\0\x02IM|\x02\0MI)": f"HDF5, as in a .mat file of version 7.3. {_SAVE_AGAIN}",
    rb"(.*\n)?# name: [^\n]*\s+# type: ": f"Octave's own text format. {_SAVE_AGAIN}",
}
# Bytes that decide the format: enough to see a Matrix Market banner below some stray lines.
_START_BYTES = 4096
_BANNER = re.compile(r"(?i)%\s*matrix\s?market|^\s*matrixmarket|^\s*matrix (coordinate|array) ")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_file(path: Path, expected: Expectation) -> Variables:
    """The arrays in a file, in double precision. It may be gzipped."""
    try:
        with path.open("rb") as file:
            compressed = file.peek(len(_GZIP_MAGIC)).startswith(_GZIP_MAGIC)
            source: Any = gzip.GzipFile(fileobj=file) if compressed else file
            # A second buffer makes `peek` wait until a pipe or gzip has filled it.
            with io.BufferedReader(source, _START_BYTES) as stream:
                return _parse(stream, path, expected, seeks=not compressed and file.seekable())
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"the compressed file is cut off or damaged ({error})") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def _parse(stream: io.BufferedReader, path: Path, expected: Expectation, seeks: bool) -> Variables:
    start = stream.peek(_START_BYTES)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return {"": read_npy(stream)}
    if start.startswith(_ZIP_MAGIC):
        return read_npz(stream if seeks else io.BytesIO(read_rest(stream)))
    for signature, advice in _OTHER_FORMATS.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"this is {advice}")

    encoding = _encoding(start)
    opening = start.decode(encoding, errors="replace")
    if matlab.is_matlab(start, path.suffix.lower() if encoding == "utf-8-sig" else ""):
        return matlab.read_mat(read_rest(stream))
    if _BANNER.search(opening):
        # Only comments may hold more than ASCII, so bytes from another code page do no harm.
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            return {"": Contents(read_matrix_market(text, str(path)))}
    if _CONTROL_CHARACTER.search(opening):
        raise InputError(
            "not a text table, nor a Matrix Market, .npy, .npz or .mat file; or it is cut off"
        )
    table = _decode(read_rest(stream), encoding)
    refuse_lost_banner(table, named=".mtx" in map(str.lower, path.suffixes))
    return {"": read_table(table, expected)}


def _encoding(start: bytes) -> str:
    """Windows PowerShell redirects into UTF-16, and Notepad can add a byte-order mark to UTF-8."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def _decode(content: bytes, encoding: str) -> str:
    """Text with Unix line ends. Excel on Windows saves a plain CSV in the local code page."""
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
