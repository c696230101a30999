"""MATLAB's .mat, up to version 7, by `scipy.io.loadmat`.

That function allocates whatever a header claims, and can crash the process on a damaged one. So
the file's outline is checked first. From version 5 on, a file is a tree of elements. Each starts
with its type and its length, and an array's first three are its class, its shape and its name.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from tajax._cli.capacity import BYTES_PER_NUMBER, check_claim
from tajax._cli.errors import InputError
from tajax._cli.formats.contents import NUMERIC_KINDS, Contents, Variables, from_stored

# The rest are fixed by the format.
_HEADER_BYTES, _TAG_BYTES = 128, 8
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_ARRAY, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINER_CLASSES, _SPARSE_CLASS, _OPAQUE_CLASS = {1, 2, 3, 16, 17}, 5, 17
_COMPLEX_FLAG = 0x800


def is_matlab(start: bytes, suffix: str) -> bool:
    """Whether a file that starts so is a .mat. Version 4 has no mark, so there the name counts."""
    marked = start[_HEADER_BYTES - 4 : _HEADER_BYTES] in _BYTE_ORDERS
    return marked or (suffix == ".mat" and b"\0" in start[:4])


def read_mat(content: bytes) -> Variables:
    """The variables in a file. A field of a struct has a name like Problem.A."""
    try:
        if order := _BYTE_ORDERS.get(content[_HEADER_BYTES - 4 : _HEADER_BYTES]):
            content = _unpacked_and_checked(content, order)
        with warnings.catch_warnings(action="ignore"):
            if not order:
                for name, shape, kind in scipy.io.whosmat(io.BytesIO(content)):
                    if kind != "sparse":
                        _check_shape(tuple(map(int, shape)), name)
            loaded = scipy.io.loadmat(io.BytesIO(content), spmatrix=False)
        named = ((name, value) for name, value in loaded.items() if not name.startswith("__"))
        return dict(leaf for name, value in named for leaf in _leaves(name, value))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # SciPy raises a dozen kinds
        cause = str(error).partition(";")[0]  # what follows is advice on calling SciPy
        raise InputError(f"the .mat file is cut off or damaged ({cause})") from None


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Contents | str]]:
    plain = type(value) is np.ndarray
    if scipy.sparse.issparse(value) or (plain and value.dtype.kind in NUMERIC_KINDS):
        yield name, from_stored(value)
    elif plain and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _leaves(f"{name}.{field}", value[field].item())
    else:
        yield name, "text, cells or objects, not numbers. Save a numeric matrix"


def _unpacked_and_checked(content: bytes, order: str) -> bytes:
    """The same file with no compression, so that nothing is unpacked twice."""
    variables = list(_elements(memoryview(content)[_HEADER_BYTES:], order))
    lengths = [
        struct.unpack(order + "II", zlib.decompressobj().decompress(data, _TAG_BYTES))[1]
        if kind == _COMPRESSED
        else len(data)
        for kind, data in variables
    ]
    check_claim(sum(lengths), f"the variables unpack to {sum(lengths):,} bytes")

    pieces: list[bytes | memoryview] = [content[:_HEADER_BYTES]]
    for (kind, data), length in zip(variables, lengths, strict=True):
        if kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            element = memoryview(unpacker.decompress(data, _TAG_BYTES + length + 1))
            if len(element) > _TAG_BYTES + length:
                raise ValueError("a variable is longer than its header says")
            data = element[_TAG_BYTES:]
        _check_array(data, order)
        pieces += [struct.pack(order + "II", _ARRAY, len(data)), data]
    return b"".join(pieces)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and content of each element in a run of them."""
    while len(data):
        kind, length = struct.unpack_from(order + "II", data)
        if kind >> 16:  # up to four bytes of content share the tag
            yield kind & 0xFFFF, data[4:_TAG_BYTES][: kind >> 16]
            length = 0
        elif _TAG_BYTES + length > len(data):
            raise ValueError(
                f"{length:,} bytes are promised where {len(data) - _TAG_BYTES:,} remain"
            )
        else:
            yield kind, data[_TAG_BYTES : _TAG_BYTES + length]
        padding = 0 if kind == _COMPRESSED else -length % _TAG_BYTES
        data = data[_TAG_BYTES + length + padding :]


def _check_array(data: memoryview, order: str) -> None:
    if not len(data):  # an empty cell or field
        return
    parts = list(_elements(data, order))
    flags, _ = struct.unpack(order + "II", parts[0][1])
    array_class = flags & 0xFF
    container = array_class in _CONTAINER_CLASSES
    if array_class not in (_SPARSE_CLASS, _OPAQUE_CLASS):
        shape = tuple(np.frombuffer(parts[1][1], order + "i4").tolist())
        _check_shape(shape, bytes(parts[2][1]).decode("latin-1"))
    values = 1 + bool(flags & _COMPLEX_FLAG) + 2 * (array_class == _SPARSE_CLASS)
    if not container and len(parts) != 3 + values:
        raise ValueError("an array has the wrong number of parts")
    for kind, part in parts:
        if kind == _ARRAY and container:
            _check_array(part, order)
        elif kind not in _DATA_TYPES:
            raise ValueError(f"an element has the unknown type {kind}")


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if min(shape) < 0:
        raise ValueError(f"an array has the shape {shape}")
    claim = f"{ascii(name) if name else 'a field'} claims the shape {shape}"
    check_claim(math.prod(shape) * BYTES_PER_NUMBER, claim)
