"""`smallest_radius`, judged by an SVD and the secular equation."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, strategies

import tajax
from tests.paper.oracles import column, least_norm, norm, on_host, seeds
from tests.systems import double, eps, system


def assert_true_bracket(bracket, A, b, atol):
    A, b, x, y = map(double, (A, b, bracket.x, bracket.direction))
    assert bracket.lower <= least_norm(A, b, atol) <= bracket.upper
    if np.isfinite(bracket.upper):
        assert norm(A @ x - b) <= atol
        assert norm(x) == pytest.approx(bracket.upper, rel=4 * eps(bracket.upper.dtype))
    if bracket.lower > 0:
        assert np.vdot(y, b).real - atol * norm(y) >= bracket.lower * norm(A.conj().T @ y)


def assert_closed(bracket, A, b, atol, gap=0.01):
    assert_true_bracket(bracket, A, b, atol)
    assert bracket.converged
    assert bracket.upper <= (1 + gap) * bracket.lower


def tall(**options):
    return system(30, 20, **options)


@given(
    seed=seeds,
    rank=strategies.sampled_from([1, 10, 20]),
    digits_of_condition=strategies.floats(0, 6),
    digits_of_atol=strategies.floats(0.01, 6),
    solvable=strategies.booleans(),
)
def test_the_gap_closes_at_any_rank_and_condition(
    seed, rank, digits_of_condition, digits_of_atol, solvable
):
    A, b = tall(rank=rank, condition=10**digits_of_condition, solvable=solvable, seed=seed)
    least = norm(b - A @ np.linalg.pinv(A, rcond=1e-10) @ b)
    atol = least + (norm(b) - least) * 10**-digits_of_atol
    assert_closed(on_host(tajax.smallest_radius(A, b, atol=atol)), A, b, atol)


def test_a_smaller_gap_takes_more_steps_and_a_gap_of_0_ends():
    A, b = tall(solvable=True)
    loose, tight, shut = (
        on_host(tajax.smallest_radius(A, b, atol=0.1, gap=gap)) for gap in (0.01, 1e-8, 0.0)
    )
    assert_closed(tight, A, b, 0.1, gap=1e-8)
    assert_true_bracket(shut, A, b, 0.1)
    assert loose.steps < tight.steps < shut.steps < 100
    assert not shut.converged


def test_a_search_that_is_cut_short_keeps_true_bounds():
    A, b = tall(condition=100.0)
    for max_steps in range(4):
        bracket = on_host(tajax.smallest_radius(A, b, atol=0.8 * norm(b), max_steps=max_steps))
        assert_true_bracket(bracket, A, b, 0.8 * norm(b))
        assert (bracket.steps, bracket.converged) == (max_steps, False)


def test_where_no_solution_exists_none_is_claimed():
    A, b = tall(rank=10)
    for matrix in (A, 0 * A):
        bracket = on_host(tajax.smallest_radius(matrix, b, atol=0.1))
        assert (bracket.converged, bracket.upper) == (False, np.inf)
        assert bracket.lower > 1e12


def test_a_tolerance_of_0_bounds_the_exact_solution_from_below_only():
    A, b = tall(solvable=True)
    bracket = on_host(tajax.smallest_radius(A, b, atol=0.0))
    exact = norm(np.linalg.pinv(A) @ b)
    assert 0.99 * exact <= bracket.lower <= exact
    assert (bracket.converged, bracket.upper) == (False, np.inf)


def test_a_b_within_the_tolerance_needs_no_radius():
    A, b = tall()
    for rhs, atol in ((b, 1.001 * norm(b)), (0 * b, 0.0)):
        bracket = on_host(tajax.smallest_radius(A, rhs, atol=atol))
        assert (bracket.lower, bracket.upper, bracket.converged, bracket.steps) == (0, 0, True, 0)
        assert not bracket.x.any()


def test_nan_proves_nothing_at_once():
    A, b = tall()
    for matrix, rhs in ((np.nan * A, b), (A, np.nan * b)):
        bracket = on_host(tajax.smallest_radius(matrix, rhs, atol=100.0))
        assert (bracket.lower, bracket.upper, bracket.steps) == (0, np.inf, 0)
        assert not bracket.converged


@pytest.mark.thorough
@pytest.mark.parametrize(("of_A", "of_b"), [(1, 1), (1e18, 1), (1e-18, 1e18), (1, 1e-18)])
def test_each_column_of_a_wide_sparse_complex64_system_closes_at_any_scale(of_A, of_b):
    A, b = system(8, 12, rank=6, condition=30.0, dtype=np.complex64, solvable=True)
    A, b = A * np.float32(of_A), np.outer(b, np.float32([0.2, 1, 30, np.nan])) * np.float32(of_b)
    atol = 0.03 * of_b
    bracket = on_host(tajax.smallest_radius(scipy.sparse.csr_array(A), b, atol=atol))
    assert bracket.converged.tolist() == [True, True, True, False]
    for index in range(3):
        assert_closed(column(bracket, index), A, b[:, index], atol)


@pytest.mark.parametrize(("name", "value"), [("atol", -1.0), ("gap", np.nan), ("max_steps", -1)])
def test_misuse_names_the_argument(name, value):
    with pytest.raises(ValueError, match=f"{name} is {value}"):
        tajax.smallest_radius(np.eye(2), np.ones(2), **{"atol": 0.1, name: value})
