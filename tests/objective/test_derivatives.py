"""Derivatives against finite differences of an SVD. A is U V, so that a change keeps its rank."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tajax
from tests.oracles import along, minimiser, pairing, random_like
from tests.systems import gaussian, relative_error, system

# The rule knows no method, and this one compiles fastest.
PLAIN = tajax.ConjugateTriangle(memory_bytes=0)


def loss_of(x, residual_norm, numpy):
    # A cube, because the norm itself has a kink where a ridge lifts it from 0.
    return numpy.sum(numpy.cos(x.real) + x.real * x.imag) + numpy.sin(residual_norm) ** 3


def expected_loss(arguments):
    options = dict(arguments)
    A, b = options.pop("U") @ options.pop("V"), options.pop("b")
    x = minimiser(A, b, **options)
    residual = np.sqrt(options.get("weights", 1)) * (b - A @ x)
    return loss_of(x, np.linalg.norm(residual), np)


def loss(arguments, method=None):
    options = dict(arguments)
    solution = tajax.solve(
        options.pop("U") @ options.pop("V"), options.pop("b"), method=method, **options
    )
    return loss_of(solution.x, solution.residual_norm, jnp)


@functools.partial(jax.jit, static_argnums=2)
def forward_over_reverse(arguments, direction, method=None):
    """The loss, its gradient, its derivative in forward mode, and a Hessian-vector product."""
    function = jax.value_and_grad(functools.partial(loss, method=method))
    return jax.jvp(function, (arguments,), (direction,))


def point(m, n, rank, dtype=float, seed=0, **options):
    """Arguments, and a direction that keeps the rank. U and V have one shape for every rank."""
    rng = np.random.default_rng(seed)
    live = np.arange(min(m, n)) < rank
    arguments = {
        "U": system(m, min(m, n), condition=2, dtype=dtype, seed=seed)[0] * live,
        "V": system(min(m, n), n, condition=2, dtype=dtype, seed=seed + 1)[0],
        "b": gaussian(rng, m, dtype),
        "x0": gaussian(rng, n, dtype),
        **{name: np.asarray(value, float) for name, value in options.items()},
    }
    direction = jax.tree.map(lambda d: 0.2 * d, random_like(rng, arguments))
    direction["U"] *= live
    return arguments, direction


def assert_derivatives(arguments, direction, method=None, one_sided=False):
    (value, gradient), (slope, curvature) = forward_over_reverse(arguments, direction, method)
    first, second = (
        along(expected_loss, arguments, direction, order, one_sided=one_sided) for order in (1, 2)
    )
    np.testing.assert_allclose(value, expected_loss(arguments), rtol=1e-11)
    np.testing.assert_allclose([slope, pairing(gradient, direction)], first, rtol=1e-7)
    np.testing.assert_allclose(pairing(curvature, direction), second, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("m", "n", "dtype", "method"),
    [
        (7, 4, complex, None),
        (4, 7, complex, tajax.ConjugateTriangle()),
        (4, 4, float, tajax.Triangle()),
    ],
)
def test_derivatives_to_second_order_at_any_rank(m, n, dtype, method):
    for rank in (4, 2):
        assert_derivatives(*point(m, n, rank, dtype), method)
    arguments, direction = point(m, n, 4, dtype)
    repeated = {"U": np.eye(m, 4, dtype=dtype), "V": np.eye(4, n, dtype=dtype)}
    assert_derivatives(arguments | repeated, direction, method)


@pytest.mark.thorough
@pytest.mark.parametrize(("m", "n"), [(7, 4), (4, 7)])
def test_derivatives_in_ridge_and_weights_including_at_zero(m, n):
    weights = np.geomspace(0.01, 30, m)
    for rank in (4, 2):
        for ridge in (0.3, 1e-3, 1e3):
            arguments, direction = point(m, n, rank, ridge=ridge, weights=weights)
            direction["ridge"], direction["weights"] = (
                ridge * direction["ridge"],
                weights * direction["weights"],
            )
            assert_derivatives(arguments, direction)

    masked = np.r_[0, np.ones(m - 1)]
    for rank, ridge, weights in [
        (4, 0, 1 + masked),
        (2, 0, masked),
        (4, 0.3, masked),
        (2, 0.3, masked),
    ]:
        arguments, direction = point(m, n, rank, ridge=ridge, weights=weights)
        arguments["x0"], direction["x0"] = np.zeros(n), np.zeros(n)
        direction["ridge"], direction["weights"] = np.array(0.02), np.abs(direction["weights"])
        assert_derivatives(arguments, direction, one_sided=True)


@pytest.mark.thorough
def test_derivatives_on_the_boundary_inside_it_and_where_it_cuts_x0_short():
    for rank, radius in [(4, 0.3), (2, 0.3), (4, 100.0), (2, 100.0)]:
        assert_derivatives(
            *point(7, 4, rank, radius=radius, ridge=0.3, weights=np.arange(1, 8)), PLAIN
        )
    arguments, direction = point(7, 4, 2, radius=1.0, ridge=0.0, weights=np.arange(1, 8))
    arguments["x0"], direction["ridge"] = 50 * arguments["x0"], np.array(0.0)
    shortest = minimiser(
        arguments["U"] @ arguments["V"], arguments["b"], weights=arguments["weights"]
    )
    for factor in (1.5, 0.5):
        assert_derivatives(
            arguments | {"radius": factor * np.linalg.norm(shortest)}, direction, PLAIN
        )

    arguments["radius"], direction["radius"] = np.array(0.0), np.array(0.2)
    (_, gradient), (slope, _) = forward_over_reverse(arguments, direction, PLAIN)
    A, b, weights = arguments["U"] @ arguments["V"], arguments["b"], arguments["weights"]
    # At radius 0, x leaves the origin along AᴴWb, and only the residual's norm feels that at once.
    length = np.linalg.norm(np.sqrt(weights) * b)
    expected = (
        -3 * np.sin(length) ** 2 * np.cos(length) * np.linalg.norm(A.T @ (weights * b)) / length
    )
    np.testing.assert_allclose(gradient["radius"], expected, rtol=1e-10)
    np.testing.assert_allclose(slope, pairing(gradient, direction), rtol=1e-10)


@pytest.mark.thorough
def test_reverse_over_reverse_is_right_inside_scan():
    arguments, direction = point(4, 7, 2)

    def scanned(arguments):
        def body(b, _):
            return 2 * b, loss(arguments | {"b": b}, PLAIN)

        return jax.lax.scan(body, arguments["b"], length=2)[1].sum()

    def slope(arguments):
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, jax.grad(scanned)(arguments), direction)))

    def expected(arguments):
        return expected_loss(arguments) + expected_loss(arguments | {"b": 2 * arguments["b"]})

    curvature = pairing(jax.jit(jax.grad(slope))(arguments), direction)
    np.testing.assert_allclose(curvature, along(expected, arguments, direction, 2), rtol=1e-5)


def pinv_gradients(A, b, g, rank):
    """Golub and Pereyra's gradients of gᵀA⁺b in A and b."""
    left, values, right = np.linalg.svd(np.asarray(A, float), full_matrices=False)
    inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
    x, t = inverse @ b, inverse.T @ g
    terms = [(-t, x), (b - A @ x, inverse @ t), (inverse.T @ x, g - A.T @ t)]
    return sum(np.outer(*term) for term in terms), t


@jax.jit
def gradients(A, b, g):
    solution, pull_back = jax.vjp(lambda A, b: tajax.solve(A, b).x, A, b)
    return solution, *pull_back(g)


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "large"), [(np.float32, 1e18), (np.float64, 1e150)])
def test_scale_changes_no_digits_of_the_answer_or_the_gradient(dtype, large):
    for rank in (5, 3):
        A, b = system(8, 5, rank=rank, dtype=dtype)
        g = np.arange(1.0, 6.0, dtype=dtype)
        x = np.linalg.pinv(A.astype(float), rtol=1e-5) @ b
        expected = (x, *pinv_gradients(A.astype(float), b.astype(float), g.astype(float), rank))
        small = 1 / large
        for of_A, of_b, of_loss in [
            (1, 1, 1), (large, large, 1), (small, small, 1), (1, large, 1), (1, small, 1),
            (large, 1, large), (small, 1, small), (1, 1, 1e-13),
        ]:  # fmt: skip
            found = gradients(dtype(of_A) * A, dtype(of_b) * b, dtype(of_loss) * g)
            scales = (of_b / of_A, of_loss / of_A * of_b / of_A, of_loss / of_A)
            for value, scale, truth in zip(found, scales, expected, strict=True):
                assert (
                    relative_error(np.asarray(value, float) / scale, truth)
                    < 300 * np.finfo(dtype).eps
                )


def degenerate_systems():
    A, b = system(8, 5)
    yield "b = 0", A, 0 * b, 5
    yield "A = 0", 0 * A, b, 0
    yield "both 0", 0 * A, 0 * b, 0
    yield "b orthogonal to the range", A, b - A @ np.linalg.pinv(A) @ b, 5
    yield "b in the range", A, A @ np.ones(5), 5
    yield "zero rows", A * (np.arange(8) < 4)[:, None], b, 4
    yield "zero columns", A * (np.arange(5) < 3), b, 3
    yield "repeated columns", A[:, [0, 1, 1, 2, 0]], b, 3
    yield "identity", np.eye(8, 5), b, 5


@pytest.mark.parametrize(("name", "A", "b", "rank"), list(degenerate_systems()))
def test_degenerate_systems_have_the_minimum_norm_answer_and_its_gradient(name, A, b, rank):
    g = np.arange(1.0, 6.0)
    expected = (np.linalg.pinv(A) @ b, *pinv_gradients(A, b, g, rank))
    for value, truth in zip(gradients(A, b, g), expected, strict=True):
        np.testing.assert_allclose(value, truth, atol=1e-10)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("shape", "columns"), [((0, 3), ()), ((3, 0), ()), ((3, 2), (0,))])
def test_empty_systems_converge_with_empty_or_zero_gradients(shape, columns):
    def total(A, b):
        solution = tajax.solve(A, b)
        return solution.x.sum(), solution

    A, b = np.ones(shape), np.ones((shape[0], *columns))
    (A_gradient, b_gradient), solution = jax.jit(jax.grad(total, (0, 1), has_aux=True))(A, b)
    np.testing.assert_array_equal(solution.x, np.zeros((shape[1], *columns)), strict=True)
    np.testing.assert_allclose(solution.residual_norm, np.linalg.norm(b, axis=0))
    assert np.all(solution.converged)
    np.testing.assert_array_equal(A_gradient, 0 * A, strict=True)
    np.testing.assert_array_equal(b_gradient, 0 * b, strict=True)


def test_a_one_by_one_system_is_a_division():
    found = gradients(np.array([[4.0]]), np.array([2.0]), np.array([1.0]))
    np.testing.assert_allclose([value.item() for value in found], [2 / 4, -2 / 16, 1 / 4])


def test_the_residual_norm_has_derivative_zero_only_at_rounding_level():
    t, noise = np.arange(500.0), 0.1 * gaussian(np.random.default_rng(0), 500)
    A, b = np.c_[t, np.ones(500)], np.c_[100 + 0.01 * t, 100 + 0.01 * t + noise]
    norms = lambda b: tajax.solve(np.float32(A), b, method=PLAIN).residual_norm  # noqa: E731
    gradient = jax.jit(jax.grad(lambda b: norms(b).sum()))(np.float32(b))
    residual = noise - A @ np.linalg.lstsq(A, noise)[0]
    assert not np.any(gradient[:, 0])
    assert relative_error(gradient[:, 1], residual / np.linalg.norm(residual)) < 1e-3


def test_what_a_gradient_stores_does_not_grow_with_the_steps():
    def stored(max_steps):
        def pull_back(A, b):
            method = tajax.ConjugateTriangle(memory_bytes=0)
            return jax.vjp(
                lambda A, b: tajax.solve(A, b, method=method, max_steps=max_steps).x, A, b
            )[1]

        saved = jax.eval_shape(pull_back, np.ones((8, 5)), np.ones(8))
        return sum(leaf.size for leaf in jax.tree.leaves(saved))

    assert 40 <= stored(10) == stored(10_000)


@pytest.mark.thorough
def test_padding_costs_a_float32_gradient_no_digits_at_a_small_ridge():
    rng = np.random.default_rng(0)
    A, b, live = gaussian(rng, (40, 16), np.float32), gaussian(rng, 40, np.float32), 5

    @jax.jit
    def gradient(ridge):
        weights = np.float32(np.arange(40) < live)
        return jax.grad(lambda *s: tajax.solve(*s, weights=weights, ridge=ridge).x.sum(), (0, 1))(
            A, b
        )

    rows, targets, g = A[:live].astype(float), b[:live].astype(float), np.ones(16)
    for ridge in (1e-2, 1e-4, 1e-6):
        inverse = np.linalg.inv(rows @ rows.T + ridge * np.eye(live))
        y, t = inverse @ targets, inverse @ rows @ g
        expected = np.outer(y, g - rows.T @ t) - np.outer(t, rows.T @ y), t
        for found, truth in zip(gradient(ridge), expected, strict=True):
            assert relative_error(found[:live], truth) < 1e-4
            assert not np.any(found[live:])
