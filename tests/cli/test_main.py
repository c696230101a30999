import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import tajax
from tajax._cli.main import main
from tests.systems import reference, relative_error

# The line through (0, 1), (1, 2), (2, 2): x = (7/6, 1/2), with a residual of norm 1/√6.
A = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
b = np.array([1.0, 2.0, 2.0])
FIT = [7 / 6, 1 / 2]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", A)
    np.save("b.npy", b)


@pytest.fixture
def succeed(capsys):
    """Run a command that must work, and return its x and its report, by label."""

    def run(*arguments):
        status = main([*map(str, arguments), "--output", "x.npy"])
        output, errors = capsys.readouterr()
        assert (status, errors) == (0, "")
        assert output.isascii()
        return np.load("x.npy"), dict(line.split(maxsplit=1) for line in output.splitlines())

    return run


@pytest.fixture
def fail(capsys):
    """Run a command that must fail in one line, and return its exit status and that line."""

    def run(*arguments):
        status = main(arguments)
        output, errors = capsys.readouterr()
        assert output == ""
        assert re.fullmatch(r"tajax: .+\n", errors)
        return status, errors

    return run


def intercept_solve(monkeypatch, exception):
    """Make `solve` raise, and return the list that its arguments are added to."""
    calls = []

    def solve(*arguments, **options):
        calls.append((arguments, options))
        raise exception

    monkeypatch.setattr(tajax, "solve", solve)
    return calls


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("name", ["illc1033", "Maragal_3"])
def test_public_problems_meet_the_accuracy_rule(data, succeed, name):
    paths = [data / "matrices" / f"{name}{part}.mtx.gz" for part in ("", "_b")]
    x, report = succeed(*paths)
    matrix, column = (scipy.io.mmread(path, spmatrix=False) for path in paths)
    expected, allowed = reference(matrix.toarray(), column.ravel())
    assert relative_error(x, expected) < allowed
    assert report["status"].startswith("LEAST_SQUARES")


def test_the_report_states_the_facts_of_an_unsolvable_system(succeed):
    x, report = succeed("A.mtx", "b.npy")
    np.testing.assert_allclose(x, FIT, rtol=1e-13)
    assert report["A"] == "3 x 2, real, dense"
    assert report["status"].startswith("LEAST_SQUARES")
    assert report["residual"] == "|Ax - b| = 0.408248, which is 0.14 of |b|"
    assert report["norm"] == f"|x| = {np.linalg.norm(FIT):.6g}"
    assert float(report["certificate"].split("no exact solution of norm below")[1]) > 1e10
    assert (report["x[0]"], report["x[1]"]) == ("1.1666667", "0.5")
    assert report["rank"] == "2"
    condition = np.linalg.cond(A / np.linalg.norm(A, axis=0))
    assert condition / 10 <= float(report["condition"].removeprefix("about ")) <= condition * 10
    assert int(report["steps"]) > 0
    assert float(report["time"].split()[0]) >= 0


def test_a_spreadsheet_gives_the_same_x_and_the_report_says_how_it_was_read(succeed):
    Path("größe.csv").write_text("one;t\n1;0\n1;1,0\n1;2\n", encoding="utf-8-sig")
    Path("b.csv").write_text("y\n1,0\n2,0\n2,0\n")
    x, report = succeed("größe.csv", "b.csv")
    np.testing.assert_allclose(x, FIT, rtol=1e-13)
    assert report["read"] == "b.csv: read commas as decimal marks"


def test_the_b_inside_a_file_is_used(succeed):
    np.savez("system.npz", A=A, b=b)
    x, report = succeed("system.npz")
    np.testing.assert_allclose(x, FIT, rtol=1e-13)
    assert report["b"] == "length 3, real"


def test_the_version_needs_no_file(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert (stop.value.code, capsys.readouterr().out) == (0, f"tajax {tajax.__version__}\n")


@pytest.mark.thorough
def test_a_bound_that_binds_moves_the_fit(succeed):
    # With the slope held at 1/4, the best intercept is the mean of b - t/4.
    Path("upper.csv").write_text("limit\ninf\n0.25\n")
    x, report = succeed("A.mtx", "b.npy", "--lower", "-1e-3", "--upper", "upper.csv")
    np.testing.assert_allclose(x, [17 / 12, 1 / 4], rtol=1e-12)
    assert report["status"].startswith("ON_BOUNDARY: x is the best within the bounds")
    assert report["read"] == "upper.csv: skipped a title or header (line 1)"


@pytest.mark.parametrize(
    ("command", "lower", "upper"),
    [
        ("--lower 0", [0, 0], [np.inf, np.inf]),
        ("--lower -inf --upper -2.5e-1", [-np.inf, -np.inf], [-0.25, -0.25]),
        ("--lower box.npz --upper box.npz", [-np.inf, 1], [2, 3]),
        ("--upper box.npz:other", [-np.inf, -np.inf], [4, 5]),
    ],
)
def test_a_bound_is_a_number_or_a_file(monkeypatch, command, lower, upper):
    calls = intercept_solve(monkeypatch, KeyboardInterrupt)
    np.savez("box.npz", lower=[-np.inf, 1], upper=[2, 3], other=[[4, 5]])
    main(["A.mtx", *command.split()])
    np.testing.assert_array_equal(calls[0][1]["bounds"], [lower, upper])


def test_bounds_refuse_nan_and_complex_numbers(fail):
    np.save("nan.npy", [0, np.nan])
    np.save("complex.npy", 1j * b)
    assert "nan.npy: NaN in 1 of its 2 values" in fail("A.mtx", "--lower", "nan.npy")[1]
    assert "need real numbers" in fail("A.mtx", "complex.npy", "--lower", "0")[1]


def test_without_a_file_b_is_all_ones(succeed):
    x, report = succeed("A.mtx")
    np.testing.assert_allclose(x, [1, 0], atol=1e-14)
    assert report["b"].startswith("all ones")
    assert report["status"].startswith("SOLVED")
    assert "certificate" not in report


def test_each_column_of_a_complex_b_is_solved_with_the_ridge(succeed):
    columns = np.column_stack([1j * b, np.ones(3)])
    np.save("b.npy", columns)
    x, report = succeed("A.mtx", "--ridge", "2", "b.npy", "--method", "conjugate")
    np.testing.assert_allclose(x, np.linalg.solve(A.T @ A + 2 * np.eye(2), A.T @ columns), 1e-13)
    assert report["status"].endswith(
        "for 2 of 2 right-hand sides: x minimises |Ax - b|^2 + 2 |x|^2"
    )


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("triangle", tajax.Triangle),
        ("conjugate", tajax.ConjugateTriangle),
        ("rounded", tajax.RoundedTriangle),
    ],
)
def test_options_and_a_sparse_matrix_reach_the_solver_as_given(monkeypatch, name, method):
    calls = intercept_solve(monkeypatch, KeyboardInterrupt)
    scipy.io.mmwrite("A.mtx", scipy.sparse.coo_array(A))
    main(f"A.mtx --method {name} --rtol 1e-3 --atol 0.5 --max-steps 1e4 --radius 3".split())
    [((matrix, _), options)] = calls
    assert scipy.sparse.issparse(matrix)
    assert type(options["method"]) is method
    assert [options[key] for key in ("rtol", "atol", "max_steps", "radius")] == [1e-3, 0.5, 1e4, 3]


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal):
    calls = intercept_solve(monkeypatch, KeyboardInterrupt)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    main(["A.mtx"])
    assert calls[0][1]["progress"] is terminal


def test_a_failed_solve_gives_one_line_and_leaves_the_output_alone(fail):
    Path("x.npy").write_text("older")
    np.save("A.npy", 1e-200 * A)
    np.save("b.npy", 1e200 * b)  # x is about 1e400
    status, line = fail("A.npy", "b.npy", "-o", "x.npy")
    assert status == 1
    assert re.search(r"NONFINITE .* Scale A or b. x.npy was not written", line)
    assert Path("x.npy").read_text() == "older"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("missing.mtx", "missing.mtx: cannot be read"),
        ("A.mtx .", ".: cannot be read"),
        ("b.npy A.mtx", "A should be a matrix"),
        ("A.mtx -o missing/x.npy", "folder does not exist"),
        ("A.mtx b.npy -o b.npy", "overwrite an input"),
        ("A.mtx:A -o A.mtx", "overwrite an input"),
        ("A.mtx --lower 2 --upper 1", "no number lies between --lower 2 and --upper 1"),
        ("A.mtx --lower inf", "no number lies between"),
        ("A.mtx --lower nan", "should be a number or a file"),
        ("A.mtx --upper b.npy", "--upper has the shape (3,), but x has 2 entries"),
        ("A.mtx --upper b.npy -o b.npy", "overwrite an input"),
        ("A.mtx --lower 0 --radius 1", "--radius does not go with"),
        ("A.mtx --rtol -1", "--rtol: '-1' should be a finite number"),
        ("A.mtx --ridge nan", "--ridge: 'nan' should be a finite number"),
        ("A.mtx --atol small", "--atol: 'small' should be a finite number"),
        ("A.mtx --max-steps 1.5", "whole number"),
        ("A.mtx --method svd", "conjugate"),
        ("--rtol 0", "options need a matrix file"),
    ],
)
def test_unusable_input_gives_one_line_before_any_solve(monkeypatch, fail, command, cause):
    intercept_solve(monkeypatch, AssertionError("the solve began"))
    status, line = fail(*command.split())
    assert status == 2
    assert cause in line


@pytest.mark.parametrize(
    ("exception", "expected"),
    [
        (KeyboardInterrupt, (130, "tajax: interrupted\n")),
        (MemoryError, (1, "tajax: out of memory\n")),
    ],
)
def test_an_aborted_solve_gives_one_line(monkeypatch, fail, exception, expected):
    intercept_solve(monkeypatch, exception)
    assert fail("A.mtx") == expected


@pytest.mark.parametrize(("backend", "device"), [("tpu", "cpu"), ("gpu", None), ("cpu", None)])
@pytest.mark.parametrize("command", [["A.mtx"], []], ids=["files", "demonstration"])
def test_the_cpu_stands_in_for_a_tpu_and_for_nothing_else(monkeypatch, backend, device, command):
    devices = []

    def solve(*arguments, **options):
        devices.append(jax.config.jax_default_device)
        raise MemoryError

    monkeypatch.setattr(tajax, "solve", solve)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    main(command)
    assert (devices, jax.config.jax_default_device) == ([device], None)


@pytest.mark.thorough
def test_the_command_runs_where_the_environment_allows_only_a_tpu():
    environment = {"PYTHONPATH": str(Path(tajax.__file__).parents[1]), "JAX_PLATFORMS": "tpu"}
    command = [sys.executable, "-m", "tajax", "A.mtx", "b.npy", "--output", "x.npy"]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    np.testing.assert_allclose(np.load("x.npy"), FIT, rtol=1e-13)


def test_ctrl_c_is_left_to_the_system_for_as_long_as_the_solve_runs(monkeypatch):
    handlers = []

    def solve(*arguments, **options):
        handlers.append(signal.getsignal(signal.SIGINT))
        raise MemoryError

    monkeypatch.setattr(tajax, "solve", solve)
    original = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        main(["A.mtx"])
    finally:
        handlers.append(signal.signal(signal.SIGINT, original))
    assert handlers == [signal.SIG_DFL, signal.default_int_handler]


def test_running_the_module_turns_on_double_precision_and_importing_it_changes_nothing():
    script = """
import runpy, jax
before = dict(jax.config.values)
import tajax._cli.main
assert before.items() <= jax.config.values.items()
try:
    runpy.run_module("tajax", run_name="__main__")
finally:
    print(jax.numpy.ones(1).dtype)
"""
    environment = {"PYTHONPATH": str(Path(tajax.__file__).parents[1]), "JAX_ENABLE_X64": "0"}
    command = [sys.executable, "-c", script, "missing.mtx"]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (2, "float64\n"), result.stderr
