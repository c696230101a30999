"""A ridge for each feature, weights for each target, and leave-one-out with an intercept."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge, RidgeCV

import tajax
from benchmarks.real_matrices import real_system
from tests.oracles import along, minimiser, pairing, penalised, random_like
from tests.systems import KINDS, double, relative_error, system

M, N, K = 14, 5, 5
jitted = jax.jit(lambda A, b, **options: tajax.solve(A, b, on_failure="nan", **options))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("dense", (M, N)),
        ("scipy", (M, N)),
        ("function", (M, N)),
        ("prepared", (4, 9)),
        ("bcoo", (4, 9)),
    ],
)
def test_each_feature_has_its_own_ridge_and_0_leaves_it_free(kind, shape):
    (A, b), n = system(*shape, rank=3, dtype=np.float32), shape[1]
    A = KINDS[kind](dense := A)
    for ridge in (
        np.r_[0, np.geomspace(1e-2, 10, n - 1)],
        np.r_[0, np.full(n - 1, 1e20)],
        np.zeros(n),
    ):
        assert relative_error(tajax.solve(A, b, ridge=ridge).x, penalised(dense, b, ridge)) < 2e-5


@pytest.mark.thorough
def test_the_ridge_broadcasts_against_x_even_where_k_is_n():
    (A, b), ridges = system(M, N, k=K), np.random.default_rng(0).random((N, K))
    for ridge in (ridges[0], ridges[:, :1], ridges):
        spread = np.broadcast_to(ridge, (N, K))
        expected = [penalised(A, b[:, j], spread[:, j]) for j in range(K)]
        assert_allclose(jitted(A, b, ridge=ridge).x.T, expected, rtol=1e-10)
    assert np.isnan(jitted(A, b, ridge=-ridges[:, :1]).x).all()


@pytest.mark.parametrize("call", [tajax.solve, tajax.leave_one_out, tajax.nn.fit])
def test_a_shape_that_does_not_broadcast_is_shown_both_spellings(call):
    with pytest.raises(ValueError, match=r"each feature, give it the shape \(2, 1\).*shape \(3,\)"):
        call(np.ones((4, 2)), np.ones((4, 3)), ridge=np.ones(2))
    with pytest.raises(ValueError, match=r"shape \(4,\), or \(4, 3\) for each column"):
        call(np.ones((4, 2)), np.ones((4, 3)), weights=np.ones((3, 4)))
    with pytest.raises(ValueError, match=r"ridge holds -1\.0"):
        call(np.ones((4, 2)), np.ones(4), ridge=np.array([1.0, -1]))


@pytest.mark.thorough
def test_an_operators_ridge_is_a_pytree_like_x_and_has_a_derivative_at_0():
    A, b = system(M, N)
    operator = tajax.Operator(
        lambda x: A @ jnp.append(x["w"], x["c"]), {"w": np.zeros(N - 1), "c": 0.0}
    )

    def constant(ridge):
        return tajax.solve(operator, b, ridge={"w": ridge[:-1], "c": ridge[-1]}).x["c"]

    ridge = np.array([0.5, 0, 1, 2, 0])
    inverse = np.linalg.inv(A.T @ A + np.diag(ridge))
    assert_allclose(
        jax.jit(jax.grad(constant))(ridge), -inverse[-1] * (inverse @ A.T @ b), rtol=1e-9
    )


@pytest.mark.thorough
@pytest.mark.parametrize("option", [{"bounds": (-0.1, 0.1)}, {"radius": 0.1}])
def test_a_ridge_for_each_feature_is_its_rows_under_a_constraint_too(option):
    (A, b), ridge = system(M, N), np.array([0, 1e-3, 0.1, 5, 300])
    stacked = np.r_[A, np.diag(np.sqrt(ridge))], np.pad(b, (0, N))
    assert_allclose(tajax.solve(A, b, ridge=ridge, **option).x, tajax.solve(*stacked, **option).x)


def with_gaps(dtype=np.float32, k=8):
    (A, b), rng = system(M, N, dtype=dtype, k=k), np.random.default_rng(0)
    weights = rng.random((M, k)) * (rng.random((M, k)) < 0.7)
    weights[3:, 0], weights[:, 1], weights[-1], A[-1] = 0, 0, 0, np.nan
    return A, np.where(weights > 0, b, np.nan), weights.astype(dtype)


def each_alone(A, b, weights):
    A, b = np.nan_to_num(A), np.nan_to_num(b)
    xs = (
        minimiser(A, c, weights=double(w), cutoff=1e-6) for c, w in zip(b.T, weights.T, strict=True)
    )
    return np.column_stack(list(xs))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("kind", ["dense", "scipy"])
def test_each_target_has_its_own_weights_rank_and_least_norm(kind):
    A, b, weights = with_gaps()
    solution = tajax.solve(KINDS[kind](A), b, weights=weights)
    assert_allclose(solution.x, each_alone(A, b, weights), rtol=1e-5, atol=1e-6)
    assert_array_equal(solution.rank, np.minimum((weights > 0).sum(axis=0), N))
    assert_array_equal(solution.x[:, 1], 0)
    frame = pd.DataFrame(b)
    assert_array_equal(tajax.solve(KINDS[kind](A), frame, weights=weights).x, solution.x)
    with pytest.raises(ValueError, match="Column 1 of b has a missing value in row 0"):
        tajax.solve(KINDS[kind](A), frame, weights=weights + np.eye(M, 8, 1, np.float32))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("kind", ["dense", "scipy"])
def test_a_row_of_nan_fails_only_the_targets_that_give_it_a_weight(kind):
    A, b, weights = with_gaps()
    A[5, 1], A[6, 2] = np.nan, np.inf
    fails = (weights[5:7] > 0).any(axis=0)
    assert 0 < fails.sum() < 6
    solution = tajax.solve(KINDS[kind](A), b, weights=weights, on_failure="nan")
    assert_array_equal(solution.status == tajax.Status.NONFINITE, fails)
    assert np.isnan(solution.x[:, fails]).all()
    expected = each_alone(np.where(np.isfinite(A), A, 0), b, weights)
    assert_allclose(solution.x[:, ~fails], expected[:, ~fails], rtol=1e-5, atol=1e-6)


@pytest.mark.thorough
def test_any_number_of_targets_and_their_gradient_stay_within_the_memory():
    rng, k, budget = np.random.default_rng(0), 2000, 2**20
    at = rng.normal(size=(30, 20)), rng.normal(size=(30, k)), rng.random((30, k))

    def loss(at):
        return jnp.sum(
            tajax.solve(*at[:2], weights=at[2], method=tajax.RoundedTriangle(budget)).x ** 2
        )

    program = jax.jit(jax.grad(loss)).lower(at).compile()
    assert program.memory_analysis().temp_size_in_bytes < budget + 8 * at[1].nbytes

    def exact(at):
        A, b, w = at
        return np.sum(np.linalg.solve((A.T * w.T[:, None]) @ A, (A.T @ (w * b)).T[..., None]) ** 2)

    direction = jax.tree.map(lambda d: 1e-3 * d, random_like(rng, at))
    assert_allclose(pairing(program(at), direction), along(exact, at, direction), rtol=1e-6)


@pytest.mark.thorough
def test_a_fit_takes_a_ridge_for_each_target_or_feature_and_weights_for_each_target():
    (A, b), ridges = system(M, N, k=3), np.array([0.1, 1, 10])
    A, b = A + 3, b + 1
    assert_allclose(tajax.nn.fit(A, b, ridge=ridges)(A), Ridge(ridges).fit(A, b).predict(A))
    ridge = np.arange(1.0, N + 1)
    expected = Ridge().fit(A / np.sqrt(ridge), b).predict(A / np.sqrt(ridge))
    assert_allclose(tajax.nn.fit(A, b, ridge=ridge[:, None])(A), expected)
    weights = np.random.default_rng(0).random(b.shape)
    expected = [Ridge(ridges[j]).fit(A, b[:, j], weights[:, j]).predict(A) for j in range(3)]
    assert_allclose(tajax.nn.fit(A, b, weights, ridge=ridges)(A).T, expected)


def refits(A, b, ridge, weights):
    """Each row's residual under a fit with an intercept to the others."""

    def residual(row):
        others = np.where(np.arange(len(A)) == row, 0, weights)
        C, c = (part - np.average(part, axis=0, weights=others) for part in (double(A), double(b)))
        return c[row] - C[row] @ penalised(C, c, ridge, weights=others, cutoff=1e-9)

    return np.array([residual(row) for row in range(len(A))])


leave_one_out = jax.jit(
    lambda A, b, ridge, w: tajax.leave_one_out(A, b, ridge=ridge, weights=w, intercept=True)
)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("each_feature", [False, True])
@pytest.mark.parametrize("shape", [(M, N), (6, 10)])
def test_leave_one_out_with_an_intercept_equals_refits(shape, each_feature):
    (A, b), (m, n) = system(*shape, dtype=np.float32), shape
    A[:, 0] = np.arange(m) == 2  # a row that has a direction to itself
    A, b = A + 5, b + 100
    for size in (0, 1e-6, 0.1, 1e9):
        ridge = size * np.arange(n) if each_feature else size
        for weights in (np.ones(m), np.arange(m) / 4):
            found = leave_one_out(A, b, np.float32(ridge), np.float32(weights))
            assert relative_error(found, refits(A, b, ridge, weights)) < 1e-4


@pytest.mark.thorough
def test_leave_one_out_with_an_intercept_is_that_of_scikit_learn_on_a_raw_table():
    A, b = (part.astype(np.float32) for part in real_system("raw cancer table"))
    b, ridges = b.reshape(len(b), -1)[:, 0], np.array([0.1, 1, 10])
    ours = jax.vmap(lambda ridge: tajax.leave_one_out(A, b, ridge=ridge, intercept=True))(ridges)
    theirs = RidgeCV(ridges, store_cv_results=True, gcv_mode="svd").fit(double(A), double(b))
    assert relative_error(ours.T**2, theirs.cv_results_) < 1e-4


@pytest.mark.parametrize(
    "call", [tajax.nn.fit, functools.partial(tajax.leave_one_out, intercept=True)]
)
def test_a_path_of_ridges_with_an_intercept_shares_its_matrix(call):
    path = jax.vmap(lambda ridge: call(np.ones((11, 5)), np.ones(11), ridge=ridge))
    assert "13x11x5x" not in jax.jit(path).lower(np.ones(13)).as_text()


@pytest.mark.thorough
def test_leave_one_out_takes_weights_for_each_target():
    (A, b), weights = system(M, N, k=2), np.random.default_rng(0).random((M, 2))
    expected = [refits(A, b[:, j], 0.3, weights[:, j]) for j in range(2)]
    assert_allclose(leave_one_out(A, b, 0.3, weights).T, expected, rtol=1e-9)


@pytest.mark.thorough
def test_no_size_of_a_ridge_or_a_weight_loses_a_free_feature():
    A, b, ones = np.eye(3, dtype=np.float32), np.ones(3, np.float32), np.ones(3)
    assert_allclose(
        jitted(A, b, weights=1e-10 * ones, ridge=np.array([0, 1e30, 1e30])).x, [1, 0, 0]
    )
    assert_allclose(jitted(1e-20 * A, b, weights=ones, ridge=ones).x, 1e-20, rtol=1e-6)
    ridge = np.array([0, 1e16, 1e16])
    held = tajax.Stream(3, dtype=A.dtype).add(A, b).solve(ridge=ridge, bounds=(-9, 9))
    assert_allclose(held.x, 1 / (1 + ridge), rtol=1e-6)
    assert not jitted(A, b, ridge=ridge, radius=9.0).converged


@pytest.mark.thorough
def test_own_weights_round_no_integer_and_let_no_bad_target_spoil_another():
    assert tajax.solve(np.int32([[2**24 + 1]]), [[2.0**24 + 1]], weights=[[1.0]]).x == 1
    weights = [[1, 1], [1, 1], [0, 1]]
    fit = tajax.nn.fit([[0.0], [1], [np.nan]], np.ones((3, 2)), weights, on_failure="nan")
    assert_allclose(fit([[5.0]]), [[1, np.nan]])
