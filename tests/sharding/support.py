"""Meshes, and NumPy's answers, for the programs that run on several devices."""

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import tajax
from tests.sharding.collectives import collectives
from tests.systems import relative_error

# The systems have κ = 10, so the accuracy rule allows about 100 eps κ² ‖r‖ / ‖x‖.
TOLERANCE = 1e-11

# One stage and no loop over kept pivots, which compiles fastest.
NO_MEMORY = tajax.ConjugateTriangle(memory_bytes=0)


def mesh_of(kind, size=4):
    return jax.make_mesh((size,), ("devices",), (kind,), devices=jax.devices()[:size])


def place(mesh, array, *spec):
    sharding = NamedSharding(mesh, PartitionSpec(*spec))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def by_rows(mesh, *arrays):
    return [place(mesh, array, "devices") for array in arrays]


def run(function, *arguments):
    """The function's result, and the exchanges in the program that gave it."""
    compiled = jax.jit(function).lower(*arguments).compile()
    return compiled(*arguments), collectives(compiled)


def largest(found):
    return max(collective.largest for collective in found)


def assert_close(actual, expected):
    """Compare each shard that this process holds."""
    assert actual.shape == np.shape(expected)
    for shard in actual.addressable_shards:
        assert relative_error(shard.data, np.asarray(expected)[shard.index]) < TOLERANCE


def assert_sharded_alike(actual, like):
    assert actual.sharding.is_equivalent_to(like.sharding, like.ndim), actual.sharding


def half_square(solution):
    """The loss ½‖x‖², with x beside it."""
    return (solution.x**2).sum() / 2, solution.x


def exact(A, b, cutoff=1e-10):
    """x, and the gradients of ½‖x‖² in A and b, by Golub and Pereyra's formula."""
    inverse = np.linalg.pinv(A, rcond=cutoff)
    x = inverse @ b
    in_b = inverse.T @ x
    return x, (b - A @ x) @ (inverse @ in_b).T - in_b @ x.T, in_b


def exact_with_ridge(A, b, weights, ridge):
    """The same from the normal equations, with the gradients in the weights and the ridge."""
    weighted = weights[:, None] * A
    normal = A.T @ weighted + ridge * np.eye(A.shape[1])
    x = np.linalg.solve(normal, weighted.T @ b)
    dual, residual = np.linalg.solve(normal, x), b - A @ x
    in_A = weights[:, None] * residual @ dual.T - weighted @ dual @ x.T
    return x, in_A, weighted @ dual, (A @ dual * residual).sum(axis=1), -(dual * x).sum()
