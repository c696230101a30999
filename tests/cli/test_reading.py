import numpy as np
import pytest

from tajax._cli.errors import InputError
from tests.cli.files import (
    BANNER,
    CLEAN,
    MATRIX,
    SPARSE,
    assert_holds,
    mat,
    npy,
    npy_claiming,
    npz,
    read,
)

CONTAINERS = pytest.mark.parametrize(
    "save", [npz, lambda **arrays: mat(arrays)], ids=["npz", "mat"]
)


@CONTAINERS
@pytest.mark.parametrize("name", ["A", "M"])
def test_the_b_beside_A_is_used_unless_another_is_given(file, save, name):
    path = file(save(b=[1, 2], **{name: MATRIX}))
    assert_holds(path, MATRIX)
    assert read(path)[1:3] == (pytest.approx([1, 2]), True)
    assert read(path, path).b.tolist() == [1, 2]
    other = read(path, file("3\n4\n", "b"))
    assert other.b.tolist() == [3, 4]
    assert other.notes == [f"{path}: took {name} as A; skipped b"]


@CONTAINERS
def test_one_of_several_arrays_has_to_be_named(file, save):
    path = file(save(X=MATRIX, y=[[1], [2]]))
    with pytest.raises(
        InputError, match=r"could be A: X \(2, 3\), y \(2, 1\). Name one, .*input:X"
    ):
        read(path)
    with pytest.raises(InputError, match=r"no array of numbers is named Z. The file has X"):
        read(f"{path}:Z")
    inputs = read(f"{path}:X", f"{path}:y")
    assert (inputs.A.tolist(), inputs.b.tolist()) == (MATRIX, [1, 2])


def test_a_colon_picks_an_array_only_where_it_is_no_part_of_a_name(file):
    path = file(CLEAN, "run")
    assert_holds(file("7\n", "run:1"), [[7]])
    with pytest.raises(InputError, match="drop :2"):
        read(f"{path}:2")


@pytest.mark.parametrize(
    "b",
    [
        BANNER + "array real general\n2 1\n0\n7\n",
        BANNER + "array real general\n1 2\n0\n7\n",
        SPARSE + "2 1 1\n2 1 7\n",
        SPARSE + "1 2 1\n1 2 7\n",
        npy([0, 7]),
        npy([[0, 7]]),
    ],
    ids=["column", "row", "sparse column", "sparse row", "npy vector", "npy row"],
)
def test_b_may_be_a_row_a_column_or_sparse(file, b):
    b = read(file(CLEAN, "A"), file(b, "b")).b
    np.testing.assert_array_equal(b, np.array([0.0, 7.0]), strict=True)


@pytest.mark.parametrize(
    ("A", "b", "cause"),
    [
        (CLEAN, npy([1, 2, 3]), r"b has the shape \(3,\), but A has 2 rows"),
        (CLEAN, "one\n2\n3\n4\n", r"but A has 2 rows.* skipped a title or header \(line 1\)"),
        (CLEAN, npy(1), r"b has the shape \(\)"),
        (CLEAN, npy(np.ones((2, 1, 1))), r"b has the shape \(2, 1, 1\)"),
        (npy([1, 2]), npy([1, 2]), "A should be a matrix"),
        (SPARSE + "1000000 1 0\n", SPARSE + "1000000 1000000 0\n", "too large"),
        (npy_claiming((0, 10**15))[:-16], npy([]), "too large"),
    ],
    ids=["long b", "long table", "scalar b", "3-D b", "vector A", "vast sparse b", "vast empty A"],
)
def test_shapes_that_make_no_system_are_refused(file, A, b, cause):
    with pytest.raises(InputError, match=cause):
        read(file(A, "A"), file(b, "b"))
