"""Tests that need four devices. `test_sharding.py` runs them in a process that has as many."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType

import tajax
from tests.oracles import minimiser
from tests.sharding.collectives import collectives, in_steps
from tests.sharding.support import (
    NO_MEMORY,
    assert_close,
    assert_sharded_alike,
    by_rows,
    exact,
    half_square,
    largest,
    mesh_of,
    place,
    run,
)
from tests.systems import double, relative_error, system

N, K = 12, 2


def test_a_long_prepared_matrix_and_its_gradient_stay_sharded_by_rows():
    # Three of the four devices, each with a prime number of rows, so that the runs need padding.
    mesh = mesh_of(AxisType.Explicit, 3)
    A, b = system(3 * 1031, N, rank=7, k=K)
    sharded = by_rows(mesh, A, b)

    def loss(A, b):
        return half_square(tajax.solve(tajax.prepare(A), b))

    (gradients, x), found = run(jax.grad(loss, (0, 1), has_aux=True), *sharded)
    jax.tree.map(assert_close, (x, *gradients), exact(A, b))
    jax.tree.map(assert_sharded_alike, list(gradients), sharded)
    assert largest(found) == N * N  # a Gram matrix


def test_sharded_columns_exchange_only_scalars_and_have_an_eager_gradient():
    mesh = mesh_of(AxisType.Explicit)
    A, b = system(40, N, rank=7, k=8)
    sharded = place(mesh, A), place(mesh, b, None, "devices")

    def loss(A, b):
        return half_square(tajax.solve(A, b, method=NO_MEMORY))

    with jax.set_mesh(mesh):
        gradients, x = jax.grad(loss, (0, 1), has_aux=True)(*sharded)
        found = run(loss, *sharded)[1]
    jax.tree.map(assert_close, (x, *gradients), exact(A, b))
    jax.tree.map(assert_sharded_alike, (x, *gradients), (sharded[1], *sharded))
    assert {collective.kind for collective in found} == {"all-reduce"}
    assert largest(found) == 1


def test_a_solve_exchanges_what_is_documented_and_fails_on_every_device():
    mesh = mesh_of(AxisType.Explicit)
    A, b = system(400, N, rank=7, k=K)
    sharded = by_rows(mesh, A, b)
    solve = jax.jit(tajax.solve).lower(*sharded).compile()
    step = in_steps(collectives(solve))
    assert sum(collective.bytes for collective in step) == 8 * K * N
    solution = solve(*sharded)
    x = exact(A, b)[0]
    assert_close(solution.x, x)
    assert solution.x.is_fully_replicated
    assert_sharded_alike(solution.certificate.direction, sharded[1])
    assert np.all(solution.certificate.verify(*sharded))
    bound = solution.certificate.distance_bound(*sharded, 1.0)
    assert_close(bound, np.linalg.norm(b - A @ x, axis=0))

    b[-1] = np.nan
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="NONFINITE"):
        jax.block_until_ready(solve(*by_rows(mesh, A, b)))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_wide_matrix_is_never_held_whole_by_one_device(kind):
    A, b = system(8, 402, rank=5, k=K)
    x, found = run(lambda A, b: tajax.solve(A, b).x, *by_rows(mesh_of(kind), A, b))
    assert_close(x, exact(A, b)[0])
    assert largest(found) <= 8 * 404 // 4


def test_an_ill_conditioned_weighted_ridge_leaves_the_rows_in_place():
    A, b = system(400, N, condition=1e9, k=K)
    weights, ridge = np.linspace(0, 2, len(A)), 1e-16
    sharded = by_rows(mesh_of(AxisType.Auto), A, b, weights)
    x, found = run(lambda A, b, w: tajax.solve(A, b, weights=w, ridge=ridge).x, *sharded)
    expected = np.stack([minimiser(A, c, weights=weights, ridge=ridge, cutoff=0) for c in b.T], 1)
    assert relative_error(x, expected) < 100 * 1e8 * np.finfo(float).eps  # κ is 1e8 with the ridge
    assert largest(found) == N * N


def test_an_operator_leaves_its_array_in_place():
    A, b = system(400, N, rank=7, k=1)

    def solve(A, b):
        return tajax.solve(tajax.Operator(lambda x: A @ x, jnp.zeros((N, 1))), b).x

    mesh = mesh_of(AxisType.Explicit)
    with jax.set_mesh(mesh):
        x, found = run(jax.sharding.auto_axes(solve, out_sharding=jax.P()), *by_rows(mesh, A, b))
    assert_close(x, exact(A, b)[0])
    assert largest(found) == N
    assert sum(collective.bytes for collective in in_steps(found)) == 8 * (N + 1)


def test_an_eager_solve_with_a_sparse_matrix_takes_a_sharded_b():
    A, b = system(40, N, k=K)
    A[np.abs(A) < 0.05] = 0
    sharded = by_rows(mesh_of(AxisType.Explicit), b)
    assert_close(tajax.solve(BCOO.fromdense(A), *sharded, method=NO_MEMORY).x, exact(A, b)[0])


@pytest.mark.parametrize(("m", "n"), [(400, N), (120_000, 20), (8, 400)])
def test_a_float32_step_exchanges_no_more_than_one_gram_matrix(m, n):
    A, b = system(m, n, rank=7, k=K, dtype=np.float32)
    with jax.enable_x64(False):
        sharded = by_rows(mesh_of(AxisType.Explicit), A, b)
        step = jax.grad(lambda A, b: half_square(tajax.solve(A, b)), (0, 1), has_aux=True)
        (gradients, x), found = run(step, *sharded)
    for actual, expected in zip((x, *gradients), exact(double(A), double(b), 1e-5), strict=True):
        assert relative_error(actual, expected) < 1e-6
    assert largest(found) <= (n * n if m > n else 2 * K * n)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_stream_never_gathers_a_batch_and_merges_with_one_on_another_device(dtype):
    A, b = system(400, N, rank=7, k=K, dtype=dtype)
    empty = tajax.Stream(N, K, dtype=dtype)
    stream, found = run(
        tajax.Stream.add, empty, *by_rows(mesh_of(AxisType.Explicit), A[:200], b[:200])
    )
    assert largest(found) <= (N + K) ** 2
    other = jax.device_put(empty, jax.devices()[3]).add(A[200:], b[200:])
    x = stream.merge(other).solve().x
    assert relative_error(x, exact(double(A), double(b), 1e-5)[0]) < 1000 * np.finfo(dtype).eps


def test_a_posterior_leaves_the_rows_in_place():
    A, b = system(400, N, k=K, dtype=np.float32)
    sharded = by_rows(mesh_of(AxisType.Explicit), A, b)
    logdet, found = run(lambda A, b: tajax.posterior(A, b, ridge=1.0).logdet, *sharded)
    assert relative_error(logdet, np.linalg.slogdet(double(A).T @ A + np.eye(N))[1]) < 1e-5
    assert largest(found) == N * N


def test_a_cutoff_serves_shards_with_fewer_rows_than_columns():
    A, b = system(16, 8)
    x = tajax.lstsq(*by_rows(mesh_of(AxisType.Auto), A, b), 1e-3)[0]
    assert_close(x, minimiser(A, b))
