"""A record of every step of a solve."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PyTree

from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.vectors import Block, Flags, Scalars, norm, safe_norm
from tajax._calls.prepare import read_matrix, still_known
from tajax._inputs.matrices import align, read_vector
from tajax._inputs.numbers import read_number, read_steps
from tajax._methods.driver import Monitor, Snapshot
from tajax._methods.geometry import excluded_radius, is_pivot
from tajax._methods.method import Method
from tajax._methods.triangle import Triangle
from tajax._objective.scaling import Known, scaled_problem, scaled_sides
from tajax._operators.linear_map import UserMap
from tajax._results.certificate import certify
from tajax._results.status import Status


class Trace(eqx.Module):
    """What happened at each step of a solve.

    Entry i of a field describes the iterate after step i + 1; the start is x = 0. Once the solve
    has ended, its last entry repeats. With k right-hand sides, each field has a last axis of k.

    Attributes:
        x: the iterates.
        residual: ‖b − Ax‖, computed afresh.
        radius: the radius of the ellipsoid: the paper's r for `Triangle`. The other methods need
            none, and report the greatest ‖x‖ so far.
        lower_bound: the radius of this iterate's certificate. No exact solution is shorter.
        witness: whether the iterate is a witness that b lies outside the ellipsoid of `radius`.
        initial_radius: the radius before the first step.
        steps: the steps that the solve took.
        status: how it ended.

    Example:
        >>> import tajax
        >>> A, b = [[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0]
        >>> run = tajax.trace(A, b, steps=5, method=tajax.Triangle())
        >>> run.x.shape, run.residual.shape
        ((5, 2), (5,))
    """

    x: PyTree
    residual: Float[Array, "steps *k"]
    radius: Float[Array, "steps *k"]
    lower_bound: Float[Array, "steps *k"]
    witness: Bool[Array, "steps *k"]
    initial_radius: Float[Array, "*k"]
    steps: Int[Array, "*k"]
    status: Status


@as_one_operation
def trace(
    A: Any, b: PyTree, *, steps: int, method: Method | None = None, atol: ArrayLike = 0.0
) -> Trace:
    """Solve Ax = b for at most `steps` steps, and record each one.

    It keeps every iterate, so its memory grows with `steps`. It never raises on a failed solve,
    and has no derivative.

    Args:
        A: anything that `solve` accepts.
        b: the same.
        steps: how many steps to record. It is static.
        method: as in `solve`.
        atol: as in `solve`.

    Example:
        >>> import tajax
        >>> A, b = [[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0]
        >>> run = tajax.trace(A, b, steps=50, method=tajax.Triangle())
        >>> print(run.residual[-1] < 0.01, run.lower_bound.max() <= 10**0.5)
        True True
    """
    A, known, method = read_matrix(A, method)
    monitor = Monitor(read_steps(steps, "steps"), _record)
    atol = read_number(atol, "atol", may_be_infinite=True)
    return _trace(A, known, read_vector(A, b, "b"), atol, method, monitor)


class _Log(NamedTuple):
    x: Inexact[Array, "k steps n"]
    radius: Float[Array, "k steps"]


def _record(log: _Log, step: Snapshot) -> _Log:
    radius = safe_norm(step.x) if step.radius is None else step.radius
    columns, index = jnp.arange(len(radius)), jnp.where(step.active, step.steps - 1, log.x.shape[1])
    return _Log(
        log.x.at[columns, index].set(step.x, mode="drop"),
        log.radius.at[columns, index].set(radius, mode="drop"),
    )


@entry_point()
def _trace(
    given: UserMap, known: Known | None, b: PyTree, atol: Array, method: Method, monitor: Monitor
) -> Trace:
    A, b, x_frame, b_frame = align(*lax.stop_gradient((given, b)))
    real, length = b.real.dtype, max(monitor.max_steps, 1)
    problem = scaled_problem(A, b, known=still_known(known, given, A), atol=atol.astype(real))
    sides, units = scaled_sides(problem, b, None)
    log = _Log(jnp.zeros((len(b), length, A.shape[1]), b.dtype), jnp.zeros((len(b), length), real))
    outcome = method.compute(method.setup(problem.system, None), sides._replace(log=log), monitor)
    scaled, x_unit = problem.unweighted, units.b_unit * problem.sqrt_scale**2

    def describe(x: Block, radius: Scalars) -> tuple[Scalars, Scalars, Flags]:
        residual = sides.b - scaled.matvec(units.from_user(x))
        reach = radius / x_unit * norm(scaled.rmatvec(residual))
        lower_bound = certify(A, b, residual)[1]
        # A witness has Corollary 1's bound above the radius, which rules out one made of rounding.
        witness = ~is_pivot(reach, sides.b, residual) & (lower_bound > radius)
        return units.b_unit * norm(residual), lower_bound, witness

    index = jnp.minimum(
        jnp.arange(monitor.max_steps, dtype=jnp.int32)[:, None], outcome.steps[None] - 1
    )
    x, radius = (field[jnp.arange(len(b))[None], index] for field in outcome.log)
    initial = jnp.zeros(len(b), real)
    if not isinstance(method, Triangle):
        radius = lax.cummax(radius, axis=0)
    elif method.initial_radius is None:
        initial = x_unit * excluded_radius(sides.b, sides.b, norm(scaled.rmatvec(sides.b)))
    else:
        initial = initial + method.initial_radius
    residual, lower_bound, witness = lax.map(lambda step: describe(*step), (x, radius))
    by_step = jax.vmap(b_frame.per_column)
    return Trace(
        x=jax.vmap(x_frame.from_rows)(x),
        residual=by_step(residual),
        radius=by_step(radius),
        lower_bound=by_step(lower_bound),
        witness=by_step(witness),
        initial_radius=b_frame.per_column(initial),
        steps=b_frame.per_column(outcome.steps),
        status=Status(b_frame.per_column(outcome.code)),
    )
