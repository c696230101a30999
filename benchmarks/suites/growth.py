"""Time against size, for a dense and for a sparse solve."""

from functools import partial

import jax

import tajax
from benchmarks import solvers
from benchmarks.contest import Contest
from benchmarks.problems import dense_system, grid_system
from benchmarks.references import Reference, dense_reference, grid_solution
from benchmarks.results import Record
from benchmarks.suites.dense import enter_direct
from benchmarks.suites.sparse import GRID_ERROR, GRID_GUESSES
from benchmarks.suites.training import CONDITION
from benchmarks.timing import compiled


def growth(small: bool) -> Record:
    with jax.enable_x64(False):
        dense = [_dense(n) for n in ([4, 8] if small else [16, 128, 1024])]
    sparse = [_grid(side) for side in ([4, 8] if small else [8, 32, 128])]
    return {
        "series": [
            {"title": "Dense 4n × n, 10 right-hand sides, float32", "rows": dense},
            {"title": "Grid gradient, float64", "rows": sparse},
        ]
    }


def _dense(n: int) -> Record:
    A, b = dense_system((4 * n, n), 10, CONDITION)
    contest = Contest(f"{4 * n} × {n}", dense_reference(A, b))
    contest.enter("tajax", "tajax", compiled(solvers.tajax_default, A, b))
    enter_direct(contest, A, b)
    return contest.row | {"unknowns": n}


def _grid(side: int) -> Record:
    A, b = grid_system(side, None)
    contest = Contest(f"{side} × {side} grid", Reference(grid_solution(A, b, side), GRID_ERROR))
    for name, role, run in [
        ("tajax", "tajax", compiled(solvers.tajax_to_rtol, tajax.prepare(A), b)),
        ("SciPy LSQR", "peer", partial(solvers.lsqr, A, b)),
    ]:
        contest.enter_tuned(name, role, run, GRID_GUESSES[name])
    return contest.row | {"unknowns": side**2}
