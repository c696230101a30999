"""The forms that bounds take, in `solve` and in the layers, and the errors for wrong ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import tajax
from tajax._inputs.bounds import read_bounds
from tests.bounds.support import by_scipy

A, b = np.ones((3, 2)), np.ones(3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": 0}, TypeError, r"Pass the pair \(lower, upper\)"),
        ({"bounds": [(0, 1)] * 3}, TypeError, "bounds has 3 items"),
        ({"bounds": (1, 0)}, ValueError, "lower bound is 1.0 and the upper is 0.0"),
        ({"bounds": ([0, 2], 1)}, ValueError, "admits no x at the index 1"),
        ({"bounds": (np.nan, 1)}, ValueError, "lower bound is nan"),
        ({"bounds": (np.inf, np.inf)}, ValueError, "admits no x"),
        ({"bounds": (np.zeros(3), np.ones(2))}, ValueError, r"lower bound .* the shape \(2,\)"),
        ({"bounds": (0, 1j)}, TypeError, "bounds is complex"),
        ({"bounds": (0, "1")}, TypeError, "bounds is a str"),
        ({"bounds": (0, 1), "b": 1j * b}, TypeError, "needs a real x"),
        ({"bounds": (0, 1), "radius": 1.0}, ValueError, "bounds and radius"),
        ({"bounds": (0, 1), "method": tajax.Triangle()}, ValueError, "cannot take bounds"),
    ],
)
def test_bad_bounds_are_named(options, error, message):
    with pytest.raises(error, match=message):
        tajax.solve(**({"A": A, "b": b} | options))


def test_none_is_no_bound_and_scipys_class_is_a_pair():
    assert read_bounds((0, None)) == read_bounds(scipy.optimize.Bounds(0)) == (0, np.inf)


def test_without_bounds_a_certificate_has_two_leaves():
    solution = jax.eval_shape(lambda: tajax.solve(A, b))
    assert len(jax.tree.leaves(solution.certificate)) == 2


def test_with_no_rows_x_is_the_shortest_point_inside():
    solution = tajax.solve(np.ones((0, 2)), np.ones(0), bounds=([1, -1], 2))
    assert_array_equal(solution.x, [1, 0])
    assert solution.converged


@pytest.mark.thorough
def test_an_operator_takes_a_tree_of_bounds_and_may_have_complex_values():
    like = {"gain": jnp.zeros(2), "level": jnp.zeros(())}
    matvec = lambda x: jax.lax.complex(x["gain"], jnp.full(2, x["level"]))  # noqa: E731
    operator, b = tajax.Operator(matvec, like), np.array([-1 + 3j, 2 + 5j])
    bounds = {"gain": 0, "level": -np.inf}, {"gain": np.array([9, 1.5]), "level": 9}
    solution = tajax.solve(operator, b, bounds=bounds, method=tajax.ConjugateTriangle(0))
    assert_array_equal(solution.x["gain"], [0, 1.5])
    assert_allclose(solution.x["level"], 4)
    assert solution.certificate.verify(operator, b)
    with pytest.raises(ValueError, match="lower bound in bounds has the structure"):
        tajax.solve(operator, b, bounds=({"gain": 0}, 1))


@pytest.mark.thorough
@pytest.mark.parametrize("module", ["nn", "nnx"])
def test_the_layers_bound_the_coefficients_and_leave_the_intercept_free(module):
    rng, upper = np.random.default_rng(0), np.array([9, 9, 0.5, 9])
    features, weights = 3 + rng.normal(size=(12, 4)), rng.uniform(0.5, 2, 12)
    targets = features @ [1, -1, 2, 0.5] - 20 + rng.normal(size=12)
    root = np.sqrt(weights)
    above = root[:, None] * np.c_[features, np.ones(12)]
    system = np.vstack([above, 0.1**0.5 * np.eye(4, 5)]), np.r_[root * targets, np.zeros(4)]
    expected = by_scipy(*system, [0, 0, 0, 0, -np.inf], [*upper, np.inf])
    layer = getattr(tajax, module).LeastSquares(0.1, bounds=(0, upper))
    plain = tajax.nn.fit(features, targets, weights, ridge=0.1, bounds=(0.0, upper))
    for fit in (layer.fit(features, targets, weights), plain):
        assert_array_equal(fit.coefficients[1:3], [0, 0.5])
        assert_allclose(np.r_[fit.coefficients, fit.intercept], expected, rtol=1e-10)
    assert not jax.tree.leaves(layer)


def test_a_layer_refuses_bounds_that_it_cannot_keep():
    with pytest.raises(TypeError, match=r"call tajax\.nn\.fit"):
        jax.jit(lambda lower: tajax.nn.LeastSquares(bounds=(lower, 1)))(0.0)
    with pytest.raises(ValueError, match="one number for each feature"):
        tajax.nn.LeastSquares(bounds=(np.zeros((2, 2)), 1))


def test_no_right_hand_sides_give_an_x_with_no_columns():
    solution = tajax.solve(A, np.ones((3, 0)), bounds=(0, 1))
    assert solution.x.shape == (2, 0) and solution.status.shape == (0,)
