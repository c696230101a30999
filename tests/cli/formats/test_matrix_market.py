import gzip
import itertools

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tajax._cli.errors import InputError
from tajax._cli.formats import matrix_market
from tajax._cli.formats.plain_entries import read_plain_entries
from tests.cli.files import (
    BANNER,
    CLEAN,
    MATRIX,
    SPARSE,
    assert_holds,
    assert_refused,
    dense,
    read,
    saved,
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate pattern general\n2 2 2\n1 2\n2 2", [[0, 1], [0, 1]]),
        ("coordinate integer general\n1 2 1\n1 2 -7", [[0, -7]]),
        ("coordinate unsigned-integer general\n1 2 1\n1 2 7", [[0, 7]]),
        ("array real general\n1 2\n0.1234-100\n-.5+101", [[0.1234e-100, -0.5e101]]),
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
@pytest.mark.parametrize("end", ["\n", " % so that the line is not plain\n"])
def test_each_kind_of_matrix_market_file_gives_its_matrix(file, text, expected, end):
    matrix = read(file(BANNER + text + end)).A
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
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_way_a_file_was_saved_does_not_change_its_matrix(file, capsys, spelling):
    assert_holds(file(SPELLINGS[spelling]), MATRIX)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("dtype", [float, complex, np.int64, np.uint64])
def test_what_scipy_writes_is_read_the_quick_way(file, monkeypatch, sparse, dtype):
    monkeypatch.delattr(matrix_market, "_read_carefully")
    monkeypatch.setattr(matrix_market, "_BATCH_CHARACTERS", 100)
    matrix = np.random.default_rng(0).lognormal(0, 8, (30, 20)).astype(dtype)
    content = saved(scipy.io.mmwrite, scipy.sparse.coo_array(matrix) if sparse else matrix)
    assert_holds(file(content.replace(b"\n", b" \r\n")), matrix)


def test_the_quick_way_accepts_no_short_line_that_python_reads_otherwise():
    accepted = 0
    for length in range(1, 6):
        for characters in itertools.product("1.e- ", repeat=length):
            line = "1 1" + "".join(characters)
            matrix = read_plain_entries(SPARSE + "1 1 1\n", [line], indices=2, values=1)
            if matrix is not None:
                row, column, value = line.split()
                assert (row, column, float(value)) == ("1", "1", matrix.data[0])
                accepted += 1
    assert accepted > 30


def test_every_public_matrix_reads_as_scipy_reads_it(data):
    paths = sorted((data / "matrices").glob("*.mtx.gz"))
    assert paths
    for path in paths:
        expected = scipy.sparse.csr_array(scipy.io.mmread(path, spmatrix=False))
        assert (scipy.sparse.csr_array(read(path).A) != expected).nnz == 0, path.name


FAULTS = {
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
    "surplus after the last": (SPARSE + "1 1 1\n1 1 1\nx\n", "line 4 should hold"),
    "entry over two lines": (SPARSE + "2 2 2\n1 1\n1 2 2 1\n", "line 3 should hold"),
    "difference": (SPARSE + "1 1 1\n1 1 1-2\n", "line 3 should hold"),
    "bad checksum": (gzip.compress(CLEAN.encode())[:-8] + bytes(8), "damaged"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_file_is_refused_with_its_name_and_the_cause(file, fault):
    content, cause = FAULTS[fault]
    assert_refused(file(content), cause)


BANNERLESS = {
    "real": "2 3 2\n1 1 1.5\n2 3 400\n",
    "integer": "3 3 3\n1 1 1\n2 2 5\n3 3 -7\n",
    "pattern": "2 2 2\n1 2\n2 2\n",
    "complex": "1 2 1\n1 1 1 -2\n",
    "array": "2 2\n1\n2\n3\n4\n",
    "symmetric array": "2 2\n1\n2\n3\n",
    "complex array": "2 2\n1.5 0\n2 3\n4 0\n5 1\n",
}


@pytest.mark.parametrize("kind", BANNERLESS)
@pytest.mark.parametrize("above", ["", "%\n% 3 comments\n\n"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_that_lost_its_banner_is_refused_whatever_its_name(file, kind, above, pack):
    content = pack((above + BANNERLESS[kind]).encode())
    assert_refused(file(content), "banner seems lost.* '%%MatrixMarket matrix")


@pytest.mark.parametrize("name", ["A.mtx", "A.MTX.gz"])
@pytest.mark.parametrize(
    "table", [[[1, 2], [3, 4], [5, 6]], [[3, 2, 2], [1, 1, 5], [2, 2, 1]], [[2, 2, 9], [1, 1, 1]]]
)
def test_a_table_that_may_fit_by_chance_is_refused_only_by_the_name_mtx(file, table, name):
    text = saved(np.savetxt, table, fmt="%d").decode()
    assert_holds(file(text), table)
    assert_refused(file(text, name), f"banner seems lost.* write {table[0][0]}.0")
    assert_holds(file(text.replace(" ", ".0 ", 1), name), table)


def test_a_table_that_cannot_be_entries_may_be_named_mtx(file):
    assert_holds(file("1 2 3\n4 5 6\n", "A.mtx"), [[1, 2, 3], [4, 5, 6]])


def test_the_rest_of_a_banner_is_not_taken_for_a_title(file):
    assert_refused(file(CLEAN.removeprefix("%%MatrixMarket")), "should start with %%MatrixMarket")


def test_a_fault_deep_in_a_long_file_has_the_right_line_number(file):
    text = BANNER + "array real general\n60001 1\n" + "0.123456789012345678\n" * 60_000 + "x\n"
    with pytest.raises(InputError, match="line 60003 "):
        read(file(text))


def test_a_gzipped_file_cut_anywhere_is_refused(file):
    content = SPELLINGS["gzip"]
    for length in range(2, len(content)):
        with pytest.raises(InputError, match="cut off"):
            read(file(content[:length]))


def test_a_text_file_cut_anywhere_is_refused_or_inside_its_last_number_warned_of(file, capsys):
    last_number = CLEAN.rindex("400")
    for length in range(last_number + 1):
        with pytest.raises(InputError):
            read(file(CLEAN[:length]))
    for length, value in enumerate([4, 40, 400], start=last_number + 1):
        assert dense(read(file(CLEAN[:length])).A)[1, 2] == value
        assert "cut off" in capsys.readouterr().err
