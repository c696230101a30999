"""`solve`: check the arguments, choose a method, and build the result."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
from jaxtyping import ArrayLike, PyTree

from tajax._blocks.entry import as_one_operation
from tajax._calls.assembly import Arguments, solved
from tajax._calls.prepare import choose_method, read_matrix
from tajax._inputs.bounds import read_bounds
from tajax._inputs.equality import read_equality
from tajax._inputs.functions import Operator
from tajax._inputs.host_data import check_host_data
from tajax._inputs.matrices import check_sides, read_vector, read_weights
from tajax._inputs.numbers import MOST_STEPS, read_flag, read_number, read_steps
from tajax._inputs.preconditioners import read_preconditioner
from tajax._inputs.ridges import read_ridge
from tajax._methods.choice import may_try_steps
from tajax._methods.conjugate import ConjugateTriangle
from tajax._methods.driver import Monitor
from tajax._methods.method import Method
from tajax._methods.progress import show_step
from tajax._methods.rounded import RoundedTriangle
from tajax._objective.problem import Plan
from tajax._operators.linear_map import UserMap
from tajax._results.blame import run_checked
from tajax._results.failure import OnFailure, check_on_failure
from tajax._results.solution import Solution

# Options that no solve serves together, each with its mend.
_APART = {
    (
        "bounds",
        "preconditioner",
    ): "bounds and preconditioner cannot be used together. Leave one out.",
    ("bounds", "radius"): "bounds and radius are both given. Pass one, with a ridge to shrink x.",
    ("equality", "radius"): "equality and radius are both given. Pass a ridge to shrink x instead.",
    ("equality", "preconditioner"): "equality and preconditioner cannot be used together. Leave "
    "the preconditioner out, and scale the columns of A and C instead.",
}


@as_one_operation
def solve(
    A: Any,
    b: PyTree,
    *,
    method: Method | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int | None = None,
    x0: PyTree | None = None,
    ridge: PyTree | None = None,
    weights: PyTree | None = None,
    radius: ArrayLike | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    equality: tuple[ArrayLike, ArrayLike] | None = None,
    preconditioner: Callable[[PyTree], PyTree] | Operator | None = None,
    on_failure: OnFailure = "raise",
    progress: bool = False,
) -> Solution:
    """Minimise Σ weightsᵢ |Ax − b|ᵢ² + ridge ‖x‖² for A of any shape and rank.

    x may be held within a `radius` or `bounds`, or to an `equality`. Where many x minimise, the
    answer is the one of least norm, or the one nearest to `x0`. The function is pure and jitted
    inside. It works under `jit`, `vmap`, `scan`, and differentiation in both modes. `method`,
    `max_steps`, `on_failure` and `progress` are static; all else may be traced.

    Args:
        A: a 2-D array, nested list or table, a `BCOO` or `BCSR`, a SciPy sparse matrix, an
            `Operator`, or the result of `prepare`.
        b: of shape (m,) or (m, k); for an `Operator`, the pytree that `matvec` returns.
        method: by default `RoundedTriangle()` for a dense A, else `ConjugateTriangle(lazy=True)`.
            A sparse A is factored too where that is quicker or, in 32 bits, more accurate.
        rtol: stop once ‖r‖ ≤ rtol ‖b‖, or ‖Aᴴr‖ ≤ rtol ‖A‖ ‖r‖. By default the solve is as tight as
            the dtype allows. It applies to derivative solves too.
        atol: stop once ‖r‖ ≤ atol. It is the paper's ε.
        max_steps: the limit for each solve: by default 200 + 20 min(m, n), and for `Triangle`
            100,000 + 1000 min(m, n).
        x0: where to start, shaped like x. It never changes the objective.
        ridge: 0 or more: scikit-learn's `alpha`, and the square of SciPy's `damp`. It broadcasts
            against x: the shape (k,) is one for each column of b, and (n, 1), or (n,) with one b,
            is one for each feature.
        weights: 0 or more, of shape (m,), or shaped like b for each column to have its own. A
            weight of 0 masks its row, or its entry of b, even if that holds NaN.
        radius: a scalar bound on the norm of each solution; `inf` is none.
        bounds: `(lower, upper)` on the entries of a real x, in place of `radius`. Each is a scalar
            or shaped like one x, and infinite where there is none. `x0` is then only a warm
            start, and the default `max_steps` is 1000 + 40 n.
        equality: `(C, d)`, for Cx = d, with C of shape (p, n) and d of shape (p,) or (p, k). Rows
            may be redundant. If nothing satisfies them, the status is `INFEASIBLE`.
        preconditioner: a linear function of one x, Hermitian and positive definite, near the
            inverse of AᴴWA + ridge I. Any A is then solved by conjugate steps, and so are the
            derivatives. It gets no gradient. It is for a unique minimiser: otherwise x is the one
            with the least xᴴM⁻¹x, and most derivatives fail. The default `max_steps` is 200 + 20 n.
        on_failure: for the solve and its derivative solves alike. "raise" fails the whole batch,
            "nan" gives NaN for the failed item alone, and "ignore" gives its best iterate.
        progress: show a bar with the steps and the residual.

    Example:
        >>> import jax, jax.numpy as jnp, tajax
        >>> A, b = jnp.ones((3, 2)), jnp.array([1.0, 2.0, 3.0])  # singular, and unsolvable
        >>> solution = tajax.solve(A, b)
        >>> print(solution.status, solution.x.round(3))
        LEAST_SQUARES [1. 1.]
        >>> print(jax.grad(lambda b: 3 * tajax.solve(A, b).x.sum())(b).round(3))
        [1. 1. 1.]
    """
    check_on_failure(on_failure)
    read_flag(progress, "progress")
    tables = {"A": A, "b": b}
    A, known, method = read_matrix(A, method, preconditioned=preconditioner is not None)
    options = {
        "radius": radius,
        "bounds": bounds,
        "equality": equality,
        "preconditioner": preconditioner,
    }
    _check_served({name for name, value in options.items() if value is not None}, A, method)
    b = read_vector(A, b, "b")
    check_sides(A, b)
    given = Arguments(
        A=A,
        b=b,
        rtol=read_number(0.0 if rtol is None else rtol, "rtol"),
        atol=read_number(atol, "atol", may_be_infinite=True),
        x0=None if x0 is None else read_vector(A, x0, "x0"),
        weights=None if weights is None else read_weights(A, weights, b),
        ridge=None if ridge is None else read_ridge(ridge, A, b),
        radius=None if radius is None else read_number(radius, "radius", may_be_infinite=True),
        bounds=None if bounds is None else read_bounds(bounds, A),
        equality=None if equality is None else read_equality(equality, A, b),
    )
    check_host_data(tables, A, b, given.weights, given.ridge, on_failure)
    M = None if preconditioner is None else read_preconditioner(preconditioner, A, b)

    if max_steps is not None:
        max_steps = read_steps(max_steps, "max_steps")
    elif bounds is not None:  # each entry may have to meet and leave its bounds several times
        max_steps = min(1000 + 40 * A.shape[1], MOST_STEPS)
    # A preconditioner, or further rows, make the side of x the one that steps work on.
    short = (
        min(A.shape)
        if M is None and equality is None and not _is_array(given.ridge)
        else A.shape[1]
    )
    # Only a large A is solved otherwise for it, so no other compiles again for a first tolerance.
    wants_all_digits = (
        rtol is None and isinstance(atol, int | float) and atol == 0 and may_try_steps(A)
    )
    plan = partial(plan_for, method, choose_method(None, A), short, max_steps, wants_all_digits)
    return run_checked(
        lambda mode: solved(given, known, M, plan(mode, progress)),
        lambda solution: solution.status.code,
        on_failure,
        "tajax.solve",
        given._asdict(),
    )


def _is_array(ridge: PyTree) -> bool:
    return any(leaf.ndim for leaf in jax.tree.leaves(ridge))


def _check_served(options: set[str], A: UserMap, method: Method) -> None:
    for pair, message in _APART.items():
        if options.issuperset(pair):
            raise ValueError(message)
    if options.issuperset(("bounds", "equality")) and not A.is_dense:
        raise ValueError("equality with bounds needs a dense A. Pass its entries as an array.")
    if "bounds" in options and not isinstance(method, RoundedTriangle | ConjugateTriangle):
        raise ValueError(
            f"method is {type(method).__name__}, which cannot take bounds. Pass None, "
            "tajax.RoundedTriangle() or tajax.ConjugateTriangle()."
        )


@lru_cache(maxsize=256)  # or a small eager call would spend much of its time here
def plan_for(
    method: Method,
    default: Method,
    short: int,
    max_steps: int | None,
    wants_all_digits: bool,
    on_failure: OnFailure,
    progress: bool,
) -> Plan:
    """The plan for a matrix with this `short` side, whose default method is `default`."""

    def limit(method: Method, given: int | None) -> int:
        return min(method.default_max_steps(short), MOST_STEPS) if given is None else given

    monitor = Monitor(limit(method, max_steps), show_step if progress else None)
    if method.serves_derivatives:
        return Plan(
            method, monitor, method, Monitor(monitor.max_steps), on_failure, wants_all_digits
        )
    return Plan(method, monitor, default, Monitor(limit(default, None)), on_failure)
