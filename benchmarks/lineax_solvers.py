"""lineax's solvers, each as a function of (A, b, tolerance). Only the suites need lineax."""

import jax
import lineax
from jax import Array, lax
from jax.experimental.sparse import BCOO

from benchmarks.solvers import AMPLE_STEPS, Answer, Solver, by_columns, rank_cutoff


@by_columns
def svd(A: Array, b: Array, tolerance: float) -> Answer:
    return _solve(lineax.MatrixLinearOperator(A), b, lineax.SVD(rcond=rank_cutoff(A)))


@by_columns
def qr(A: Array, b: Array, tolerance: float) -> Answer:
    return _solve(lineax.MatrixLinearOperator(A), b, lineax.QR())


def lsmr_within(max_steps: int | None) -> Solver:
    """LSMR on a dense A. Its own limit, ten times the shorter side, applies for None."""

    def solver(A: Array, b: Array, tolerance: float) -> Answer:
        return _solve(lineax.MatrixLinearOperator(A), b, _lsmr(tolerance, max_steps))

    return by_columns(solver)


lsmr = lsmr_within(None)


def sparse_lsmr(A: BCOO, b: Array, tolerance: float) -> Answer:
    """LSMR on a sparse A. Columns of b go one after another, which is faster than `vmap`."""
    x_like = jax.ShapeDtypeStruct(A.shape[1:], A.dtype)
    operator = lineax.FunctionLinearOperator(lambda x: A @ x, x_like)
    method = _lsmr(tolerance, AMPLE_STEPS)
    answer = lax.map(lambda column: _solve(operator, column, method), b.reshape(len(b), -1).T)
    return answer._replace(x=answer.x.T)


def _lsmr(tolerance: float, max_steps: int | None) -> lineax.LSMR:
    return lineax.LSMR(rtol=tolerance, atol=0.0, max_steps=max_steps, conlim=float("inf"))


def _solve(
    operator: lineax.AbstractLinearOperator, b: Array, method: lineax.AbstractLinearSolver
) -> Answer:
    solution = lineax.linear_solve(operator, b, method, throw=False)
    return Answer(solution.value, solution.stats.get("num_steps"))
