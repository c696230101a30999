"""Solves inside `shard_map`, on 2 × 2 devices. `test_manual_axes.py` runs them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P, lax
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import tajax
from tests.oracles import along, pairing, random_like

MESH = jax.make_mesh((2, 2), ("i", "j"), (AxisType.Auto,) * 2)
PLAIN = tajax.ConjugateTriangle(memory_bytes=0)
rng = np.random.default_rng(0)
AS, BS = rng.standard_normal((2, 5, 3)), rng.standard_normal((2, 5))


def on_grid(function, **options):
    """function(AS[i], BS[j]) on the device (i, j)."""
    specs = {"in_specs": (P("i"), P("j")), "out_specs": P("i", "j")}
    local = lambda A, b: function(A[0], b[0])[None, None]  # noqa: E731
    return jax.shard_map(local, mesh=MESH, **specs, **options)


def by_numpy(function, As, bs):
    return np.array([[function(A, b) for b in bs] for A in As])


def least_squares(A, b):
    return np.linalg.lstsq(A, b)[0]


def by_operator(A, b):
    return tajax.solve(tajax.Operator(lambda x: A @ x, jnp.zeros(3)), b, method=PLAIN).x


def ridge_prediction(A, b):
    centred = A - A.mean(axis=0)
    return centred @ np.linalg.solve(centred.T @ centred + np.eye(3), centred.T @ b) + b.mean()


@pytest.mark.parametrize(
    ("function", "exact", "compiled"),
    [
        (lambda A, b: tajax.solve(tajax.prepare(A), b).x, least_squares, False),
        (by_operator, least_squares, True),
        (lambda A, b: tajax.nn.LeastSquares().fit(A, b)(A), ridge_prediction, True),
    ],
)
def test_a_gradient_sums_over_the_devices_that_share_an_argument(function, exact, compiled):
    def loss(arrays):
        return (jax.jit(on_grid(function))(*arrays) ** 3).sum()

    def exact_loss(arrays):
        return (by_numpy(exact, *arrays) ** 3).sum()

    both, step = jax.value_and_grad(loss), random_like(rng, (AS, BS))
    value, gradient = (jax.jit(both) if compiled else both)((AS, BS))
    assert_allclose(value, exact_loss((AS, BS)))
    assert_allclose(pairing(gradient, step), along(exact_loss, (AS, BS), step), rtol=1e-7)


def test_a_second_derivative_and_a_result_that_varies_over_one_axis_only():
    @partial(jax.shard_map, mesh=MESH, in_specs=P("i"), out_specs=P("i"))
    def x_of(A):
        return tajax.solve(A[0], BS[0]).x

    def exact(As):
        return (by_numpy(least_squares, As, BS[:1]) ** 2).sum()

    step, gradient = random_like(rng, AS), jax.grad(lambda As: (x_of(As) ** 2).sum())
    curvature = jax.jit(jax.grad(lambda As: jnp.vdot(gradient(As), step)))(AS)
    assert_allclose(pairing(curvature, step), along(exact, AS, step, order=2), rtol=1e-6)


def test_the_papers_functions_answer_for_each_device():
    def answers(A, b):
        scale, p = jnp.abs(A[0, 0]), jnp.abs(b[:1])
        inside = (
            tajax.in_hull(jnp.stack([0 * scale, scale])[:, None], p, atol=1e-6),
            tajax.in_ellipsoid(scale[None, None], p, 1.0, atol=1e-6),
            tajax.in_convex_set(lambda c: scale * jnp.sign(c), p, 0 * p, atol=1e-6),
        )
        radius = tajax.smallest_radius(scale[None, None], p, atol=1e-9).upper
        last = tajax.trace(scale[None, None], p, steps=3).x[-1, 0]
        return jnp.stack([*(answer.inside.astype(float) for answer in inside), radius, last])

    def exact(A, b):
        return 3 * [abs(b[0]) <= abs(A[0, 0])] + 2 * [abs(b[0] / A[0, 0])]

    As, bs = np.array([1.0, 3])[:, None, None], np.array([0.5, 2])[:, None]
    assert_allclose(jax.jit(on_grid(answers))(As, bs), by_numpy(exact, As, bs), rtol=0.01)


def test_a_matvec_that_talks_to_other_devices_is_refused():
    def solve(A, b):
        return tajax.solve(tajax.Operator(lambda x: lax.psum(A @ x, "i"), jnp.zeros(3)), b).x

    with pytest.raises(TypeError, match="matvec or its transpose uses psum"):
        jax.jit(on_grid(solve))(AS, BS)


@pytest.mark.parametrize("options", [{}, {"check_vma": False}, {"axis_names": {"j"}}])
def test_a_failure_on_one_device_raises_or_else_reaches_the_others_as_nan(options):
    @partial(jax.jit, static_argnums=1)
    def x_of(bs, on_failure):
        def local(b):
            x = tajax.solve(AS[0], b[0], method=PLAIN, on_failure=on_failure).x
            return (lax.pmean(x, "j") if on_failure == "nan" else x)[None]

        return jax.shard_map(local, mesh=MESH, in_specs=P("j"), out_specs=P("j"), **options)(bs)

    spoilt = BS * [[1], [np.nan]]
    assert_allclose(x_of(BS, "nan")[0], least_squares(AS[0], BS.mean(axis=0)))
    assert np.isnan(x_of(spoilt, "nan")).all()
    assert_allclose(x_of(BS, "raise")[1], least_squares(AS[0], BS[1]))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="b holds NaN"):
        x_of(spoilt, "raise").block_until_ready()


def test_devices_may_solve_different_numbers_of_systems():
    def repeated(A, b):
        def step(i, total):
            return total + tajax.solve(A, b + i.astype(float), method=PLAIN).x

        return lax.fori_loop(0, 1 + lax.axis_index("i"), step, jnp.zeros(3))

    expected = by_numpy(least_squares, AS, BS)
    expected[1] += by_numpy(least_squares, AS, BS + 1)[1]
    assert_allclose(jax.jit(on_grid(repeated, check_vma=False))(AS, BS), expected)


def test_a_layer_takes_rows_that_are_sharded_on_an_explicit_axis():
    mesh = jax.make_mesh((4,), ("rows",), (AxisType.Explicit,))
    A, b = rng.standard_normal((8, 3)), rng.standard_normal(8)
    sharded = jax.device_put((A, b), NamedSharding(mesh, P("rows")))

    def loss(arrays):
        return (tajax.nn.LeastSquares().fit(*arrays)(arrays[0]) ** 2).sum()

    def exact(arrays):
        return (ridge_prediction(*arrays) ** 2).sum()

    assert_allclose(loss(sharded), exact((A, b)))
    with jax.set_mesh(mesh):
        gradient, step = jax.jit(jax.grad(loss))(sharded), random_like(rng, (A, b))
    assert_allclose(pairing(gradient, step), along(exact, (A, b), step), rtol=1e-7)
