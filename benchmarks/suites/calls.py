"""What one call or one step costs: on a prepared matrix, without `jit`, and in `Triangle`."""

import math
from functools import partial

import jax
import numpy as np
from jax import Array

import tajax
from benchmarks import lineax_solvers, solvers
from benchmarks.contest import Contest
from benchmarks.problems import dense_system, paper_systems
from benchmarks.references import Residual, dense_reference
from benchmarks.results import Record
from benchmarks.suites.training import CONDITION
from benchmarks.timing import compiled


def prepared(small: bool) -> Record:
    m, n = (40, 20) if small else (2000, 1000)
    A, b = dense_system((m, n), None, CONDITION)
    contest = Contest(f"prepared {m} × {n}, one new b", dense_reference(A, b), at_least=5, aim=10)
    contest.enter("tajax, prepared", "tajax", compiled(solvers.tajax_default, tajax.prepare(A), b))
    contest.enter("tajax, unprepared", "peer", compiled(solvers.tajax_default, A, b))
    return {"rows": [contest.row]}


def eager(small: bool) -> Record:
    A, b = dense_system((10, 5), None, CONDITION)
    contest = Contest("an eager call, 10 × 5", dense_reference(A, b), at_most=2)
    for name, role, solver in [
        ("tajax", "tajax", solvers.tajax_default),
        ("lineax SVD", "peer", lineax_solvers.svd),
        ("lineax QR", "peer", lineax_solvers.qr),
        ("jnp.linalg.lstsq", "side", solvers.jax_lstsq),
    ]:
        run = partial(solver, *jax.device_put((A, b)))
        run(0.0)  # the first call compiles
        contest.enter(name, role, run)
    return {"rows": [contest.row]}


def triangle_step(small: bool) -> Record:
    n, steps = (40, 100) if small else (1000, 1000)
    _, A, b = next(paper_systems(n, "Gaussian"))
    A = A / np.linalg.norm(A)

    def products(A: Array, x: Array, tolerance: float) -> solvers.Answer:
        # y @ A is the faster way to write Aᵀy inside a loop.
        return solvers.bare_products(lambda x: (A @ x) @ A, x, steps)

    # The solve is cut off on purpose, so any finite residual will do.
    contest = Contest(f"a step of Triangle, n = {n}", Residual(A, b, math.inf), at_most=1.3)
    triangle = solvers.tajax_with(method=tajax.Triangle(), max_steps=steps, on_failure="ignore")
    contest.enter("Triangle", "tajax", compiled(triangle, A, b))
    contest.enter("its two bare products", "peer", compiled(products, A, b))
    del contest.row["allowed"]
    for entry in contest.row["entries"]:
        entry["seconds"] /= entry["steps"]
        del entry["error"]
    return {"rows": [contest.row]}
