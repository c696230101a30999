"""Sparse solves at equal error: a grid's gradient, and four public matrices."""

from functools import partial

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array, lax
from jax.experimental.sparse import BCOO

import tajax
from benchmarks import lineax_solvers, solvers
from benchmarks.contest import Contest
from benchmarks.problems import grid_system, public_system
from benchmarks.references import Reference, grid_solution, sparse_solution
from benchmarks.results import Record
from benchmarks.timing import compiled

GRID_ERROR = 1e-6
# Where the searches for a tolerance start on a grid. A good start only saves trials.
GRID_GUESSES = {"tajax": 6e-9, "SciPy LSQR": 2e-10, "lineax LSMR": 2.5e-11}
_PUBLIC_ERROR = 1e-8


def grid(small: bool) -> Record:
    side, rows = 8 if small else 256, []
    for columns in (None, 16):
        A, b = grid_system(side, columns)
        title = f"{side} × {side} grid gradient" + (
            f", {columns} right-hand sides" if columns else ""
        )
        contest = Contest(title, Reference(grid_solution(A, b, side), GRID_ERROR), at_least=2)
        rows.append(_compare(contest, A, b, GRID_GUESSES))
    return {"rows": rows}


def public(small: bool) -> Record:
    rows = []
    for name in ["lp_afiro"] if small else ["well1850", "illc1033", "Maragal_3", "lp_ken_11"]:
        A, b = public_system(name)
        contest = Contest(name, Reference(sparse_solution(A, b), _PUBLIC_ERROR))
        rows.append(_compare(contest, A, b, dict.fromkeys(GRID_GUESSES, 1e-10)))
    return {"rows": rows, "mean": {"title": "the public matrices, geometric mean", "at_least": 1.5}}


def _compare(
    contest: Contest, A: scipy.sparse.csr_array, b: np.ndarray, guesses: dict[str, float]
) -> Record:
    prepared = tajax.prepare(A)
    own, *_ = [
        contest.enter_tuned(name, role, run, guesses[name])
        for name, role, run in [
            ("tajax", "tajax", compiled(solvers.tajax_to_rtol, prepared, b)),
            ("SciPy LSQR", "peer", partial(solvers.lsqr, A, b)),
            (
                "lineax LSMR",
                "peer",
                compiled(lineax_solvers.sparse_lsmr, BCOO.from_scipy_sparse(A), b),
            ),
        ]
    ]
    plain_call = partial(solvers.tajax_to_rtol, A, b)
    plain_call(1.0)  # compiles, and stops at once
    contest.enter("tajax, eager and unprepared", "side", plain_call, own["tolerance"])

    x = np.ones((b.size // len(b), 1, A.shape[1]))
    products = partial(_products, steps=own["steps"], norm=scipy.sparse.linalg.norm(A))
    contest.enter_floor("bare products", compiled(products, prepared, x))
    return contest.row


def _products(
    prepared: tajax.Prepared, x: Array, tolerance: float, *, steps: int, norm: float
) -> solvers.Answer:
    """The products of `steps` steps in tajax's own layout, for one column after another."""
    A = prepared.map.arranged()

    def there_and_back(x: Array) -> Array:
        # Without the barrier XLA may fuse the two gathers, and repeat the work of the first.
        return A.rmatvec(lax.optimization_barrier(A.matvec(x))) * norm**-2

    return lax.map(lambda x: solvers.bare_products(there_and_back, x, steps), x)
