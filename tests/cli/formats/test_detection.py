import gzip
import os
import tarfile
import zipfile

import pytest

from tajax._cli import capacity
from tests.cli.files import CLEAN, MATRIX, assert_holds, assert_refused, mat, npy, npz


def test_an_archive_of_files_is_called_an_archive(file, tmp_path):
    with tarfile.open(tmp_path / "A.tar.gz", "w:gz") as archive:
        archive.add(file(CLEAN))
    with zipfile.ZipFile(tmp_path / "A.zip", "w") as archive:
        archive.writestr("A.mtx", CLEAN)
    for name in ("A.zip", "A.tar.gz"):
        assert_refused(tmp_path / name, "Unpack it")


def test_a_workbook_is_to_be_saved_as_csv(file, tmp_path):
    with zipfile.ZipFile(tmp_path / "A.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    for path in (tmp_path / "A.xlsx", file(b"\xd0\xcf\x11\xe0" + bytes(20))):
        assert_refused(path, "Save the sheet as CSV")


def test_other_binary_content_is_told_which_formats_are_read(file):
    assert_refused(file(b"\x89PNG\r\n\x1a\n\0\0\0\r"), "not a text table, nor a Matrix Market")


@pytest.mark.parametrize("above", ["```\n", "My matrix\n"])
def test_matrix_market_entries_are_never_taken_for_a_table(file, above):
    assert_refused(file(above + CLEAN), "should start with %%MatrixMarket")


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="pipes have no path on this system")
@pytest.mark.parametrize(
    "content",
    [CLEAN.encode(), b"1.5 0 0\n-.25 0 400\n", npy(MATRIX), npz(A=MATRIX), mat({"A": MATRIX})],
    ids=["mtx", "table", "npy", "npz", "mat"],
)
def test_every_format_comes_through_a_pipe(content):
    reader, writer = os.pipe()
    os.write(writer, content)
    os.close(writer)
    try:
        assert_holds(f"/dev/fd/{reader}", MATRIX)
    finally:
        os.close(reader)


def test_gzip_is_not_unpacked_past_the_size_of_memory(file, monkeypatch):
    monkeypatch.setattr(capacity, "memory_bytes", lambda: 2**20)
    assert_refused(file(gzip.compress(b"1 2\n" * 2**19)), "too large for this machine")
