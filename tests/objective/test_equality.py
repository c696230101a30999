"""Equality constraints, alone and with bounds, against the null-space method and enumeration."""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import tajax
from benchmarks.real_matrices import real_system
from tajax import Status
from tests.oracles import along, constrained, pairing, random_like
from tests.systems import KINDS, eps, gaussian, relative_error, system

M, N, P = 12, 6, 3


@functools.partial(jax.jit, static_argnames="bounds")
def solve(A, b, C, d, **options):
    return tajax.solve(A, b, equality=(C, d), on_failure="ignore", **options)


def problem(seed=0, shape=(M, N), dtype=np.float64, **options):
    rng = np.random.default_rng(seed + 100)
    A, b = system(*shape, dtype=dtype, seed=seed, **options)
    return A, b, gaussian(rng, (P, shape[1]), dtype), gaussian(rng, P, dtype)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("shape", "dtype"), [((M, N), np.float32), ((4, 11), np.float64), ((M, N), np.complex64)]
)
def test_x_is_the_shortest_constrained_minimiser_at_any_rank(shape, dtype):
    for seed, rank, redundant in itertools.product(range(4), (min(shape), 2, 1), (False, True)):
        A, b, C, d = problem(seed, shape, dtype, rank=rank)
        if redundant:
            C[2], d[2] = C[0] - 2 * C[1], d[0] - 2 * d[1]
        for of_A, of_C in [(1, 1), (2.0**40, 2.0**-30)]:
            solution = solve(of_A * A, of_A * b, of_C * C, of_C * d)
            assert solution.converged
            assert relative_error(solution.x, constrained(A, b, C, d)) < 200 * eps(dtype)
            assert np.abs(C @ solution.x - d).max() < 16 * eps(dtype) * np.abs(solution.x).sum()
            assert solution.certificate.verify(of_A * A, of_A * b)


def test_the_status_tells_an_exact_fit_from_a_residual_and_a_contradiction():
    A, b, C, d = problem(dtype=np.float32)
    x = constrained(A, b, C, d)
    assert solve(A, np.float32(A @ x), C, d).status == Status.SOLVED
    solution = solve(A, b, C, d)
    assert solution.status == Status.LEAST_SQUARES
    assert_allclose(solution.residual_norm, np.linalg.norm(b - A @ x), rtol=1e-5)
    assert solve(0 * A, b, C, d).converged and solve(A, b, 0 * C, 0 * d).converged
    assert solve(A, b, C[[0, 1, 1]], d).status == Status.INFEASIBLE
    assert solve(A, b, C * np.float32([[1], [1], [0]]), d).status == Status.INFEASIBLE
    for spoilt in [(C * np.nan, d), (C, d * np.inf)]:
        assert solve(A, b, *spoilt).status == Status.NONFINITE


@pytest.mark.parametrize("exponent", [-20, -26])
def test_the_units_of_x_decide_neither_the_rank_of_the_constraints_nor_a_contradiction(exponent):
    units = np.float32(2) ** np.int32([0, *[exponent] * (N - 1)]).astype(np.float32)
    for seed in range(4):
        A, b, C, d = problem(seed, dtype=np.float32)
        for targets, rows in [(d, [0, 1, 2]), (0 * d, [0, 1, 2]), (d[[0, 1, 1]], [0, 1, 1])]:
            solution = solve(A * units, b, C[rows] * units, targets)
            assert solution.converged
            assert relative_error(solution.x * units, constrained(A, b, C[rows], targets)) < 1e-5
        assert solve(A * units, b, C[[0, 1, 1]] * units, d).status == Status.INFEASIBLE
        solution, expected = solve(A, b, C * units, d), constrained(A / units, b, C, d, cutoff=0)
        assert solution.converged
        assert relative_error(solution.x * units, expected) < 1e-5


def test_a_column_of_rounding_errors_leaves_a_repeated_constraint_redundant():
    A, b, C, d = problem(dtype=np.float32)
    C, d = C[[0, 1, 1]], d[[0, 1, 1]]
    C[:, 0] = 0, 1e-9, -1e-9
    assert relative_error(solve(A, b, C, d).x, constrained(A, b, C[:2], d[:2])) < 1e-5


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["raw house table, one-hot", "raw cancer table", "digit pixels"])
def test_a_raw_table_keeps_its_digits_under_constraints(name):
    A, b = (part.astype(np.float32) for part in real_system(name))
    b, n = b.reshape(len(b), -1)[:, 0], A.shape[1]
    C, d = np.float32([np.ones(n), np.eye(n)[1] - np.eye(n)[-1]]), np.float32([1, 0])
    solution = solve(A, b, C, d)
    assert solution.converged
    assert relative_error(solution.x, constrained(A, b, C, d, cutoff=1e-12)) < 1e-4


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["scipy", "function", "dense"])
def test_it_goes_with_any_matrix_and_with_weights_ridges_and_many_sides(kind):
    (A, b, C, d), rng = problem(dtype=np.float32, rank=4), np.random.default_rng(0)
    weights, ridge = rng.random(M), np.r_[0, rng.random(N - 1)]
    x = tajax.solve(KINDS[kind](A), b, equality=(C, d), weights=weights, ridge=ridge).x
    assert relative_error(x, constrained(A, b, C, d, weights=weights, ridge=ridge)) < 1e-4
    if kind == "dense":
        bs, ds, ridges = np.c_[b, -b], np.c_[d, 2 * d], np.array([0.1, 3])
        x = tajax.solve(A, bs, equality=(C, ds), ridge=ridges).x
        expected = [constrained(A, bs[:, j], C, ds[:, j], ridge=ridges[j]) for j in range(2)]
        assert relative_error(x.T, expected) < 1e-5


def by_enumeration(A, b, C, d):
    """The shortest minimiser with x ≥ 0, from every choice of free columns, or None."""
    found = []
    for free in map(np.array, itertools.product((False, True), repeat=A.shape[1])):
        x = np.zeros(len(free))
        x[free] = constrained(A[:, free], b, C[:, free], d) if free.any() else 0
        if x.min() > -1e-9 and np.allclose(C @ x, d, atol=1e-6):
            found.append((round(np.linalg.norm(b - A @ x), 5), np.linalg.norm(x), tuple(x)))
    return np.array(min(found)[2]) if found else None


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("m", "p", "dtype"), [(8, 1, np.float32), (3, 1, np.float32), (8, 3, np.float32), (4, 2, float)]
)
def test_with_bounds_x_is_the_best_that_is_feasible_or_else_none_is(m, p, dtype):
    outcomes = set()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        A, b = rng.random((m, N)), rng.normal(0.5, (0.1, 3)[seed % 2], m)
        A[:, -1] = (A[:, -1], A[:, 0], 0 * b, 1e-4 * A[:, -1])[seed // 2 % 4]
        C = np.r_[np.ones((1, N)), rng.integers(-1, 2, (p - 1, N))]
        d = np.r_[1 if seed % 7 else -1, rng.integers(-2, 3, p - 1) / 2]
        A, b, C, d = (part.astype(dtype) for part in (A, b, C, d))
        solution, expected = solve(A, b, C, d, bounds=(0, np.inf)), by_enumeration(A, b, C, d)
        outcomes.add(expected is None)
        if expected is None:
            assert solution.status == Status.INFEASIBLE
            continue
        assert solution.converged and solution.x.min() >= 0
        assert_allclose(C @ solution.x, d, atol=16 * eps(dtype))
        assert_allclose(A @ solution.x, A @ expected, atol=1e-3)
        assert np.linalg.norm(solution.x) < 1.01 * np.linalg.norm(expected)
    assert outcomes == {True, False}


@pytest.mark.thorough
def test_with_bounds_graded_constraints_that_can_be_met_are_not_called_infeasible():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        A, b, C = rng.random((8, N)), rng.normal(size=8), rng.normal(size=(P, N))
        parts = A, b, C * np.geomspace(1, 1e-4, N), C @ rng.random(N)
        assert solve(*map(np.float32, parts), bounds=(0, np.inf)).status != Status.INFEASIBLE


@pytest.mark.thorough
def test_a_synthetic_control_is_that_of_scipy_and_so_is_its_gradient():
    rng = np.random.default_rng(0)
    at = rng.random((15, 8)), rng.random((15, 2)), rng.uniform(0.9, 1.1, (1, 8)), np.ones(1)

    def loss(at):
        return jnp.sum(tajax.solve(*at[:2], equality=at[2:], bounds=(0, 1)).x ** 3)

    def exact(at):
        A, bs, C, d = at
        heavy = (scipy.optimize.nnls(np.r_[1e5 * C, A], np.r_[1e5 * d, b])[0] for b in bs.T)
        return np.sum(np.array(list(heavy)) ** 3)

    (value, gradient), direction = jax.jit(jax.value_and_grad(loss))(at), random_like(rng, at)
    assert_allclose(value, exact(at), rtol=1e-8)
    assert_allclose(pairing(gradient, direction), along(exact, at, direction, step=1e-4), rtol=1e-5)


def test_contradictory_constraints_raise_an_error_that_says_so():
    with pytest.raises(eqx.EquinoxRuntimeError, match=r"no x meets the equality.*INFEASIBLE"):
        tajax.solve(np.eye(2), np.ones(2), equality=(np.ones((2, 2)), [1, 2]))
    with pytest.raises(eqx.EquinoxRuntimeError, match=r"equality\[1\]\[0\] is NaN"):
        tajax.solve(np.eye(2), np.ones(2), equality=(np.eye(2), [np.nan, 2.0]))
    assert int(Status.INFEASIBLE) == 6


SUM = np.ones((1, 2)), np.ones(1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"equality": SUM[0]}, TypeError, r"the pair \(C, d\)"),
        ({"equality": (np.ones(2), 1)}, ValueError, r"Give it the shape \(p, 2\)"),
        ({"equality": (SUM[0], np.ones(2))}, ValueError, r"d in equality .* the shape \(1,\)"),
        ({"equality": (1j * SUM[0], SUM[1])}, TypeError, "Cast b to a complex"),
        ({"equality": (scipy.sparse.csr_array(SUM[0]), SUM[1])}, TypeError, "as dense arrays"),
        ({"radius": 1}, ValueError, "Pass a ridge"),
        ({"preconditioner": jnp.array}, ValueError, "Leave the preconditioner out"),
        ({"A": scipy.sparse.eye_array(2), "bounds": (0, 1)}, ValueError, "needs a dense A"),
    ],
)
def test_what_is_not_served_is_refused_with_its_mend(options, error, message):
    with pytest.raises(error, match=message):
        tajax.solve(**{"A": np.eye(2), "b": np.ones(2), "equality": SUM} | options)


def test_a_vast_entry_elsewhere_excuses_no_broken_constraint():
    A, b = np.eye(2, dtype=np.float32), np.float32([0, 1e7])
    bounds = np.array([0, -np.inf]), np.array([1, np.inf])
    held = tajax.solve(A, b, bounds=bounds, equality=([[1, 0]], [2]), on_failure="ignore")
    assert held.status == Status.INFEASIBLE


@pytest.mark.thorough
def test_the_gradient_in_rows_with_equal_singular_values_is_finite_and_a_bad_d_fails_alone():
    def total(C, d):
        return tajax.solve(np.eye(3), np.ones((3, 2)), equality=(C, d), on_failure="nan").x.sum(0)

    run = jax.jit(lambda d: jax.vjp(lambda C: total(C, d), np.eye(2, 3))[1](np.ones(2))[0])
    assert_allclose(run(np.ones((2, 2))), -2 * np.ones((2, 3)))
    assert_allclose(total(np.eye(2, 3), np.array([[1, 1], [1, np.nan]])), [3, np.nan])
