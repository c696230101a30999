import errno
import os

import numpy as np
import pytest
import scipy.io

from tajax._cli.errors import InputError
from tajax._cli.writing import check_output, write_solution
from tests.cli.files import assert_holds
from tests.systems import gaussian


@pytest.mark.parametrize("name", ["x.npy", "x.mtx", "x.mtx.gz", "X.NPY", "x.csv", "x.txt"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(3,), (3, 2)])
def test_numpy_and_scipy_read_back_exactly_what_was_written(tmp_path, name, dtype, shape):
    x, path = gaussian(np.random.default_rng(0), shape, dtype), tmp_path / name
    write_solution(path, x)
    if "mtx" in name:
        np.testing.assert_array_equal(scipy.io.mmread(path), x.reshape(3, -1), strict=True)
    elif name in ("x.csv", "x.txt"):
        table = np.loadtxt(path, dtype, delimiter="," if name == "x.csv" else None)
        np.testing.assert_array_equal(table, x, strict=True)
        assert_holds(path, x.reshape(3, -1))
    else:
        np.testing.assert_array_equal(np.load(path), x, strict=True)
    assert os.listdir(tmp_path) == [name]


def test_a_write_that_fails_halfway_leaves_the_older_file(tmp_path, monkeypatch):
    def fill_the_disk(file, x):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "save", fill_the_disk)
    path = tmp_path / "x.npy"
    path.write_text("older")
    with pytest.raises(InputError, match="No space left"):
        write_solution(path, np.ones(3))
    assert path.read_text() == "older"
    assert os.listdir(tmp_path) == ["x.npy"]


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link.npy").symlink_to(tmp_path / "x.npy")
    write_solution(tmp_path / "link.npy", np.ones(1))
    assert np.load(tmp_path / "x.npy") == 1


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("x.xlsx", "should end in .npy or .csv or .txt or .mtx or .mtx.gz"),
        ("missing/x.npy", "folder does not exist"),
        ("b.npy/x.npy", "cannot be written"),
        ("folder.npy", "not a regular file"),
        ("folder.npy/../b.npy", "would overwrite an input"),
    ],
)
def test_an_unusable_output_is_refused(tmp_path, name, cause):
    (tmp_path / "folder.npy").mkdir()
    (tmp_path / "b.npy").touch()
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name, [tmp_path / "b.npy"])


def test_checking_the_output_leaves_nothing_behind(tmp_path):
    check_output(tmp_path / "x.npy", [])
    assert os.listdir(tmp_path) == []
