import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.flatten_util import ravel_pytree

import tajax
from tests.oracles import along, minimiser
from tests.systems import gaussian, relative_error, system


def test_the_gradient_reaches_a_convolution_kernel():
    rng = np.random.default_rng(0)
    kernel, b, direction = gaussian(rng, 3), gaussian(rng, 10), gaussian(rng, 3)

    def loss(kernel):
        blur = tajax.Operator(lambda x: jnp.convolve(x, kernel, mode="valid"), jnp.zeros(12))
        return jnp.sum(tajax.solve(blur, b).x ** 3)

    def expected(kernel):
        return np.sum(minimiser(scipy.linalg.convolution_matrix(kernel, 12, "valid"), b) ** 3)

    slope = jax.jit(jax.grad(loss))(kernel) @ direction
    np.testing.assert_allclose(slope, along(expected, kernel, direction), rtol=1e-8)


def test_a_real_x_with_a_complex_output_is_solved_over_real_x():
    b, weights = gaussian(np.random.default_rng(0), 3, complex), np.array([1.0, 2.0, 3.0])
    spectrum = tajax.Operator(lambda x: jnp.fft.fft(x)[:3], jnp.zeros(8))
    solution = tajax.solve(spectrum, b, weights=weights)
    F = np.fft.fft(np.eye(8))[:3]
    expected = minimiser(np.r_[F.real, F.imag], np.r_[b.real, b.imag], weights=np.tile(weights, 2))
    assert solution.x.dtype == float
    assert relative_error(solution.x, expected) < 1e-13
    # No real signal has an imaginary mean, and the certificate points at exactly that.
    np.testing.assert_allclose(
        solution.certificate.direction, [1j * np.sign(b[0].imag), 0, 0], atol=1e-13
    )
    assert solution.certificate.verify(spectrum, b)


def test_a_gauss_newton_step_on_a_network_maps_pytrees_to_pytrees():
    rng = np.random.default_rng(0)
    parameters = {"hidden": gaussian(rng, (2, 4)), "out": (gaussian(rng, 4), np.array(0.5))}
    inputs = gaussian(rng, (6, 2))

    def network(parameters):
        hidden = jax.nn.relu(inputs @ parameters["hidden"])
        return {"y": hidden @ parameters["out"][0] + parameters["out"][1], "mean": hidden.mean()}

    jacobian = tajax.Operator(lambda v: jax.jvp(network, (parameters,), (v,))[1], parameters)
    b = {"y": gaussian(rng, 6), "mean": 0.3}
    step = tajax.solve(jacobian, b).x
    flat, unflatten = ravel_pytree(parameters)
    dense = jax.jit(jax.jacobian(lambda flat: ravel_pytree(network(unflatten(flat)))[0]))(flat)
    assert jax.tree.structure(step) == jax.tree.structure(parameters)
    expected = minimiser(np.asarray(dense), np.r_[b["mean"], b["y"]])
    assert relative_error(ravel_pytree(step)[0], expected) < 1e-11


@pytest.mark.parametrize(
    "matvec",
    [lambda x: 2 * x + 1, lambda x: x + 1e-20, jnp.abs, jnp.square, lambda x: jnp.clip(x, -5, 5)],
)
def test_a_function_that_is_not_linear_is_an_error(matvec):
    with pytest.raises(ValueError, match="not linear"):
        tajax.Operator(matvec, jnp.zeros(3))


def test_a_traced_offset_fails_its_own_item():
    def solve(offset):
        A = tajax.Operator(lambda x: 2 * x + offset, jnp.zeros(3))
        return tajax.solve(A, jnp.ones(3), on_failure="nan")

    solution = jax.vmap(solve)(jnp.array([0.0, 1.0]))
    assert str(solution.status) == "[SOLVED NONFINITE]"
    np.testing.assert_allclose(solution.x, [[0.5] * 3, [np.nan] * 3])


def test_an_operator_sees_the_values_that_it_closed_over_when_it_was_made():
    scale = [2.0]

    def matvec(x):
        return scale[0] * x

    first = tajax.Operator(matvec, jnp.zeros(2))
    scale[0] = 4.0
    second = tajax.Operator(matvec, jnp.zeros(2))
    np.testing.assert_allclose(
        [first.matvec(jnp.ones(2)), second.matvec(jnp.ones(2))], [[2, 2], [4, 4]]
    )


@pytest.mark.parametrize(
    ("b", "message"),
    [
        (np.ones(3), r"b has the shape \(3,\)\. Give it the shape \(2,\)"),
        ({"y": np.ones(2)}, "structure"),
    ],
)
def test_b_must_be_what_matvec_returns(b, message):
    with pytest.raises(ValueError, match=message):
        tajax.solve(tajax.Operator(jnp.diff, jnp.zeros(3)), b)


def test_gradients_reach_a_and_b_through_prepare_and_jit():
    rng = np.random.default_rng(0)
    arguments = system(8, 5)
    direction = (gaussian(rng, (8, 5)), gaussian(rng, 8))
    inner = jax.jit(lambda prepared, b: jnp.sum(tajax.solve(prepared, b).x ** 3))
    gradient = eqx.filter_jit(jax.grad(lambda pair: inner(tajax.prepare(pair[0]), pair[1])))(
        arguments
    )
    expected = along(lambda pair: np.sum(minimiser(*pair) ** 3), arguments, direction, step=1e-4)
    np.testing.assert_allclose(sum(map(np.vdot, gradient, direction)), expected, rtol=1e-8)


@pytest.mark.thorough
def test_a_prepared_matrix_serves_a_wider_dtype_and_a_ridge():
    A, b = system(8, 5, dtype=np.float32)
    b = b.astype(float) * (1 + 2j)
    assert (
        relative_error(tajax.solve(tajax.prepare(A), b, ridge=0.1).x, minimiser(A, b, ridge=0.1))
        < 1e-13
    )


@pytest.mark.thorough
def test_a_row_of_weight_zero_is_masked_even_if_the_function_gives_nan_there():
    A, b = system(8, 5)
    weights = np.r_[0, np.ones(7)]

    def solve(matrix):
        operator = tajax.Operator(lambda x: matrix @ x, jnp.zeros(5))
        return tajax.solve(operator, b, weights=weights, on_failure="nan")

    masked, live = A.copy(), A.copy()
    masked[0, 1] = live[1, 1] = np.nan
    solution = jax.vmap(solve)(np.stack([masked, live]))
    assert relative_error(solution.x[0], minimiser(A[1:], b[1:])) < 1e-13
    assert solution.status[1] == tajax.Status.NONFINITE


@pytest.mark.thorough
def test_a_gradient_with_a_ridge_takes_one_backward_solve():
    # Five singular values, so that every solve takes five steps of two products each.
    scales, products = np.resize([1.0, 0.8, 0.6, 0.4, 0.2], 40), []

    def count(v):
        jax.debug.callback(lambda _: products.append(1), v)
        return v

    def counted(x):
        return jax.lax.custom_linear_solve(lambda v: v, x, lambda _, v: count(v), symmetric=True)

    def loss(scales, b):
        A = tajax.Operator(lambda x: scales * counted(x), jnp.zeros(40))
        return jnp.sum(jnp.sin(tajax.solve(A, b, ridge=0.1, rtol=1e-10).x))

    def products_of(function, scales):
        products.clear()
        jax.block_until_ready(function(scales, np.linspace(1, 2, 40)))
        jax.effects_barrier()
        return len(products)

    # With one singular value a solve takes one step, and all other products stay as they are.
    forward, both = (
        products_of(function, scales) - products_of(function, np.ones(40))
        for function in (jax.jit(loss), jax.jit(jax.grad(loss, (0, 1))))
    )
    assert forward > 0
    assert both == 2 * forward
