import gzip
import io
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tajax._cli.errors import InputError
from tajax._cli.reading import read_array, read_system

BANNER = "%%MatrixMarket matrix "
SPARSE = BANNER + "coordinate real general\n"
CLEAN = SPARSE + "% a comment\n2 3 3\n1 1 1.5\n2 1 -2.5e-1\n2 3 400\n"
MATRIX = [[1.5, 0, 0], [-0.25, 0, 400]]


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def npy_claiming(shape):
    stream = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue() + bytes(16)


@pytest.fixture
def file(tmp_path):
    def write(content, name="input"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate pattern general\n2 2 2\n1 2\n2 2", [[0, 1], [0, 1]]),
        ("coordinate integer general\n1 2 1\n1 2 -7", [[0, -7]]),
        ("coordinate complex general\n1 2 1\n1 1 1 -2", [[1 - 2j, 0]]),
        ("coordinate real general\n1 1 2\n1 1 1\n1 1 2", [[3]]),
        ("coordinate real general\n1 2 0", [[0, 0]]),
        ("coordinate real symmetric\n2 2 2\n1 1 1\n2 1 3", [[1, 3], [3, 0]]),
        ("coordinate real symmetric\n2 2 2\n1 1 1\n1 2 3", [[1, 3], [3, 0]]),
        ("coordinate pattern symmetric\n2 2 1\n2 1", [[0, 1], [1, 0]]),
        ("coordinate real skew-symmetric\n2 2 1\n2 1 3", [[0, -3], [3, 0]]),
        ("coordinate complex symmetric\n2 2 1\n2 1 1 2", [[0, 1 + 2j], [1 + 2j, 0]]),
        ("coordinate complex hermitian\n2 2 2\n1 1 5 0\n2 1 1 2", [[5, 1 - 2j], [1 + 2j, 0]]),
        ("array real general\n2 3\n1\n2\n3\n4\n5\n6", [[1, 3, 5], [2, 4, 6]]),
        ("array integer symmetric\n3 3\n1\n2\n3\n4\n5\n6", [[1, 2, 3], [2, 4, 5], [3, 5, 6]]),
        ("array real skew-symmetric\n3 3\n1\n2\n3", [[0, -1, -2], [1, 0, -3], [2, 3, 0]]),
        ("array complex hermitian\n2 2\n1 0\n2 3\n4 0", [[1, 2 - 3j], [2 + 3j, 4]]),
        ("array real general\n0 2", np.zeros((0, 2))),
    ],
)
def test_each_kind_of_matrix_market_file_gives_its_matrix(file, text, expected):
    matrix = read_array(file(BANNER + text + "\n"))
    assert scipy.sparse.issparse(matrix) == text.startswith("coordinate")
    dtype = complex if "complex" in text else float
    np.testing.assert_array_equal(dense(matrix), np.array(expected, dtype), strict=True)


SPELLINGS = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "latin-1 comment": CLEAN.replace("comment", "café").encode("latin-1"),
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n\n"),
    "tabs and padding": CLEAN.replace(" ", " \t").replace("\n", " \n  "),
    "comments among entries": CLEAN.replace("1.5\n", "1.5 % one\n% two\n"),
    "fortran": CLEAN.replace("400", "+4.0D+02"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip with a byte-order mark": gzip.compress(CLEAN.encode("utf-8-sig")),
    "npy": npy(MATRIX),
    "npy by columns": npy(np.asfortranarray(MATRIX)),
    "npy big-endian float32": npy(np.array(MATRIX, ">f4")),
    "npy gzip": gzip.compress(npy(MATRIX)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_way_a_file_was_saved_does_not_change_its_matrix(file, capsys, spelling):
    matrix = read_array(file(SPELLINGS[spelling]))
    np.testing.assert_array_equal(dense(matrix), np.array(MATRIX), strict=True)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("stored", "read"), [(bool, float), (np.uint8, float), (np.complex64, complex)]
)
def test_npy_numbers_become_double_precision(file, stored, read):
    array = read_array(file(npy(np.eye(2, dtype=stored))))
    np.testing.assert_array_equal(array, np.eye(2, dtype=read), strict=True)


def test_every_public_matrix_reads_as_scipy_reads_it(data):
    paths = sorted((data / "matrices").glob("*.mtx.gz"))
    assert paths
    for path in paths:
        expected = scipy.sparse.csr_array(scipy.io.mmread(path, spmatrix=False))
        assert (scipy.sparse.csr_array(read_array(path)) != expected).nnz == 0, path.name


FAULTS = {
    "empty": ("", "the file is empty"),
    "csv": ("1,2\n3,4\n", "should start with %%MatrixMarket, but starts with '1,2'"),
    "short banner": (BANNER + "array real\n1 1\n1\n", "first line should be like"),
    "unknown field": (BANNER + "array rael general\n", "'rael' in place of real or"),
    "dense pattern": (BANNER + "array pattern general\n1 1\n", "a pattern needs coordinates"),
    "no count": (SPARSE + "2 2\n", "line 2 should count the rows, columns and entries"),
    "negative size": (SPARSE + "-2 2 0\n", "line 2 should count"),
    "decimal comma": (SPARSE + "1 1 1\n\n1 1 1,5\n", "line 4 .* '1 1 1,5'.* a point for decimals"),
    "complex called real": (SPARSE + "1 1 1\n1 1 1 2\n", "a row, a column and one number"),
    "rows on lines": (BANNER + "array real general\n2 2\n1 2\n3 4\n", "line 3 should hold one"),
    "counted from 0": (SPARSE + "2 2 1\n0 1 1\n", "row 0, column 1, but rows count from 1 to 2"),
    "outside": (SPARSE + "3 2 2\n1 1 1\n1 3 1\n", "entry 2 is at row 1, column 3"),
    "fractional index": (SPARSE + "2 2 1\n1.5 1 1\n", "row 1.5"),
    "too many": (SPARSE + "2 2 1\n1 1 1\n2 2 1\n", "promises 1 entries, but the file has 2"),
    "nan": (SPARSE + "2 2 2\n1 1 nan\n2 2 1\n", "NaN or infinity in 1 of its 2"),
    "oblong symmetric": (BANNER + "array real symmetric\n2 3\n", "is square"),
    "both triangles": (BANNER + "coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both tri"),
    "skew diagonal": (BANNER + "coordinate real skew-symmetric\n1 1 1\n1 1 1\n", "not zero"),
    "complex diagonal": (BANNER + "array complex hermitian\n1 1\n1 1\n", "not real"),
    "cut triangle": (BANNER + "array real symmetric\n2 2\n1\n2\n", "cut off"),
    "cut exponent": (SPARSE + "1 1 1\n1 1 1.5e", "cut off"),
    "absurd size": (SPARSE + f"{10**15} {10**15} 1\n1 1 1\n", "too large for this machine"),
    "absurd digits": (SPARSE + f"{10**400} 1 1\n1 1 1\n", "line 2 should count"),
    "absurd count": (SPARSE + f"2 2 {10**15}\n1 1 1\n", "promises 1,000,000,000,000,000 entries"),
    "absurd array": (BANNER + "array real symmetric\n1000000 1000000\n1\n", "header is wrong"),
    "absurd npy": (npy_claiming((10**9, 10**9)), "header is wrong"),
    "overlong npy": (npy_claiming((1,)), "does not hold one array"),
    "pickled npy": (npy(np.array([{}])), "holds object, not numbers"),
    "infinite npy": (npy([np.inf, 1]), "NaN or infinity"),
    "bad checksum": (gzip.compress(CLEAN.encode())[:-8] + bytes(8), "damaged"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_file_is_refused_with_its_name_and_the_cause(file, fault):
    content, cause = FAULTS[fault]
    path = file(content)
    with pytest.raises(InputError, match=cause) as refusal:
        read_array(path)
    assert str(refusal.value).startswith(f"{path}: ")


def test_a_fault_deep_in_a_long_file_has_the_right_line_number(file):
    text = BANNER + "array real general\n60001 1\n" + "0.123456789012345678\n" * 60_000 + "x\n"
    with pytest.raises(InputError, match="line 60003 "):
        read_array(file(text))


def test_an_archive_is_called_an_archive(file, tmp_path):
    np.savez(tmp_path / "A.npz", A=MATRIX)
    with tarfile.open(tmp_path / "A.tar.gz", "w:gz") as archive:
        archive.add(file(CLEAN))
    for name in ("A.npz", "A.tar.gz"):
        with pytest.raises(InputError, match="Unpack it"):
            read_array(tmp_path / name)


@pytest.mark.parametrize("spelling", ["gzip", "npy", "npy gzip"])
def test_a_binary_file_cut_anywhere_is_refused(file, spelling):
    content = SPELLINGS[spelling]
    for length in range(len(np.lib.format.MAGIC_PREFIX), len(content)):
        with pytest.raises(InputError, match="cut off"):
            read_array(file(content[:length]))


def test_a_text_file_cut_anywhere_is_refused_or_inside_its_last_number_warned_of(file, capsys):
    last_number = CLEAN.rindex("400")
    for length in range(last_number + 1):
        with pytest.raises(InputError):
            read_array(file(CLEAN[:length]))
    for length, value in enumerate([4, 40, 400], start=last_number + 1):
        assert dense(read_array(file(CLEAN[:length])))[1, 2] == value
        assert "cut off" in capsys.readouterr().err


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
    _, b = read_system(file(CLEAN, "A"), file(b, "b"))
    np.testing.assert_array_equal(b, np.array([0.0, 7.0]), strict=True)


@pytest.mark.parametrize(
    ("A", "b", "cause"),
    [
        (CLEAN, npy([1, 2, 3]), r"b has the shape \(3,\), but A has 2 rows"),
        (CLEAN, npy(1), r"b has the shape \(\)"),
        (CLEAN, npy(np.ones((2, 1, 1))), r"b has the shape \(2, 1, 1\)"),
        (npy([1, 2]), npy([1, 2]), "A should be a matrix"),
        (SPARSE + "1000000 1 0\n", SPARSE + "1000000 1000000 0\n", "too large"),
        (npy_claiming((0, 10**15))[:-16], npy([]), "too large"),
    ],
    ids=["long b", "scalar b", "3-D b", "vector A", "vast sparse b", "vast empty A"],
)
def test_shapes_that_make_no_system_are_refused(file, A, b, cause):
    with pytest.raises(InputError, match=cause):
        read_system(file(A, "A"), file(b, "b"))
