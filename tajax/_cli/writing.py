"""Writing x, whole or not at all."""

import gzip
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tajax._cli.errors import InputError

_SUFFIXES = (".npy", ".csv", ".txt", ".mtx", ".mtx.gz")
_SEPARATORS = {".csv": ",", ".txt": " "}


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    """Raise now if x could not be written to `path` after the solve."""
    if not path.name.lower().endswith(_SUFFIXES):
        raise InputError(f"{path}: the output's name should end in {' or '.join(_SUFFIXES)}")
    with _draft_of(path) as draft:
        if path.exists():
            if not path.is_file():
                raise InputError(f"{path}: the output exists, and is not a regular file")
            if not os.access(path, os.W_OK):
                raise InputError(f"{path}: the output exists, and is read-only")
            if any(source.exists() and path.samefile(source) for source in inputs):
                raise InputError(f"{path}: the output would overwrite an input")
        draft.touch(exist_ok=False)


def write_solution(path: Path, x: np.ndarray) -> None:
    """Write x in the format that `path` names. An older file stays until the new one is whole."""
    name, columns = path.name.lower(), x[:, None] if x.ndim == 1 else x
    with _draft_of(path) as draft:
        with (gzip.open if name.endswith(".gz") else open)(draft, "xb") as file:
            if name.endswith(".npy"):
                np.save(file, x)
            elif name.endswith(tuple(_SEPARATORS)):
                _write_table(file, columns, _SEPARATORS[name[name.rindex(".") :]])
            else:
                _write_matrix_market(file, columns)
        draft.replace(os.path.realpath(path))


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    """A passing name in the same folder, since only there is a rename atomic."""
    draft = Path(os.path.realpath(path)).with_name(f".tajax-{uuid.uuid4().hex}")
    try:
        try:
            yield draft
        finally:
            draft.unlink(missing_ok=True)
    except FileNotFoundError:
        raise InputError(f"{path}: cannot be written: its folder does not exist") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def _write_table(file: Any, x: np.ndarray, separator: str) -> None:
    """Python's `repr` is the shortest text that gives a number back exactly."""
    for row in x:
        cells = (repr(value).strip("()") for value in row.tolist())
        file.write(f"{separator.join(cells)}\n".encode())


def _write_matrix_market(file: Any, x: np.ndarray) -> None:
    field = "complex" if np.iscomplexobj(x) else "real"
    file.write(f"%%MatrixMarket matrix array {field} general\n{x.shape[0]} {x.shape[1]}\n".encode())
    values = x.ravel(order="F")
    parts = [values.real, values.imag] if field == "complex" else [values]
    _write_table(file, np.column_stack(parts), " ")
