"""`solve`: check the arguments, choose a method, and build the result."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from tajax._blocks.meshes import jit_on_auto_axes, spec_of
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
from tajax._calls.prepare import read_matrix, still_known
from tajax._inputs.matrices import align, column_spec, read_vector
from tajax._inputs.numbers import MOST_STEPS, is_valid, read_number, read_steps
from tajax._methods.method import Method
from tajax._methods.progress import show_end, show_step
from tajax._methods.pseudoinverse import Outcome, Plan, choose_method
from tajax._methods.stopping import CHECK
from tajax._objective.ball import least_squares_in_ball
from tajax._objective.derivative import least_squares
from tajax._objective.problem import Problem, Settings
from tajax._objective.scaling import Known, Units, scaled_problem
from tajax._operators.linear_map import UserMap, without_garbage
from tajax._results.certificate import Certificate, certify
from tajax._results.failure import OnFailure, check_on_failure, guard_on_mesh
from tajax._results.solution import Solution
from tajax._results.status import NONFINITE, STALLED, Status, is_converged

# How far the terms of Ax may exceed one estimate of them by random signs.
_TERMS_MARGIN = 8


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
    on_failure: OnFailure = "raise",
    progress: bool = False,
) -> Solution:
    """Minimise Σ weightsᵢ |Ax − b|ᵢ² + ridge ‖x‖² over ‖x‖ ≤ radius, for A of any shape and rank.

    Where many x do, the answer is the one of least norm, or the one nearest to `x0`. The function
    is pure and jitted inside. It works under `jit`, `vmap`, `scan`, and differentiation in both
    modes. `method`, `max_steps`, `on_failure` and `progress` are static; all else may be traced.

    Args:
        A: a 2-D array or nested list, a `BCOO` or `BCSR`, a SciPy sparse matrix, an `Operator`,
            or the result of `prepare`.
        b: of shape (m,) or (m, k); for an `Operator`, the pytree that `matvec` returns.
        method: by default `RoundedTriangle()` for a dense A, else `ConjugateTriangle(lazy=True)`.
        rtol: stop once ‖r‖ ≤ rtol ‖b‖, or ‖Aᴴr‖ ≤ rtol ‖A‖ ‖r‖. By default the solve is as tight as
            the dtype allows. It applies to derivative solves too.
        atol: stop once ‖r‖ ≤ atol. It is the paper's ε.
        max_steps: the limit for each solve: by default 200 + 20 min(m, n), and for `Triangle`
            100,000 + 1000 min(m, n).
        x0: where to start, shaped like x. It never changes the objective.
        ridge: a scalar, 0 or more: scikit-learn's `alpha`, and the square of SciPy's `damp`.
        weights: of shape (m,), 0 or more; for an `Operator`, shaped like b. A row of weight 0 is
            masked, even if it holds NaN.
        radius: a scalar bound on the norm of each solution; `inf` is none.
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
    A, known, method = read_matrix(A, method)
    if weights is not None:
        weights = read_vector(A, weights, "weights")
        weights = jax.tree.map(lambda w: read_number(w, "weights", may_be_array=True), weights)
    numbers = _Numbers(
        rtol=read_number(0.0 if rtol is None else rtol, "rtol"),
        atol=read_number(atol, "atol", may_be_infinite=True),
        ridge=None if ridge is None else read_number(ridge, "ridge"),
        radius=None if radius is None else read_number(radius, "radius", may_be_infinite=True),
    )
    max_steps = None if max_steps is None else read_steps(max_steps, "max_steps")
    x0 = None if x0 is None else read_vector(A, x0, "x0")
    settings = _settings(
        method, choose_method(None, A), min(A.shape), max_steps, on_failure, progress
    )
    return _solve(A, known, read_vector(A, b, "b"), x0, weights, numbers, settings)


@lru_cache(maxsize=256)  # these few lines are a fifth of an eager call on a small system
def _settings(
    method: Method,
    default: Method,
    short: int,
    max_steps: int | None,
    on_failure: OnFailure,
    progress: bool,
) -> Settings:
    def plan(method: Method, max_steps: int | None) -> Plan:
        own_limit = min(method.default_max_steps(short), MOST_STEPS)
        return Plan(method, own_limit if max_steps is None else max_steps)

    forward = plan(method, max_steps)
    backward = forward if method.serves_derivatives else plan(default, None)
    return Settings(
        forward._replace(observer=show_step if progress else None), backward, on_failure
    )


class _Numbers(NamedTuple):
    rtol: Array
    atol: Array
    ridge: Array | None
    radius: Array | None

    def are_valid(self) -> Bool[Array, ""]:
        valid = is_valid(self.rtol) & is_valid(self.atol, may_be_infinite=True)
        valid &= self.ridge is None or is_valid(self.ridge)
        return valid & (self.radius is None or is_valid(self.radius, may_be_infinite=True))


def _solution_specs(A: UserMap, _: Known | None, b: PyTree, *__: Any) -> Solution:
    """Every result is sharded by columns as b is, and only the certificate's direction by rows."""
    columns: Any = column_spec(A, b)
    x = PartitionSpec(None, *columns) if columns else columns
    return Solution(x, columns, columns, columns, Certificate(jax.tree.map(spec_of, b), columns))


@jit_on_auto_axes(_solution_specs)
def _solve(
    given: UserMap,
    known: Known | None,
    b: PyTree,
    x0: PyTree | None,
    weights: PyTree | None,
    numbers: _Numbers,
    settings: Settings,
) -> Solution:
    A, b, x_frame, b_frame = align(given, b)
    numbers = jax.tree.map(lambda number: number.astype(b.real.dtype), numbers)
    valid = numbers.are_valid() & A.is_linear()
    if weights is not None:
        weights = b_frame.spread(weights)
        valid &= is_valid(weights)
        A, b = A.clear_rows(weights == 0), without_garbage(b, (weights == 0)[None])
    problem, units = scaled_problem(
        A,
        jnp.where(valid, b, jnp.nan),  # an invalid item then fails at once
        known=still_known(known, given, A),
        x0=None if x0 is None else x_frame.to_rows(x0, "x0"),
        weights=weights,
        ridge=numbers.ridge,
        rtol=numbers.rtol,
        atol=numbers.atol,
    )
    if numbers.radius is None:
        outcome = least_squares(problem, settings=settings)
    else:
        radius = units.from_user(jnp.broadcast_to(numbers.radius, (len(b), 1)))[:, 0]
        outcome = least_squares_in_ball(problem, radius, settings)

    x = units.to_user(outcome.x)
    code = jnp.where(valid, _after_unscaling(outcome, x, units), NONFINITE)
    residual = problem.b - problem.A.matvec(outcome.x)
    residual_norm = problem.hints.b_unit * _residual_norm(problem, outcome.x, residual)
    direction, radius = certify(A, b, entrywise(problem.weights, residual))
    if settings.plan.observer is not None:
        show_end(outcome.steps, residual_norm)

    riders = (code, outcome.steps)
    factor, (code, steps) = guard_on_mesh(settings.on_failure, code, radius, "tajax.solve", riders)
    per_column = b_frame.per_column
    return Solution(
        x=x_frame.from_rows(times(factor, x)),
        status=Status(per_column(code)),
        steps=per_column(steps),
        residual_norm=per_column(factor * residual_norm),
        certificate=Certificate(
            b_frame.from_rows(times(factor, direction)), per_column(factor * radius)
        ),
    )


def _after_unscaling(outcome: Outcome, x: Block, units: Units) -> Int[Array, " k"]:
    """The status in the user's units, where x may have overflowed or lost digits to underflow."""
    x, scaled = lax.stop_gradient((x, outcome.x))
    lost = norm(units.from_user(x) - scaled)
    intact = lost <= epsilon(x.dtype) * norm(scaled)
    code = jnp.where(is_converged(outcome.code) & ~intact, STALLED, outcome.code)
    return jnp.where(jnp.isfinite(lost), code, NONFINITE)


def _residual_norm(problem: Problem, x: Block, residual: Block) -> Scalars:
    """‖√W r‖. Its derivative is along r, which at rounding level is noise, so there it is 0."""
    constant, x, fixed = lax.stop_gradient((problem, x, residual))
    value = safe_norm(entrywise(constant.root_weights, fixed))
    # With columns of very different lengths, ‖A‖ ‖x‖ far exceeds the terms that Ax adds up.
    # Random signs show their size.
    signs = jnp.sign(probe(x.shape[1], value.dtype)[0])
    terms = norm(
        entrywise(constant.root_weights, constant.hints.arranged.matvec(entrywise(signs, x)))
    )
    size = jnp.minimum(constant.hints.norm * norm(x), _TERMS_MARGIN * terms)
    size = size + norm(constant.weighted_b)
    square = inner(entrywise(problem.weights, residual), residual)
    noise = (value <= CHECK * epsilon(x.dtype) * size) | (square == 0)
    return jnp.where(noise, value, jnp.sqrt(jnp.where(noise, 1, square)))
