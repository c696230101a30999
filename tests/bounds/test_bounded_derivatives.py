"""Derivatives of bounded solves, against finite differences of SciPy's answers and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tajax
from tests.bounds.support import KINDS, by_scipy
from tests.oracles import along, pairing, random_like


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("shape", "kind", "method"),
    [
        ((9, 6), "dense", None),
        ((3, 14), "dense", None),
        ((6, 9), "sparse", tajax.ConjugateTriangle(0)),
    ],
)
def test_derivatives_in_every_argument_in_both_modes_and_to_second_order(shape, kind, method):
    def loss(arguments):
        A, b, lower, upper, objective = arguments
        x = tajax.solve(KINDS[kind](A), b, bounds=(lower, upper), method=method, **objective).x
        return jnp.sum(jnp.cos(1 + x))

    def expected(arguments):
        A, b, lower, upper, objective = arguments
        xs = [by_scipy(A, column, lower, upper, **objective) for column in b.T]
        return np.sum(np.cos(1 + np.array(xs)))

    rng, (m, n) = np.random.default_rng(0), shape
    objective = {"ridge": np.array(0.3), "weights": rng.uniform(0.5, 2, m)}
    lower, upper = -0.3 * rng.random(n), 0.4 * rng.random(n)
    at = rng.normal(size=shape), rng.normal(size=(m, 2)) * [1, 4], lower, upper, objective
    direction = jax.tree.map(lambda d: 0.01 * d, random_like(rng, at))
    both = jax.jit(lambda at, direction: jax.jvp(jax.value_and_grad(loss), (at,), (direction,)))
    (value, gradient), (slope, curvature) = both(at, direction)
    assert all(np.any(part) for part in jax.tree.leaves(gradient))
    assert_allclose(value, expected(at), rtol=1e-12)
    assert_allclose([slope, pairing(gradient, direction)], along(expected, at, direction), 1e-7)
    assert_allclose(pairing(curvature, direction), along(expected, at, direction, 2, 0.01), 1e-4)


@jax.jit
def jacobians(A, b, lower, upper):
    x_of = lambda b, lower, upper: tajax.solve(A, b, bounds=(lower, upper)).x  # noqa: E731
    return jax.jacrev(x_of, (0, 1, 2))(b, lower, upper)


@pytest.mark.thorough
def test_an_entry_on_its_bound_follows_that_bound_even_with_a_zero_multiplier():
    b, lower, upper = np.array([0.0, 2, -3, 0.5]), np.array([0.0, 1, 1, 0]), np.ones(4)
    in_b, in_lower, in_upper = jacobians(np.eye(4), b, lower, upper)
    assert_allclose(in_b, np.diag([0, 0, 0, 1]), atol=1e-15)
    assert_allclose(in_lower, np.diag([1, 0, 1, 0]), atol=1e-15)
    assert_allclose(in_upper, np.diag([0, 1, 0, 0]), atol=1e-15)


@pytest.mark.thorough
def test_dependent_free_columns_give_the_derivative_of_their_pseudoinverse():
    A = np.random.default_rng(1).normal(size=(4, 3))[:, [0, 0, 1, 2]]
    lower, upper = np.array([-np.inf, -9, -9, 0]), np.full(4, np.inf)
    in_b, in_lower, _ = jacobians(A, A @ [1, 1, 1, -1], lower, upper)
    inverse = np.linalg.pinv(A[:, :3])
    assert_allclose(in_b, np.vstack([inverse, np.zeros(4)]), atol=1e-12)
    assert_allclose(in_lower[:, 3], np.r_[-inverse @ A[:, 3], 1], atol=1e-12)
