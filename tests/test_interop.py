"""LineaxSolver inside the real lineax and Optimistix, against NumPy's pseudoinverse."""

import importlib
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import tajax
from tajax.interop import LineaxSolver
from tests.systems import gaussian, system

SOLVER = LineaxSolver()
RANK = 3


def pseudoinverse(A):
    return np.linalg.pinv(A, rtol=1e-10)


def as_matrix(A, b):
    return lx.linear_solve(lx.MatrixLinearOperator(A), b, SOLVER).value


def as_pytree(A, b):
    b = {"head": b[0], "tail": b[1:]}
    blocks = {"head": (A[0, :2], A[0, 2:]), "tail": (A[1:, :2], A[1:, 2:])}
    operator = lx.PyTreeLinearOperator(blocks, jax.eval_shape(lambda: b))
    return jnp.concatenate(lx.linear_solve(operator, b, SOLVER).value)


def as_function(A, b):
    x_like = jax.eval_shape(lambda: (A[0, :2], A[0, 2:]))
    operator = lx.FunctionLinearOperator(lambda x: A @ jnp.concatenate(x), x_like)
    return jnp.concatenate(lx.linear_solve(operator, b, SOLVER).value)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("solve", "shape", "dtype"),
    [
        (as_matrix, (5, 5), np.complex128),
        (as_pytree, (4, 6), np.float64),
        (as_function, (6, 4), np.complex128),
    ],
    ids=["square matrix", "wide pytree", "tall function"],
)
def test_values_jvp_and_grad_under_vmap_are_those_of_the_pseudoinverse(solve, shape, dtype):
    rng, (m, n) = np.random.default_rng(1), shape
    A, bs = system(m, n, rank=RANK, dtype=dtype, k=2)
    left, right, b_change, readout = (gaussian(rng, s, dtype) for s in [(m, m), (n, n), m, n])

    def moved(t, b):
        """A path along which the rank stays the same."""
        return (np.eye(m) + t * left) @ A @ (np.eye(n) + t * right), b + t * b_change

    @jax.jit
    @jax.vmap
    def run(b):
        # The gradient comes from transposing the jvp, so that the two share their solves.
        x, push = jax.linearize(solve, jnp.asarray(A), b)
        changes = jnp.asarray(left @ A + A @ right), jnp.asarray(b_change)
        gradients = jax.linear_transpose(push, *changes)(jnp.asarray(readout))
        return x, push(*changes), sum(map(jnp.vdot, map(jnp.conj, gradients), changes))

    for b, x, tangent, slope in zip(bs.T, *run(bs.T), strict=True):
        before, after = (pseudoinverse(A) @ b for A, b in (moved(-1e-6, b), moved(1e-6, b)))
        assert_allclose(x, pseudoinverse(A) @ b, rtol=1e-10)
        assert_allclose(tangent, (after - before) / 2e-6, rtol=1e-6)
        # x is not analytic in A, so a transpose keeps the real part of the pairing alone.
        assert_allclose(slope.real, (readout @ (after - before)).real / 2e-6, rtol=1e-6)


def test_the_transpose_of_a_square_matrix_reuses_its_factor():
    A, b = system(30, 30, condition=1e3)
    state = SOLVER.init(lx.MatrixLinearOperator(jnp.asarray(A)), {})
    x, result, stats = SOLVER.compute(SOLVER.transpose(state, {})[0], jnp.asarray(b), {})
    assert result == lx.RESULTS.successful
    assert_allclose(x, np.linalg.solve(A.T, b), rtol=1e-8)
    assert stats["num_steps"] <= 4  # plain steps would need about 30


class Sparse(lx.MatrixLinearOperator):
    def mv(self, vector):
        return self.matrix @ vector


class Doubled(lx.TaggedLinearOperator):
    def mv(self, vector):
        return 2 * self.operator.mv(vector)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    "make",
    [
        lambda A: Sparse(BCOO.fromdense(A)),
        lambda A: Doubled(lx.MatrixLinearOperator(A / 2), ()),
    ],
    ids=["a BCOO", "another product"],
)
def test_a_subclass_is_the_matrix_of_its_own_mv(make):
    operator = make(jnp.array([[2.0, 0], [0, 4], [0, 0]]))

    @jax.jit
    def run(b):
        x, pull_back = jax.vjp(lambda b: lx.linear_solve(operator, b, SOLVER).value, b)
        return x, pull_back(jnp.ones(2))[0]

    x, gradient = run(jnp.ones(3))
    assert_allclose(x, [0.5, 0.25])
    assert_allclose(gradient, [0.5, 0.25, 0])


def test_a_traced_rtol_is_an_error_that_names_it():
    with pytest.raises(TypeError, match="rtol is traced"):
        jax.jit(lambda rtol: LineaxSolver(rtol=rtol))(0.1)


def test_each_failure_in_a_batch_of_operators_has_its_own_result():
    solver = LineaxSolver(method=tajax.ConjugateTriangle(), max_steps=2)
    A, b = system(4, 4)
    # The last solution underflows.
    As, bs = (
        np.stack([np.eye(4), A, A * np.nan, 1e200 * np.eye(4)]),
        np.stack([b, b, b, 1e-200 * b]),
    )

    def run(A, b):
        solution = lx.linear_solve(lx.MatrixLinearOperator(A), b, solver, throw=False)
        return solution.value, solution.result

    values, results = eqx.filter_jit(eqx.filter_vmap(run))(As, bs)
    assert_allclose(values[0], b, rtol=1e-12)
    for item, name in enumerate(
        ["successful", "max_steps_reached", "nonfinite_input", "stagnation"]
    ):
        assert (results == getattr(lx.RESULTS, name))[item], name


def test_rtol_ends_a_solve_early():
    A, b = map(jnp.asarray, system(4, 4))
    solver = LineaxSolver(method=tajax.ConjugateTriangle(), rtol=0.9)
    solution = lx.linear_solve(lx.MatrixLinearOperator(A), b, solver)
    residual = b - A @ solution.value
    assert np.linalg.norm(A.T @ residual) <= 0.9 * np.linalg.norm(residual)
    assert solution.stats["num_steps"] < 4


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("kind", [optx.GaussNewton, optx.LevenbergMarquardt])
def test_optimistix_fits_a_model_whose_jacobian_is_singular(kind):
    times = jnp.linspace(0, 2, 12)

    def residuals(y, data):
        return y["scale"] * jnp.exp(-y["rates"].sum() * times) - data

    start = {"scale": jnp.array(1.5), "rates": jnp.array([0.7, 0.3])}
    solver = kind(rtol=1e-10, atol=1e-10, linear_solver=SOLVER)
    y = optx.least_squares(residuals, solver, start, 2 * jnp.exp(-1.4 * times)).value
    assert_allclose(y["scale"], 2, rtol=1e-8)
    # Only the sum of the rates matters, so steps of least norm keep their difference.
    assert_allclose(y["rates"], [0.9, 0.5], rtol=1e-8)


def test_without_lineax_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "lineax", None)
    monkeypatch.delitem(sys.modules, "tajax.interop")
    with pytest.raises(ImportError, match="pip install lineax"):
        importlib.import_module("tajax.interop")
