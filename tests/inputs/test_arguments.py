"""Types, misuse, and JAX's tools."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import tajax
from tests.systems import assert_accurate, system

A, B = np.array([[1, 0], [0, 1], [1, 1]]), np.array([1, 0, 0])
X = np.array([2, -1]) / 3


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize(
    ("A", "b", "dtype"),
    [
        (A.tolist(), B.tolist(), np.float64),
        (A.view(np.matrix), tuple(B), np.float64),
        (A.astype(">f8"), B.astype(np.float32), np.float64),
        (A.astype(bool), B.astype(bool), np.float32),
        (A, B.astype(np.float32), np.float32),
        (jnp.asarray(A, jnp.bfloat16), B.astype(np.float16), np.float32),
        (A.astype(np.float32), B.astype(np.complex64) * 1j, np.complex64),
    ],
)
def test_types_follow_jax_promotion_with_float32_at_the_least(A, b, dtype):
    x = tajax.solve(A, b, ridge=0, method=tajax.ConjugateTriangle(0)).x
    assert x.dtype == dtype
    np.testing.assert_allclose(x, X * complex(b[0]), rtol=20 * np.finfo(dtype).eps)


def test_large_integers_do_not_wrap_around_without_x64():
    with jax.enable_x64(False):
        x = tajax.solve(A, 9 * 10**9 * B, method=tajax.ConjugateTriangle(0)).x
    np.testing.assert_allclose(x, 9e9 * X, rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"b": np.ones(2)}, r"b has 2 rows but A has 3\. .* \(3, k\)"),
        ({"b": np.ones((3, 1, 1))}, r"b has the shape \(3, 1, 1\).*vmap"),
        ({"b": 1.0}, r"b has the shape \(\)"),
        ({"b": None}, "b is a NoneType"),
        ({"b": scipy.sparse.csr_array(np.ones((3, 1)))}, "b is sparse.*dense"),
        ({"A": np.ones((2, 3, 2))}, r"A has the shape \(2, 3, 2\).*vmap"),
        ({"A": np.ones(3)}, "must be 2-D.*Reshape"),
        ({"A": [[1, 2], [3]]}, "A cannot be read.*equal length"),
        ({"A": "A.mtx"}, "A is a str"),
        ({"A": lambda x: x}, r"Wrap it as tajax\.Operator"),
        ({"A": np.ma.masked_equal(A, 0)}, "masked array.*weights"),
        ({"x0": np.ones(3)}, r"x0 has the shape \(3,\)\. Give it the shape \(2,\)"),
        ({"x0": np.ones(2, complex)}, "x0 is complex"),
        ({"weights": np.ones(2)}, r"weights has the shape \(2,\).*\(3,\)"),
        ({"weights": [1, -1, 1]}, r"weights holds -1\.0"),
        ({"weights": [1, np.nan, 1]}, "weights holds nan"),
        ({"ridge": -1}, r"ridge is -1\.0.*0 or more"),
        ({"ridge": np.inf}, "ridge is inf.*finite"),
        ({"ridge": [1, 2, 3, 4, 5, 6, 7]}, "ridge.*not broadcast.*vmap"),
        ({"ridge": 1j}, "ridge is complex"),
        ({"radius": np.nan}, "radius is nan"),
        ({"rtol": -1e-3}, "rtol is -0.001"),
        ({"atol": -1}, "atol is -1"),
        ({"max_steps": -1}, "max_steps is -1"),
        ({"max_steps": 2.5}, "max_steps is 2.5.*integer"),
        ({"on_failure": "warn"}, "on_failure is 'warn'.*\"ignore\""),
        ({"method": "lsqr"}, "method is 'lsqr'.*ConjugateTriangle"),
        ({"method": tajax.Triangle}, "with the parentheses"),
        ({"progress": "yes"}, "progress is 'yes'"),
        ({"tol": 1e-3}, "unexpected keyword argument 'tol'"),
    ],
)
def test_misuse_is_an_error_that_names_the_argument_and_the_mend(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tajax.solve(**({"A": A, "b": B} | arguments))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tajax.Triangle(pivot="best"), "pivot is 'best'"),
        (lambda: tajax.Triangle(initial_radius=0), "initial_radius is 0"),
        (lambda: tajax.ConjugateTriangle(memory_bytes=-1), "memory_bytes is -1"),
        (lambda: tajax.RoundedTriangle(memory_bytes="1GB"), "memory_bytes is '1GB'"),
    ],
)
def test_a_method_checks_its_options(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_new_numbers_compile_nothing(caplog):
    solve = lambda **numbers: tajax.solve(A, B, method=tajax.ConjugateTriangle(0), **numbers)  # noqa: E731
    solve(ridge=0.1)
    as_array = jnp.asarray(0.5)
    with jax.log_compiles():
        answers = [
            solve(ridge=ridge, rtol=1e-13, atol=1e-20).x for ridge in (2, np.float32(3), as_array)
        ]
    assert "Compiling" not in caplog.text
    for x, ridge in zip(answers, (2, 3, 0.5), strict=True):
        np.testing.assert_allclose(x, np.linalg.solve(A.T @ A + ridge * np.eye(2), A.T @ B))


@pytest.fixture
def leak_checker():
    """The checker sees only fresh traces, and those that it leaves raise another kind of error."""
    jax.clear_caches()
    with jax.checking_leaks():
        yield
    jax.clear_caches()


@pytest.mark.thorough
def test_debug_nans_and_the_leak_checker_find_nothing_in_a_singular_gradient(leak_checker):
    A, b = system(8, 5, rank=3)
    with jax.debug_nans(True):
        gradient = jax.grad(lambda b: tajax.solve(A, b).x.sum())(b)
    np.testing.assert_allclose(gradient, np.linalg.pinv(A).sum(axis=0))


@pytest.mark.thorough
def test_under_the_leak_checker_a_jitted_batch_is_solved_and_a_failure_still_raises(leak_checker):
    A, b = system(8, 5, rank=3)
    solve_all = jax.jit(jax.vmap(lambda b: tajax.solve(A, b).x))
    np.testing.assert_allclose(solve_all(b[None])[0], np.linalg.pinv(A) @ b)
    with pytest.raises(Exception, match="NONFINITE"):
        solve_all(np.nan * b[None]).block_until_ready()


@pytest.mark.thorough
def test_a_solve_runs_without_jit(monkeypatch):
    monkeypatch.setattr("tajax._blocks.entry._SWITCHES", ())  # or the solve would turn jit back on
    A, b = system(4, 3, rank=2)
    with jax.disable_jit():
        assert_accurate(tajax.solve(A, b), A, b)


def test_a_solve_that_gives_nan_on_failure_can_be_exported():
    A, b = system(8, 5, rank=3)
    exported = jax.export.export(jax.jit(lambda A, b: tajax.solve(A, b, on_failure="nan").x))(A, b)
    np.testing.assert_allclose(exported.call(A, b), np.linalg.pinv(A) @ b)


def test_importing_changes_no_setting_and_needs_no_extra():
    program = (
        "import sys, jax, equinox; before = dict(jax.config.values); import tajax\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'flax', 'lineax', 'matplotlib', 'optax', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_progress_bar_shows_the_residual_inside_jit_and_is_absent_when_off(capsys):
    A, b = system(12, 7)

    def solve(b, progress):
        return tajax.solve(
            A, b, method=tajax.ConjugateTriangle(), on_failure="nan", progress=progress
        ).x

    solve = jax.jit(solve, static_argnums=1)
    jax.block_until_ready(solve(b, True))
    jax.effects_barrier()
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert "7 steps" in last
    assert f"residual {np.sqrt(np.linalg.lstsq(A, b)[1][0]):.3e}" in last
    assert "callback" not in solve.lower(b, False).as_text()
