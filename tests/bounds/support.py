"""SciPy's answers to bounded problems, the promise of each status, and the compiled solves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.experimental.sparse import BCOO
from numpy.linalg import norm

import tajax
from tests.systems import C, double, eps

KINDS = {
    "dense": lambda A: A,
    "sparse": lambda A: BCOO.fromdense(A, nse=A.size),
    "function": lambda A: tajax.Operator(lambda x: A @ x, jnp.zeros(A.shape[1], A.dtype)),
    "prepared": tajax.prepare,
}


@functools.partial(jax.jit, static_argnames=("kind", "method"))
def _solve(A, b, lower, upper, x0, ridge, kind, method):
    options = {"x0": x0, "ridge": ridge, "method": method, "on_failure": "ignore"}
    return tajax.solve(KINDS[kind](A), b, bounds=(lower, upper), **options)


def solve(A, b, lower=0, upper=np.inf, *, x0=0, ridge=None, kind="dense", method=None):
    """A solve that compiles once for each shape, dtype, kind and method."""
    lower, upper, x0 = (np.full(A.shape[1], part, A.dtype) for part in (lower, upper, x0))
    return _solve(A, np.asarray(b, A.dtype), lower, upper, x0, ridge, kind, method)


def stacked(A, b, ridge=None, weights=None):
    """The same objective as one system in double precision."""
    root, n = np.ones(len(A)) if weights is None else np.sqrt(weights), A.shape[1]
    A, b = root[:, None] * double(A), root * double(b)
    if ridge is None:
        return A, b
    return np.vstack([A, np.sqrt(float(ridge)) * np.eye(n)]), np.r_[b, np.zeros(n)]


def by_scipy(A, b, lower=0, upper=np.inf, **objective):
    A, b = stacked(A, b, **objective)
    lower, upper = (np.full(A.shape[1], side, float) for side in (lower, upper))
    if np.all(lower == 0) and np.all(upper == np.inf):
        return scipy.optimize.nnls(A, b, maxiter=10**5)[0]
    x, moves = lower.copy(), lower < upper
    rest, limits = b - A[:, ~moves] @ lower[~moves], (lower[moves], upper[moves])
    if moves.any():
        with np.errstate(all="ignore"):
            found = scipy.optimize.lsq_linear(
                A[:, moves], rest, limits, "bvls", 1e-15, max_iter=999
            )
        x[moves] = found.x
    return x.clip(lower, upper)


def assert_minimises(solution, A, b, lower=0, upper=np.inf, ridge=None):
    """x is inside, its status is true, and its residual is SciPy's to rounding."""
    precision, x = eps(solution.x.dtype), double(solution.x)
    assert np.all((lower <= x) & (x <= upper))
    assert solution.converged, solution.status
    expected = by_scipy(A, b, lower, upper, ridge=ridge)
    A, b = stacked(A, b, ridge)
    size, residual = norm(A, 2), b - A @ x
    rounding = C * precision * (norm(b) + size * norm(x))
    pull = A.T @ residual
    blocked = np.where(pull > 0, x >= upper, x <= lower)
    if solution.status == tajax.Status.SOLVED:
        assert norm(residual) <= rounding
    elif solution.status == tajax.Status.LEAST_SQUARES:
        assert norm(pull) <= size * rounding
    else:
        assert np.any((x == lower) | (x == upper))
        assert norm(pull[~blocked]) <= size * rounding
    allowed = rounding + C * precision * size * norm(expected)
    assert norm(residual) <= norm(b - A @ expected) + allowed
