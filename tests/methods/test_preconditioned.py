import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import tajax
from tests.oracles import along, minimiser, pairing, random_like
from tests.systems import assert_accurate, double, gaussian, relative_error, system


@jax.jit
def solve_with(A, b, M, **options):
    return tajax.solve(A, b, preconditioner=lambda x: M @ x, on_failure="ignore", **options)


def definite(n, dtype=np.float64):
    root = gaussian(np.random.default_rng(1), (n, 2 * n), dtype)
    return root @ root.conj().T


def test_a_good_preconditioner_saves_steps_and_a_poor_one_only_costs_them():
    A, b = system(100, 70, condition=1e3, dtype=np.complex128, k=2)
    exact = np.linalg.inv(A.conj().T @ A)
    for M, most in [(exact, 4), (1e-200 * exact, 4), (1e200 * exact, 4), (A.conj().T @ A, 1600)]:
        solution = solve_with(A, b, M)
        assert_accurate(solution, A, b)
        assert solution.steps.max() <= most


def test_one_that_is_not_positive_definite_fails_its_item_under_jit():
    A, b = system(100, 70, condition=1e3, dtype=np.complex128, k=2)
    for diagonal in ([-1.0], [0.0], [np.nan], [1.0] * 6 + [0.0], [1.0] * 6 + [-1.0]):
        M = np.diag(np.resize(diagonal, 70)).astype(complex)
        assert not solve_with(A, b, M).converged.any()


@pytest.mark.thorough
def test_among_many_minimisers_it_picks_the_shortest_in_its_own_norm():
    (A, b), M = system(6, 9, rank=4), definite(9)
    L = np.linalg.cholesky(M)
    assert relative_error(solve_with(A, b, M).x, L @ minimiser(A @ L, b)) < 1e-12

    def x(A):
        return tajax.solve(A, b, preconditioner=lambda x: M @ x, on_failure="nan").x

    # The derivative of the least-norm x would be a wrong one here.
    assert np.isnan(jax.jit(lambda: jax.jvp(x, (A,), (A,))[1])()).all()


@pytest.mark.thorough
@pytest.mark.parametrize(("m", "n", "ridge"), [(9, 6, None), (6, 9, 0.1)])
def test_derivatives_are_those_of_the_solution_and_none_reaches_the_preconditioner(m, n, ridge):
    rng = np.random.default_rng(0)
    arguments = (*system(m, n), rng.uniform(0.5, 2, m), ridge)
    direction = random_like(rng, arguments)

    def loss(arguments, M):
        A, b, weights, ridge = arguments
        return jnp.sum(solve_with(A, b, M, weights=weights, ridge=ridge).x ** 3)

    def expected(arguments):
        A, b, weights, ridge = arguments
        return np.sum(minimiser(A, b, weights=weights, ridge=ridge or 0) ** 3)

    gradient, in_M = jax.jit(jax.grad(loss, (0, 1)))(arguments, definite(n))
    slope = along(expected, arguments, direction, step=1e-4)
    np.testing.assert_allclose(pairing(gradient, direction), slope, rtol=1e-7)
    assert not in_M.any()


def test_the_backward_solve_is_preconditioned_too_and_x_may_be_a_pytree():
    scales = np.geomspace(1, 1e-3, 40, dtype=np.float32)
    x_like = {"u": np.zeros(40, np.float32), "v": np.zeros((), np.float32)}

    def loss(b):
        A = tajax.Operator(lambda x: jnp.append(scales * x["u"], x["v"]), x_like)
        M = tajax.Operator(lambda x: {"u": x["u"] / (scales**2 + 1e-6), "v": x["v"]}, x_like)
        return tajax.solve(A, b, ridge=1e-6, preconditioner=M, max_steps=4).x["u"].sum()

    gradient = jax.jit(jax.grad(loss))(np.ones(41, np.float32))
    assert relative_error(gradient, np.pad(scales / (scales**2 + 1e-6), (0, 1))) < 1e-5


@jax.jit
def jacobi_step(A, b, ridge, cotangent):
    def x(A, b):
        diagonal = jnp.sum(A**2, axis=0) + ridge
        return tajax.solve(A, b, ridge=ridge, preconditioner=lambda x: x / diagonal).x

    x, pull_back = jax.vjp(x, A, b)
    return x, *pull_back(cotangent)


@pytest.mark.parametrize("ridge", [0.01, 0.1, 1.0, 10.0])
@pytest.mark.parametrize("column", ["year", "dollars"])
def test_jacobis_preconditioner_serves_a_raw_table_and_its_gradient(column, ridge):
    for seed in range(10):
        rng, m = np.random.default_rng(seed), 200
        large = rng.integers(1990, 2021, m) if column == "year" else rng.lognormal(13, 1, m)
        A = np.c_[large, np.ones(m), rng.integers(2, size=(m, 3)), rng.normal(size=(m, 3))]
        b, g = A[:, 1:] @ rng.normal(size=7) + rng.normal(size=m), rng.normal(size=8)
        given = [np.float32(part) for part in (A, b + seed % 2 * large, ridge, g)]
        A, b, ridge, g = map(double, given)
        root = np.linalg.inv(np.linalg.qr(np.r_[A, np.sqrt(ridge) * np.eye(8)], "r"))
        x, y = root @ (A @ root).T @ b, root @ root.T @ g
        exact = x, np.outer(b - A @ x, y) - np.outer(A @ y, x), A @ y
        # What a change in the last digit of b does to x.
        blur = np.finfo(np.float32).eps * np.linalg.norm(b) * np.linalg.norm(root, 2)
        condition = np.linalg.cond(A / np.linalg.norm(A, axis=0))
        allowed = 100 * np.finfo(np.float32).eps * condition + 10 * blur / np.linalg.norm(x)
        assert max(map(relative_error, jacobi_step(*given), exact)) < allowed


@pytest.mark.thorough
def test_it_serves_a_sparse_matrix_in_a_ball():
    (A, b), M = system(6, 9), definite(9)
    x = tajax.solve(scipy.sparse.csr_array(A), b, radius=0.5, preconditioner=lambda x: M @ x).x
    assert relative_error(x, minimiser(A, b, radius=0.5)) < 1e-12


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"preconditioner": np.eye(2)}, TypeError, "preconditioner is a ndarray. Pass a function"),
        ({"preconditioner": lambda x: x[:1]}, ValueError, r"returns float64\[1\] for x = .*\[2\]"),
        ({"preconditioner": lambda x: (x, x)}, ValueError, "must return a value shaped like x"),
        ({"preconditioner": lambda x: jnp.eye(3) @ x}, ValueError, "preconditioner failed on x"),
        ({"preconditioner": lambda x: -x}, ValueError, "not positive definite"),
        ({"preconditioner": lambda x: x / 0.0}, ValueError, "returns NaN or inf"),
        ({"preconditioner": lambda x: x + 1}, ValueError, "not linear"),
        ({"preconditioner": jnp.array, "method": tajax.Triangle()}, ValueError, "takes no precond"),
        ({"preconditioner": jnp.array, "bounds": (0, 1)}, ValueError, "cannot be used together"),
    ],
)
def test_an_unusable_preconditioner_is_named(options, error, message):
    with pytest.raises(error, match=message):
        tajax.solve(np.ones((3, 2)), np.ones(3), **options)
