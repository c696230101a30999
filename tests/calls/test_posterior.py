"""`posterior` against float64 formulas and statsmodels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api
from numpy.testing import assert_allclose

import tajax
from benchmarks.real_matrices import real_system
from tests.methods.test_rounded import factor_shapes
from tests.oracles import along, gaussian_members, pairing, random_like
from tests.systems import double, eps, gaussian, relative_error, system


def members(posterior, queries):
    found = {
        "x": posterior.solution.x,
        "logdet": posterior.logdet,
        "covariance": posterior.covariance(),
        "variance": posterior.variance(queries),
        "standard_errors": posterior.standard_errors,
    }
    return found | ({"log_evidence": posterior.log_evidence} if posterior.has_prior else {})


@jax.jit
def everything(A, b, queries, ridge, weights):
    return members(tajax.posterior(A, b, ridge=ridge, weights=weights), queries)


def assert_members(found, expected, allowed):
    for name, value in found.items():
        if not np.isnan(expected[name]).all():
            assert relative_error(np.ravel(value), np.ravel(expected[name])) < allowed, name


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("shape", "dtype", "each_feature"),
    [
        ((12, 5), np.float32, False),
        ((6, 11), np.float32, False),
        ((12, 5), np.complex128, False),
        ((6, 11), np.complex64, False),
        ((6, 11), np.float64, True),
    ],
)
def test_every_member_is_right_at_any_rank_and_scale(shape, dtype, each_feature):
    rng, (m, n), real = np.random.default_rng(0), shape, np.finfo(dtype).dtype.type
    for rank in (min(shape), 3):
        for size, scale in [(0, 1), (1e-3, 1), (5, 1), (0, 2.0**30), (0.1, 2.0**-25)]:
            A, b = system(m, n, rank=rank, dtype=dtype, k=2)
            A, queries = A * real(scale), gaussian(rng, (3, n), dtype) * real(scale)
            ridge = real(size * scale**2 * (rng.uniform(0.1, 9, (n, 1)) if each_feature else 1))
            weights = real(np.r_[0, rng.uniform(0.1, 9, m - 1)])
            expected = gaussian_members(A, b, queries, ridge, weights)
            A[0], b[0] = np.nan, np.nan
            allowed = 1e-4 if real is np.float32 else 1e-11
            assert_members(everything(A, b, queries, ridge, weights), expected, allowed)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["deep ReLU features", "wide ReLU features", "random tanh basis"])
def test_real_features_give_values_to_1e_5_and_gradients_to_1e_3(name):
    A, b = (part.astype(np.float32) for part in real_system(name))
    b, queries, ridge = b.reshape(len(b), -1)[:, 0], A[:20] + A[20:40], np.float32(1e-3)

    def losses(A, ridge):
        found = members(tajax.posterior(A, b, ridge=ridge), queries)
        return jnp.stack([found["log_evidence"], found["variance"].sum()]), found

    def run(A, ridge):
        _, pull_back, found = jax.vjp(losses, A, ridge, has_aux=True)
        return found, jax.lax.map(pull_back, jnp.eye(2, dtype=np.float32))

    found, (in_A, in_ridge) = jax.jit(run)(A, ridge)
    expected = gaussian_members(A, b, queries, ridge)
    assert_members(found, expected, 1e-5)
    A, x, inverse, ridge = double(A), expected["x"], expected["covariance"], float(ridge)
    solved = inverse @ queries.T
    assert relative_error(in_A[0], np.outer(b - A @ x, x) - A @ inverse) < 1e-3
    assert relative_error(in_A[1], -2 * A @ solved @ solved.T) < 1e-3
    slopes = (len(x) / ridge - np.trace(inverse) - x @ x) / 2, -np.sum(solved**2)
    assert_allclose(in_ridge, slopes, rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*rank-deficient")
@pytest.mark.parametrize(
    "name", ["raw cancer table", "raw house table", "raw house table, one-hot"]
)
def test_standard_errors_are_those_of_statsmodels_on_a_raw_table(name):
    A, b = (part.astype(np.float32) for part in real_system(name))
    b = b.reshape(len(b), -1)[:, 0]
    weights = np.float32(np.random.default_rng(0).uniform(0.5, 2, len(b)))
    expected = statsmodels.api.WLS(double(b), double(A), double(weights)).fit().bse
    assert_allclose(tajax.posterior(A, b, weights=weights).standard_errors, expected, rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sparse_design_of_deficient_rank_has_the_dense_posterior(dtype):
    rng = np.random.default_rng(0)
    A = np.c_[np.eye(12)[rng.integers(12, size=6000)], np.ones(6000)].astype(dtype)
    b = gaussian(rng, 6000, dtype)
    found = members(tajax.posterior(scipy.sparse.csr_array(A), b), A[:3])
    assert_members(found, gaussian_members(A, b, A[:3], 0), 1000 * eps(dtype))


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_without_a_ridge_derivatives_are_right_along_changes_that_keep_the_rank(shape):
    rng, (m, n) = np.random.default_rng(0), shape
    at = [gaussian(rng, size, complex) for size in [(m, 2), (2, n), m, (3, n)]]
    at.append(rng.uniform(0.5, 2, m))
    names = "logdet", "covariance", "variance", "standard_errors"

    def total(found):
        return sum(jnp.sum(jnp.cos(found[name].real + found[name].imag)) for name in names)

    def loss(at):
        return total(members(tajax.posterior(at[0] @ at[1], at[2], weights=at[4]), at[3]))

    def exact(at):
        return float(total(gaussian_members(at[0] @ at[1], at[2], at[3], 0, at[4])))

    direction = random_like(rng, at)
    slope = pairing(jax.jit(jax.grad(loss))(at), direction)
    assert_allclose(slope, along(exact, at, direction, step=1e-4), rtol=1e-7)


def test_the_evidence_and_its_gradient_are_right_where_tiny_ridges_drop_directions():
    (A, b), rng = system(12, 3, dtype=np.float32), np.random.default_rng(0)
    copies = np.float32([[1, -2, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 1, 0]])
    at = A, np.log(np.float32([1e-16, 3e-16, 1e-30, 1e-29, 5, 1e-20]))

    def evidence(at):
        return tajax.posterior(at[0] @ copies, b, ridge=jnp.exp(at[1])).log_evidence

    def exact(at):
        """Copies of a column are one feature, and their prior variances add."""
        ridge = 1 / (copies**2 @ np.exp(-at[1]))
        return gaussian_members(at[0], b, A, ridge)["log_evidence"]

    value, gradient = jax.jit(jax.value_and_grad(evidence))(at)
    at, direction = tuple(map(double, at)), random_like(rng, at)
    assert_allclose(value, exact(at), rtol=1e-6)
    assert_allclose(pairing(gradient, direction), along(exact, at, direction), rtol=1e-4)


def test_all_members_share_one_factor_and_a_wide_variance_needs_no_square_array():
    def loss(A, b):
        found = members(tajax.posterior(A, b, ridge=1.0), A)
        return sum(part.sum() for part in found.values())

    assert factor_shapes(jax.grad(loss), np.ones((9, 5)), np.ones(9)) == [(5, 5)]
    variance = jax.jit(lambda A: tajax.posterior(A, A[:, 0], ridge=1.0).variance(A))
    assert "999x999" not in variance.lower(np.ones((4, 999))).as_text()


@pytest.mark.thorough
def test_a_batch_has_its_members_and_a_failed_item_spoils_no_other():
    A, b = system(12, 5)
    batch = jax.vmap(lambda A: tajax.posterior(A, b, ridge=1.0, on_failure="nan"))(
        np.stack([A, A * np.nan])
    )
    assert_allclose(batch.logdet, [np.linalg.slogdet(A.T @ A + np.eye(5))[1], np.nan])
    with pytest.raises(eqx.EquinoxRuntimeError, match="A holds NaN"):
        eqx.filter_jit(lambda A: tajax.posterior(A, b).logdet)(A * np.nan)


def test_what_has_no_posterior_is_refused_with_its_mend():
    A, b = np.ones((3, 2)), np.ones((3, 2))
    for options, error, message in [
        ({"A": tajax.Operator(lambda x: A @ x, np.ones(2))}, TypeError, "needs its entries"),
        ({"A": scipy.sparse.eye_array(9000), "b": np.ones(9000)}, ValueError, "factor that fits"),
        ({"ridge": np.ones(2)}, ValueError, "no one posterior"),
        ({"weights": b}, ValueError, "no one posterior"),
    ]:
        with pytest.raises(error, match=message):
            tajax.posterior(**{"A": A, "b": b} | options)
    with pytest.raises(ValueError, match="Pass a ridge above 0"):
        jax.eval_shape(lambda: tajax.posterior(A, b, ridge=0.0).log_evidence)
    with pytest.raises(ValueError, match=r"Give it the shape \(q, 2\)"):
        jax.eval_shape(lambda: tajax.posterior(A, b).variance(np.ones((2, 3))))
