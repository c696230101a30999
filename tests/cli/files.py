"""Making the content of files, and reading them as the command does."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tajax._cli.errors import InputError
from tajax._cli.reading import Source, read_system

BANNER = "%%MatrixMarket matrix "
SPARSE = BANNER + "coordinate real general\n"
CLEAN = SPARSE + "% a comment\n2 3 3\n1 1 1.5\n2 1 -2.5e-1\n2 3 400\n"
MATRIX = [[1.5, 0, 0], [-0.25, 0, 400]]


def read(A, b=None, decimal=None):
    return read_system(Source.parse(str(A)), b and Source.parse(str(b)), decimal)


def assert_holds(path, expected):
    """The file gives just these numbers, in double precision."""
    expected = np.asarray(expected, complex if np.iscomplexobj(expected) else float)
    np.testing.assert_array_equal(dense(read(path).A), expected, strict=True)


def assert_refused(path, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(path)
    assert str(refusal.value).startswith(f"{path}: ")


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def saved(save, *arguments, **options):
    stream = io.BytesIO()
    save(stream, *arguments, **options)
    return stream.getvalue()


def npy(array):
    return saved(np.save, array)


def npz(**arrays):
    return saved(np.savez, **arrays)


def mat(variables, **options):
    return saved(scipy.io.savemat, variables, **options)


def npy_claiming(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header) + bytes(16)
