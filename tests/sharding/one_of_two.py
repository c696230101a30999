"""One of two processes that solve a system together. Its arguments are a port and its index."""

import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

import tajax
from tests.sharding.collectives import collectives
from tests.sharding.support import (
    NO_MEMORY,
    assert_close,
    assert_sharded_alike,
    by_rows,
    exact_with_ridge,
    half_square,
    largest,
    mesh_of,
)
from tests.systems import system


def check_a_gradient_with_weights_a_ridge_and_a_start():
    mesh = mesh_of(AxisType.Auto, 2)
    n, k = 12, 2
    A, b = system(400, n, rank=7, k=k)
    weights, ridge = np.linspace(0, 2, len(A)), 0.1
    sharded = by_rows(mesh, A, b, weights)

    def loss(A, b, weights, ridge):
        options = {"weights": weights, "ridge": ridge, "x0": np.ones((n, k))}
        return half_square(tajax.solve(A, b, method=NO_MEMORY, **options))

    compiled = jax.jit(jax.grad(loss, (0, 1, 2, 3), has_aux=True)).lower(*sharded, ridge).compile()
    gradients, x = compiled(*sharded, ridge)
    jax.tree.map(assert_close, (x, *gradients), exact_with_ridge(A, b, weights, ridge))
    jax.tree.map(assert_sharded_alike, list(gradients[:3]), sharded)
    assert largest(collectives(compiled)) == 2 * k * n  # the derivative joins two products

    b[-1] = np.nan  # in the second process's rows, and the first must raise as well
    with pytest.raises(Exception, match="NONFINITE"):
        jax.block_until_ready(compiled(*by_rows(mesh, A, b, weights), ridge))


def main(port, index):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=120,
    )
    assert (jax.local_device_count(), jax.device_count()) == (1, 2)

    check_a_gradient_with_weights_a_ridge_and_a_start()
    jax.distributed.shutdown()
    print(f"process {index} agrees with NumPy")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
