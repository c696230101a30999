"""Reading A and b. A file's first bytes say what it is, whatever its name."""

import codecs
import gzip
import io
import math
import tokenize
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from tajax._cli.errors import InputError, check_fits
from tajax._cli.matrix_market import Matrix, read_matrix_market

_GZIP_MAGIC = b"\x1f\x8b"
_ZIP_MAGIC = b"PK\x03\x04"
# A tar archive has this at offset 257. The SuiteSparse collection ships its matrices in them.
_TAR_MAGIC, _TAR_MAGIC_OFFSET = b"ustar", 257


def read_system(A_path: Path, b_path: Path | None) -> tuple[Matrix, np.ndarray]:
    """A, sparse if its file is, and a dense b of shape (m,) or (m, k). With no file, b is ones."""
    A = read_array(A_path)
    if A.ndim != 2:
        raise InputError(f"{A_path}: A should be a matrix, but has the shape {A.shape}")
    rows, columns = A.shape
    check_fits(rows, columns)
    if b_path is None:
        return A, np.ones(rows)

    b = read_array(b_path)
    single = b.shape in ((rows,), (rows, 1), (1, rows))
    if not single:
        if b.ndim != 2 or b.shape[0] != rows:
            raise InputError(
                f"{b_path}: b has the shape {b.shape}, but A has {rows} rows. "
                f"Give b {rows} numbers, or {rows} rows with a right-hand side in each column"
            )
        check_fits(rows, columns, b.shape[1])
    dense = b.toarray() if isinstance(b, scipy.sparse.coo_array) else b
    return A, dense.ravel() if single else dense


def read_array(path: Path) -> Matrix:
    """The finite float64 or complex128 array in a Matrix Market or .npy file, gzipped or not."""
    try:
        with path.open("rb") as file:
            compressed = file.peek(len(_GZIP_MAGIC)).startswith(_GZIP_MAGIC)
            with gzip.GzipFile(fileobj=file) if compressed else file as stream:
                array = _parse(stream, str(path))
        _check_finite(array)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except EOFError:
        raise InputError(f"{path}: the compressed file is cut off") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the compressed file is damaged ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return array


def _parse(stream: Any, name: str) -> Matrix:
    start = stream.peek(_TAR_MAGIC_OFFSET + len(_TAR_MAGIC))
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return _read_npy(stream)
    is_tar = start.startswith(_TAR_MAGIC, _TAR_MAGIC_OFFSET) and b"\0" in start
    if is_tar or start.startswith(_ZIP_MAGIC):
        raise InputError("this is an archive. Unpack it, and name a .mtx or .npy file from it")
    # Only comments may hold more than ASCII, so bytes from another code page do no harm.
    with io.TextIOWrapper(stream, _encoding(start), errors="replace") as text:
        return read_matrix_market(text, name)


def _encoding(start: bytes) -> str:
    """Windows PowerShell redirects into UTF-16, and Notepad can add a byte-order mark to UTF-8."""
    return "utf-16" if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def _read_npy(stream: Any) -> np.ndarray:
    """Unlike `numpy.load`, this allocates what the file holds and not what its header claims."""
    try:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(stream)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError):
        raise InputError("the .npy header is cut off or damaged") from None
    if dtype.kind not in "biufc":
        raise InputError(
            f"the array holds {dtype}, not numbers. For a sparse matrix, use scipy.io.mmwrite"
        )
    content = stream.read()
    promised = math.prod(shape) * dtype.itemsize
    if len(content) < promised:
        raise InputError(
            f"the shape {shape} needs {promised:,} bytes, but the file has {len(content):,}: "
            "it is cut off, or the header is wrong"
        )
    try:
        array = np.frombuffer(content, dtype).reshape(shape, order="F" if fortran_order else "C")
    except ValueError:
        raise InputError(f"the file does not hold one array of the shape {shape}") from None
    return array.astype(np.complex128 if dtype.kind == "c" else np.float64, copy=False)


def _check_finite(array: Matrix) -> None:
    values = array.data if isinstance(array, scipy.sparse.coo_array) else array
    if count := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"NaN or infinity in {count:,} of its {values.size:,} values")
