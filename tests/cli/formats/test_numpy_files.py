import gzip
import zipfile

import numpy as np
import pytest
import scipy.sparse

from tajax._cli import capacity
from tajax._cli.errors import InputError
from tests.cli.files import (
    MATRIX,
    assert_holds,
    assert_refused,
    npy,
    npy_claiming,
    npz,
    read,
    saved,
)


def zipped(stream, **members):
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.npy", content)


def csr(**changes):
    parts = {"data": [1.0], "indices": [0], "indptr": [0, 1, 1], "shape": [2, 2]}
    return npz(format=b"csr", **parts | changes)


SPELLINGS = {
    "npy": npy(MATRIX),
    "npy by columns": npy(np.asfortranarray(MATRIX)),
    "npy big-endian float32": npy(np.array(MATRIX, ">f4")),
    "npy gzip": gzip.compress(npy(MATRIX)),
    "npz": saved(np.savez, MATRIX),
    "npz compressed": saved(np.savez_compressed, M=MATRIX),
    "npz gzip": gzip.compress(npz(M=MATRIX)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_whole_file_gives_its_matrix_and_one_cut_anywhere_is_refused(file, spelling):
    content = SPELLINGS[spelling]
    assert_holds(file(content), MATRIX)
    for length in range(len(np.lib.format.MAGIC_PREFIX), len(content)):
        assert_refused(file(content[:length]), "cut off")


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.complex64])
def test_numbers_become_double_precision(file, dtype):
    identity = np.eye(2, dtype=dtype)
    assert_holds(file(npy(identity)), identity)
    assert_holds(file(saved(scipy.sparse.save_npz, scipy.sparse.csr_array(identity))), identity)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("kind", [scipy.sparse.coo_array, scipy.sparse.coo_matrix])
def test_a_saved_sparse_matrix_stays_sparse(file, layout, kind):
    path = file(saved(scipy.sparse.save_npz, kind(np.array(MATRIX)).asformat(layout)))
    assert_holds(path, MATRIX)
    assert scipy.sparse.issparse(read(path).A)


FAULTS = {
    "absurd npy": (npy_claiming((10**9, 10**9)), "too large for this machine.* header is wrong"),
    "absurd member": (saved(zipped, A=npy_claiming((10**9, 10**9))), "too large for this"),
    "absurd sparse shape": (csr(shape=[2, 10**15]), "too large for this machine"),
    "overlong npy": (npy_claiming((1,)), "does not hold one array"),
    "negative shape": (npy_claiming((-1, 2)), "damaged"),
    "pickled npy": (npy(np.array([{}])), "holds objects, not numbers"),
    "infinite npy": (npy([[0, 1], [np.inf, 1]]), "NaN or infinity .* row 2, column 1"),
    "empty npz": (npz(), "no array of numbers"),
    "index outside": (csr(indices=[7]), "sparse matrix is damaged"),
    "pointers out of order": (csr(indptr=[0, 9, 0]), "sparse matrix is damaged"),
    "missing part": (npz(format=b"csr", data=[1.0], shape=[1, 1]), "sparse matrix is damaged"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_file_is_refused_with_its_name_and_the_cause(file, fault):
    content, cause = FAULTS[fault]
    assert_refused(file(content), cause)


NOT_NUMBERS = {
    "objects": (np.array(MATRIX, object), r"objects, not numbers. Convert it with .astype.float.$"),
    "records": (np.zeros(2, [("t", float), ("y", int)]), "records of 't, y'.*_to_unstructured$"),
    "text": (np.array(MATRIX, str), r"text, not numbers. Convert it with .astype.float.$"),
    "dates": (np.zeros(2, "datetime64[D]"), r"datetime64\[D\], not numbers"),
    "sparse": (scipy.sparse.csr_matrix(MATRIX), "one pickled object.* save_npz if it is sparse"),
}


@pytest.mark.parametrize("kind", NOT_NUMBERS)
def test_an_array_that_is_not_of_numbers_is_refused_with_what_it_holds(file, kind):
    array, cause = NOT_NUMBERS[kind]
    assert_refused(file(npy(array)), f"the array holds {cause}")
    assert_refused(file(npz(X=array)), f"X holds {cause}")
    assert_refused(file(npz(X=array, b=[[1], [2]])), f"X holds {cause}")
    assert_refused(file(npz(A=array, weights=MATRIX)), f"A holds {cause}")
    assert_refused(file(npz(A=MATRIX, b=array)), f"b holds {cause}")
    with pytest.raises(InputError, match=f"y holds {cause}"):
        read(f"{file(npz(X=MATRIX, y=array))}:y")


def test_nothing_is_unpickled(file, tmp_path):
    class Trace:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    pickled = np.array([Trace()])
    assert read(file(npz(M=MATRIX, extra=pickled))).notes[0].endswith("skipped extra")
    assert_refused(file(csr(data=pickled)), "damaged")
    assert not (tmp_path / "unpickled").exists()


def test_an_archive_larger_than_memory_is_refused_with_no_member_opened(file, monkeypatch):
    path = file(saved(np.savez_compressed, A=np.zeros((400, 400))))
    monkeypatch.setattr(capacity, "memory_bytes", lambda: 2**20)
    monkeypatch.delattr(zipfile.ZipFile, "open")
    assert_refused(path, "unpacks to 1,280,128 bytes: that is too large")
