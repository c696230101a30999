import gzip
import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tajax._cli import capacity
from tajax._cli.errors import InputError
from tests.cli.files import MATRIX, assert_holds, assert_refused, dense, mat, read

SPARSE_MATRIX = scipy.sparse.csc_array(np.array(MATRIX))
# As the SuiteSparse collection lays it out.
PROBLEM = {
    "Problem": {
        "title": "a title",
        "A": SPARSE_MATRIX,
        "b": [[1.0], [2.0]],
        "id": 7,
        "aux": {"b": [[8.0], [9.0]], "notes": np.array(["one", 2], object)},
    }
}


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}], ids=str)
@pytest.mark.parametrize(
    "matrix",
    [np.array(MATRIX), SPARSE_MATRIX, 1j * SPARSE_MATRIX, np.eye(2, dtype=np.uint8)],
    ids=["dense", "sparse", "complex", "bytes"],
)
def test_each_version_gives_its_matrix(file, matrix, options):
    path = file(mat({"M": matrix}, **options), "A.mat")
    assert_holds(path, dense(matrix))
    assert scipy.sparse.issparse(read(path).A) == scipy.sparse.issparse(matrix)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_problem_struct_gives_its_A_and_its_b(file, pack):
    path = file(pack(mat(PROBLEM, do_compression=True)))
    assert_holds(path, MATRIX)
    inputs = read(path)
    assert inputs.b.tolist() == [1, 2]
    assert "took Problem.A as A and Problem.b as b; skipped Problem.title" in inputs.notes[0]
    assert read(path, f"{path}:aux.b").b.tolist() == [8, 9]


@pytest.mark.parametrize(
    "content",
    [
        b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(384) + b"\x89HDF\r\n\x1a\n",
        b"\x89HDF\r\n\x1a\n" + bytes(200),
        "# Created by Octave\n# name: A\n# type: sparse matrix\n# nnz: 1\n1 1 5\n",
    ],
    ids=["version 7.3", "hdf5", "octave text"],
)
def test_a_version_that_cannot_be_read_says_how_to_save_it_again(file, content):
    assert_refused(file(content, "A.mat"), "save it again with .*'-v7'")


def test_b_does_not_stand_in_for_an_A_of_cells(file):
    content = mat({"A": np.array(MATRIX, object), "b": [[1], [2]]})
    assert_refused(file(content), "A holds text, cells or objects, not numbers")


def test_a_text_table_may_be_named_mat(file):
    assert_holds(file("   1.5000000e+00   2.0000000e+00\n", "A.mat"), [[1.5, 2]])


@pytest.mark.parametrize(
    "content",
    [mat({"A": MATRIX}), mat({"Problem": {"A": MATRIX}}), mat({"A": MATRIX}, format="4")],
    ids=["variable", "field", "version 4"],
)
def test_a_shape_larger_than_memory_is_refused_before_loading(file, monkeypatch, content):
    monkeypatch.delattr(scipy.io, "loadmat")
    vast = content.replace(struct.pack("=ii", 2, 3), struct.pack("=ii", 10**7, 10**7))
    assert_refused(file(vast, "A.mat"), "claims the shape .* too large for this machine")


def test_a_file_that_unpacks_to_more_than_memory_is_refused(file, monkeypatch):
    path = file(mat({"A": np.zeros((400, 400))}, do_compression=True))
    monkeypatch.setattr(capacity, "memory_bytes", lambda: 2**20)
    assert_refused(path, "unpack to 1,280,0.* too large")


@pytest.mark.parametrize("compressed", [False, True])
def test_a_file_cut_anywhere_is_refused(file, compressed):
    content = mat(PROBLEM, do_compression=compressed)
    for length in range(129, len(content)):
        assert_refused(file(content[:length]), "cut off")


def test_damage_to_any_byte_gives_a_matrix_or_a_refusal_and_never_a_crash(file, monkeypatch):
    monkeypatch.setattr(capacity, "memory_bytes", lambda: 2**20)
    content, refusals = mat(PROBLEM), 0
    for position in range(128, len(content)):
        for bits in (0x08, 0xFF):
            damaged = bytearray(content)
            damaged[position] ^= bits
            try:
                read(file(damaged))
            except InputError:
                refusals += 1
    assert refusals > len(content) // 2
