"""Print the table of docs/sharding.md: `python -m tests.sharding.traffic`. It solves nothing."""

import jax
import numpy as np
from jax.sharding import AxisType

import tajax
from tests.sharding.collectives import collectives, in_steps
from tests.sharding.support import NO_MEMORY, by_rows, mesh_of, place


def main(m=8192, n=64, k=8):
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = mesh_of(AxisType.Explicit)
    A, b = np.ones((m, n), np.float32), np.ones((m, k), np.float32)
    rows, columns = by_rows(mesh, A, b), (place(mesh, A), place(mesh, b, None, "devices"))
    weighted = {"ridge": 0.1, "weights": rows[1][:, 0]}
    cases = {
        "rows": (rows, {}),
        "rows, ConjugateTriangle": (rows, {"method": tajax.ConjugateTriangle()}),
        "rows, weights and a ridge": (rows, {"method": NO_MEMORY, **weighted}),
        "columns": (columns, {}),
    }
    print(f"JAX {jax.__version__}. A has {A.nbytes:,} bytes.")
    for name, (arguments, options) in cases.items():
        solve = jax.jit(tajax.solve, static_argnames="method")
        found = collectives(solve.lower(*arguments, **options).compile())
        step = in_steps(found)
        largest = max(c.bytes for c in found)
        print(f"{name}: {sum(c.bytes for c in step):,} bytes a step, at most {largest:,} at once")
        for collective in step:
            print(f"    {collective.kind} of {collective.shapes}: {collective.bytes:,} bytes")


if __name__ == "__main__":
    main()
