"""NumPy's .npy, and the .npz of `numpy.savez` or `scipy.sparse.save_npz`. Nothing is unpickled."""

import math
import tokenize
import zipfile
import zlib
from typing import IO

import numpy as np
import scipy.sparse

from tajax._cli.capacity import BYTES_PER_NUMBER, check_claim, read_rest
from tajax._cli.errors import InputError, quote
from tajax._cli.formats.contents import NUMERIC_KINDS, Contents, Variables, from_stored

_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}


def read_npy(stream: IO[bytes]) -> Contents | str:
    """Unlike `numpy.load`, this allocates what the file holds and not what its header claims."""
    shape, fortran_order, dtype = _read_header(stream)
    if dtype.kind not in NUMERIC_KINDS:
        return _other_content(shape, dtype)
    check_claim(_bytes_once_read(shape, dtype), f"the header promises the shape {shape}")
    content = read_rest(stream)
    try:
        array = np.frombuffer(content, dtype).reshape(shape, order="F" if fortran_order else "C")
    except ValueError:
        raise InputError(
            f"the file does not hold one array of the shape {shape}, in {len(content):,} bytes "
            f"of {dtype}: it is cut off, or the header is wrong"
        ) from None
    return from_stored(array)


def read_npz(file: IO[bytes]) -> Variables:
    """The arrays in a seekable zip archive. A sparse matrix is one array, with no name."""
    try:
        with zipfile.ZipFile(file) as archive:
            return _read_members(archive, file)
    # zipfile raises the last three for a place outside the file, an unknown method or a password.
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, OSError, RuntimeError) as error:
        raise InputError(f"the archive is cut off or damaged ({error})") from None


def _read_members(archive: zipfile.ZipFile, file: IO[bytes]) -> Variables:
    names = archive.namelist()
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise InputError("this is a workbook or a document. Save the sheet as CSV")
    if not all(name.endswith(".npy") for name in names):
        raise InputError("this archive is not a .npz. Unpack it, and name a file from it")
    unpacked = sum(member.file_size for member in archive.infolist())
    check_claim(unpacked, f"the archive unpacks to {unpacked:,} bytes")

    headers = {}
    for name in names:
        with archive.open(name) as member:
            headers[name] = _read_header(member)
    promised = sum(_bytes_once_read(shape, dtype) for shape, _, dtype in headers.values())
    check_claim(promised, f"the arrays' headers promise {promised:,} bytes")

    if headers.keys() >= _SPARSE_MEMBERS and headers["format.npy"][2].kind in "SU":
        file.seek(0)
        try:
            return {"": from_stored(scipy.sparse.load_npz(file))}  # which never unpickles
        except (KeyError, TypeError, OverflowError, ValueError) as error:
            raise InputError(f"the sparse matrix is damaged ({error})") from None

    variables: Variables = {}
    for name in names:
        with archive.open(name) as member:
            variables[name.removesuffix(".npy")] = read_npy(member)
    return variables


def _other_content(shape: tuple[int, ...], dtype: np.dtype) -> str:
    if dtype.names:
        convert = "numpy.lib.recfunctions.structured_to_unstructured"
        return f"records of {quote(', '.join(dtype.names))}, not numbers. Convert it with {convert}"
    if dtype.kind == "O" and not shape:  # what numpy.save makes of a dict or a sparse matrix
        return "one pickled object, not numbers. Use savez for a dict, or save_npz if it is sparse"
    held = {"O": "objects", "S": "text", "U": "text"}.get(dtype.kind, dtype)
    return f"{held}, not numbers. Convert it with .astype(float)"


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        if np.lib.format.read_magic(stream) == (1, 0):
            header = np.lib.format.read_array_header_1_0(stream)
        else:
            header = np.lib.format.read_array_header_2_0(stream)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError):
        raise InputError("the .npy header is cut off or damaged") from None
    if any(length < 0 for length in header[0]):
        raise InputError(f"the .npy header is damaged: it gives the shape {header[0]}")
    return header


def _bytes_once_read(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return math.prod(shape) * max(dtype.itemsize, BYTES_PER_NUMBER * (1 + (dtype.kind == "c")))
