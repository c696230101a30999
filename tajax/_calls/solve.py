"""`solve`: check the arguments, choose a method, and build the result."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, ArrayLike, PyTree

from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.meshes import spec_of
from tajax._blocks.vectors import (
    Block,
    Scalars,
    entrywise,
    epsilon,
    inner,
    norm,
    probe,
    safe_norm,
    times,
)
from tajax._calls.prepare import choose_method, read_matrix, still_known
from tajax._inputs.bounds import box_of, read_bounds
from tajax._inputs.functions import Operator
from tajax._inputs.host_data import check_host_data
from tajax._inputs.matrices import align, column_spec, has_open_columns, read_vector
from tajax._inputs.numbers import MOST_STEPS, is_valid, read_number, read_steps
from tajax._inputs.preconditioners import read_preconditioner
from tajax._methods.choice import may_try_steps
from tajax._methods.conjugate import ConjugateTriangle
from tajax._methods.driver import Monitor
from tajax._methods.method import Method
from tajax._methods.progress import show_end, show_step
from tajax._methods.rounded import RoundedTriangle
from tajax._methods.stopping import CHECK
from tajax._objective.ball import minimise_in_ball
from tajax._objective.box import minimise_in_box
from tajax._objective.derivative import minimise
from tajax._objective.problem import Plan, Problem
from tajax._objective.scaling import Known, in_own_units, masked, scaled_problem
from tajax._objective.screening import Fault, ridge_fault, weights_fault
from tajax._operators.linear_map import UserMap
from tajax._operators.preconditioner import Preconditioner
from tajax._results.blame import run_checked
from tajax._results.certificate import Certificate, certify
from tajax._results.failure import OnFailure, check_on_failure
from tajax._results.faults import find_fault
from tajax._results.solution import Solution
from tajax._results.status import Status

# How far the terms of Ax may exceed one estimate of them by random signs.
_TERMS_MARGIN = 4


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
    ridge: ArrayLike | None = None,
    weights: PyTree | None = None,
    radius: ArrayLike | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    preconditioner: Callable[[PyTree], PyTree] | Operator | None = None,
    on_failure: OnFailure = "raise",
    progress: bool = False,
) -> Solution:
    """Minimise Σ weightsᵢ |Ax − b|ᵢ² + ridge ‖x‖² for A of any shape and rank.

    x may be held within a `radius` or within `bounds`. Where many x minimise, the answer is the one
    of least norm, or the one nearest to `x0`. The function is pure and jitted inside. It works
    under `jit`, `vmap`, `scan`, and differentiation in both modes. `method`, `max_steps`,
    `on_failure` and `progress` are static; all else may be traced.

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
        ridge: 0 or more: scikit-learn's `alpha`, and the square of SciPy's `damp`. A scalar, or
            of shape (k,) for one to each column of b.
        weights: of shape (m,), 0 or more; for an `Operator`, shaped like b. A row of weight 0 is
            masked, even if it holds NaN.
        radius: a scalar bound on the norm of each solution; `inf` is none.
        bounds: `(lower, upper)` on the entries of a real x, in place of `radius`. Each is a scalar
            or shaped like one x, and infinite where there is none. Where many x minimise, the
            entries off their bounds have the least norm for their columns, and `x0` is only a
            warm start. The default `max_steps` is then 1000 + 40 n.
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
    if not isinstance(progress, bool):
        raise TypeError(f"progress is {progress!r}. Pass True or False.")
    given = {"A": A, "b": b}
    A, known, method = read_matrix(A, method, preconditioned=preconditioner is not None)
    b = read_vector(A, b, "b")
    if weights is not None:
        weights = read_vector(A, weights, "weights")
        weights = jax.tree.map(lambda w: read_number(w, "weights", may_be_array=True), weights)
    numbers = _Numbers(
        rtol=read_number(0.0 if rtol is None else rtol, "rtol"),
        atol=read_number(atol, "atol", may_be_infinite=True),
        ridge=None if ridge is None else read_number(ridge, "ridge", may_be_array=True),
        radius=None if radius is None else read_number(radius, "radius", may_be_infinite=True),
    )
    max_steps = None if max_steps is None else read_steps(max_steps, "max_steps")
    x0 = None if x0 is None else read_vector(A, x0, "x0")
    if bounds is not None and preconditioner is not None:
        raise ValueError("bounds and preconditioner cannot be used together. Leave one out.")
    if bounds is not None:
        _check_takes_bounds(method, radius)
        bounds = read_bounds(bounds, A)
        # Each entry may have to meet and leave its bounds several times.
        max_steps = min(1000 + 40 * A.shape[1], MOST_STEPS) if max_steps is None else max_steps
    check_host_data(given, A, b, weights, numbers.ridge, on_failure)
    M = None if preconditioner is None else read_preconditioner(preconditioner, A, b)
    short = min(A.shape) if M is None else A.shape[1]
    # Only a large A is solved otherwise for it, so no other compiles again for a first tolerance.
    exact = rtol is None and isinstance(atol, int | float) and atol == 0 and may_try_steps(A)
    plan = partial(_plan, method, choose_method(None, A), short, max_steps, exact)
    return run_checked(
        lambda mode: _solve(A, known, b, x0, weights, bounds, numbers, M, plan(mode, progress)),
        lambda solution: solution.status.code,
        on_failure,
        "tajax.solve",
        {"A": A, "b": b, "x0": x0, "weights": weights, "bounds": bounds, **numbers._asdict()},
    )


def _check_takes_bounds(method: Method, radius: object) -> None:
    if radius is not None:
        raise ValueError("bounds and radius are both given. Pass one, with a ridge to shrink x.")
    if not isinstance(method, RoundedTriangle | ConjugateTriangle):
        raise ValueError(
            f"method is {type(method).__name__}, which cannot take bounds. Pass None, "
            "tajax.RoundedTriangle() or tajax.ConjugateTriangle()."
        )


@lru_cache(maxsize=256)  # these few lines are a fifth of an eager call on a small system
def _plan(
    method: Method,
    default: Method,
    short: int,
    max_steps: int | None,
    exact: bool,
    on_failure: OnFailure,
    progress: bool,
) -> Plan:
    def limit(method: Method, given: int | None) -> int:
        return min(method.default_max_steps(short), MOST_STEPS) if given is None else given

    monitor = Monitor(limit(method, max_steps), show_step if progress else None)
    if method.serves_derivatives:
        return Plan(method, monitor, method, Monitor(monitor.max_steps), on_failure, exact)
    return Plan(method, monitor, default, Monitor(limit(default, None)), on_failure)


class _Numbers(NamedTuple):
    rtol: Array
    atol: Array
    ridge: Array | None
    radius: Array | None

    def fault(self) -> Fault:
        """What is wrong with any but the ridge, which is judged beside A."""
        bad = {"rtol": ~is_valid(self.rtol), "atol": ~is_valid(self.atol, may_be_infinite=True)}
        if self.radius is not None:
            bad["radius"] = ~is_valid(self.radius, may_be_infinite=True)
        return find_fault(bad)


def solution_specs(
    A: UserMap, _: Known | None, b: PyTree, x0: PyTree, weights: PyTree, bounds: PyTree, *__: Any
) -> Solution:
    """Every result is sharded by columns as b is, and only the certificate's direction by rows."""
    columns: Any = column_spec(A, b)
    x = PartitionSpec(None, *columns) if columns else columns
    certificate = Certificate(jax.tree.map(spec_of, b), columns, None if bounds is None else (x, x))
    return Solution(x, columns, columns, columns, certificate, columns, columns)


@entry_point(solution_specs)
def _solve(
    given: UserMap,
    known: Known | None,
    b: PyTree,
    x0: PyTree | None,
    weights: PyTree | None,
    bounds: tuple[PyTree, PyTree] | None,
    numbers: _Numbers,
    preconditioner: Preconditioner | None,
    plan: Plan,
) -> Solution:
    if has_open_columns(given, b):  # no block has an open size, but a batch may

        def column(b: Array, x0: Array | None, ridge: Array | None) -> Solution:
            own = numbers._replace(ridge=ridge)
            return _solve(given, known, b, x0, weights, bounds, own, preconditioner, plan)

        ridge_axis = 0 if numbers.ridge is not None and numbers.ridge.ndim else None
        return jax.vmap(column, (1, 1, ridge_axis), -1)(b, x0, numbers.ridge)
    A, b, x_frame, b_frame = align(given, b)
    if numbers.ridge is not None:
        numbers = numbers._replace(ridge=b_frame.for_each_column(numbers.ridge, "ridge"))
    given_ridge = numbers.ridge
    numbers = jax.tree.map(lambda number: number.astype(b.real.dtype), numbers)
    fault = find_fault({"matvec": jnp.logical_not(A.is_linear())}, numbers.fault())
    if weights is not None:
        given_weights, weights = weights, b_frame.spread(weights)
        fault = jnp.maximum(fault, weights_fault(given_weights, weights.dtype))
        A = A.clear_rows(weights == 0)
    problem = scaled_problem(
        A,
        b,
        known=still_known(known, given, A),
        x0=None if x0 is None else x_frame.to_rows(x0, "x0"),
        weights=weights,
        ridge=numbers.ridge,
        rtol=numbers.rtol,
        atol=numbers.atol,
        fault=fault,
        preconditioner=preconditioner,
        exact=plan.exact,
    )
    if given_ridge is not None:
        fault = jnp.maximum(problem.fault, ridge_fault(given_ridge, problem))
        problem = replace(problem, fault=fault)
    touched = None
    if bounds is not None:
        box = box_of(bounds, x_frame, A.shape[1], b.dtype)
        x, report, touched = minimise_in_box(problem, box, plan)
    elif numbers.radius is None:
        x, report = minimise(problem, plan=plan)
    else:
        x, report = minimise_in_ball(problem, numbers.radius, plan)

    residual, residual_norm = _residual(problem, x)
    direction, radius = certify(
        A, masked(problem, b), entrywise(problem.weights, residual), touched
    )
    if plan.monitor.observer is not None:
        show_end(report.steps, residual_norm)
    per_column = b_frame.per_column
    return Solution(
        x=x_frame.from_rows(x),
        status=Status(per_column(report.code)),
        steps=per_column(report.steps),
        residual_norm=per_column(report.factor * residual_norm),
        certificate=Certificate(
            b_frame.from_rows(times(report.factor, direction)),
            per_column(report.factor * radius),
            None if touched is None else tuple(map(x_frame.from_rows, touched)),
        ),
        rank=per_column(report.rank),
        condition=per_column(report.condition),
    )


def _residual(problem: Problem, x: Block) -> tuple[Block, Scalars]:
    """A multiple of r, and ‖√W r‖. Its derivative is along r, so at rounding level it is 0."""
    user_weight_unit = problem.weight_unit
    problem, units = in_own_units(problem)
    x = units.from_user(x)
    residual = problem.b - problem.A.matvec(x)
    constant, x, fixed = lax.stop_gradient((problem, x, residual))
    value = safe_norm(entrywise(constant.root_weights, fixed))
    # Random signs show the size of the terms that Ax adds up. ‖A‖ ‖x‖ can far exceed it.
    signs = jnp.sign(probe(x.shape[1], value.dtype)[0])
    size = _TERMS_MARGIN * norm(constant.system.A.matvec(entrywise(signs, x)))
    size = size + norm(entrywise(constant.root_weights, constant.b))
    square = inner(entrywise(problem.weights, residual), residual)
    noise = (value <= CHECK * epsilon(x.dtype) * size) | (square == 0)
    length = jnp.where(noise, value, jnp.sqrt(jnp.where(noise, 1, square)))
    return residual, units.b_unit * user_weight_unit * length
