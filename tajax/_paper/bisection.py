"""Bisection on the radius: the least norm of an x with ‖Ax − b‖ ≤ atol.

The paper runs Algorithm 1 at each trial radius. Near the answer b is almost on the boundary, where
that takes (R/ε)² steps. So a trial here goes straight to the point of the ellipsoid nearest to b.
That point is A x(λ) for a ridge solution x(λ), and the radius ‖x(λ)‖ falls as λ grows, so halving
an interval of log λ bisects the radius.

The search only proposes. Each bound is proved from a trial's x or y alone, rounding included.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from tajax._blocks.allowances import checked_product, sum_error
from tajax._blocks.control import any_in_batch, each_row
from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.vectors import Block, Scalar, epsilon, inner, ratio, safe_norm, times, unit_rows
from tajax._calls.prepare import choose_method, read_matrix, still_known
from tajax._factors.factor import CUTOFF
from tajax._inputs.matrices import align, read_vector
from tajax._inputs.numbers import is_valid, read_number, read_step_limit
from tajax._methods.driver import Monitor
from tajax._objective.inverse import Inverse
from tajax._objective.problem import Plan, Problem
from tajax._objective.scaling import Known, Units, in_own_units, scaled_problem
from tajax._operators.linear_map import UserMap
from tajax._paper.ellipsoid import adjoint_length, is_usable

# Enough to cross float64's range of ridges, and then to halve the interval down to rounding.
_DEFAULT_MAX_STEPS = 100

# Until the answer is bracketed, the ridge moves by a factor that starts here and is squared each
# time, up to a limit that keeps it from leaping far past the answer and into rounding noise.
_FIRST_STRIDE = 4.0
_LONGEST_STRIDE = 256.0


class RadiusBracket(eqx.Module):
    """Proven bounds on the least norm of an x with ‖Ax − b‖ ≤ atol.

    With k right-hand sides, each field has a last axis of k. No field carries a derivative.

    Attributes:
        lower: no such x is shorter. It is max(0, (Re yᴴb − atol) / ‖Aᴴy‖), less rounding.
        upper: the norm of `x`, or inf if no such x was found.
        x: the shortest such x that was found, or else 0.
        direction: the unit vector y that proves `lower`, or 0 if `lower` is.
        converged: whether upper ≤ (1 + gap) × lower.
        steps: the radii that were tried.

    Example:
        >>> import tajax
        >>> bracket = tajax.smallest_radius([[1.0], [1.0]], [1.0, 3.0], atol=0.5)  # none exists
        >>> print(bracket.converged, bracket.lower > 1e4, bracket.upper)
        False True inf
    """

    lower: Float[Array, "*k"]
    upper: Float[Array, "*k"]
    x: PyTree
    direction: PyTree
    converged: Bool[Array, "*k"]
    steps: Int[Array, "*k"]


@as_one_operation
def smallest_radius(
    A: Any, b: Any, *, atol: ArrayLike, gap: ArrayLike = 0.01, max_steps: int | None = None
) -> RadiusBracket:
    """Bracket the least norm of an x with ‖Ax − b‖ ≤ atol, by bisection on the radius.

    That norm is the radius at which the ellipsoid {Ax : ‖x‖ ≤ r} first comes within `atol` of b.
    Both bounds hold whether or not the gap closes. A step finds the point of one ellipsoid that is
    nearest to b, and costs one ridge solve by the default method of `solve`.

    Args:
        A: any matrix that `solve` accepts, real or complex.
        b: shape (m,), or (m, k) for k separate questions; for an `Operator`, what it returns.
        atol: the paper's ε. At rounding level no x can be proved to meet it, and `upper` is inf.
        gap: stop once upper ≤ (1 + gap) × lower.
        max_steps: how many radii to try. A Python integer, 100 by default.

    Example:
        >>> import tajax
        >>> bracket = tajax.smallest_radius([[3.0, 4.0]], [11.0], atol=1.0)  # the answer is 2
        >>> print(bracket.converged, f"{bracket.lower:.1f} {bracket.upper:.1f}")
        True 2.0 2.0
    """
    A, known, _ = read_matrix(A, None)
    atol, gap = read_number(atol, "atol"), read_number(gap, "gap")
    limit = read_step_limit(max_steps, _DEFAULT_MAX_STEPS)
    return _smallest_radius(A, known, read_vector(A, b, "b"), atol, gap, limit)


class _Bounds(NamedTuple):
    """The best that has been proved, and its evidence, for one right-hand side."""

    lower: Scalar
    upper: Scalar
    x: Block
    direction: Block


class _Search(NamedTuple):
    bounds: _Bounds
    ridge: Scalar  # the next to try
    reaches: Scalar  # the greatest ridge whose x came within atol, or 0
    misses: Scalar  # the least ridge whose x did not, or inf
    stride: Scalar
    x: Block
    residual: Block
    steps: Int[Array, ""]
    running: Bool[Array, ""]


@entry_point()
def _smallest_radius(
    given: UserMap, known: Known | None, b: PyTree, atol: Array, gap: Array, max_steps: Array
) -> RadiusBracket:
    A, b, x_frame, b_frame = align(*lax.stop_gradient((given, b)))
    atol, gap = lax.stop_gradient((atol.astype(b.real.dtype), gap.astype(b.real.dtype)))
    method = choose_method(None, A)
    monitor = Monitor(method.default_max_steps(min(A.shape)))
    plan, no_ridge = Plan(method, monitor, method, monitor, "ignore"), jnp.zeros_like(atol)[None]
    shared = scaled_problem(A, b, known=still_known(known, given, A), ridge=no_ridge, atol=atol)
    shared = replace(shared, system=method.setup(shared.system, no_ridge, sweep=True))

    def one_column(b: Block) -> tuple[_Bounds, Array]:
        problem, units = in_own_units(replace(shared, b=b[None]))
        usable = is_usable(A, problem.system.norm) & is_valid(atol) & is_valid(gap)
        search = _bisect(problem, units, plan, usable, gap, max_steps)
        lower, upper, x, direction = search.bounds
        x, lower = units.to_user(x), units.to_user(lower[None, None])[0, 0]
        upper = jnp.where(jnp.isfinite(upper), safe_norm(x)[0], jnp.inf)
        lower = jnp.minimum(lower, jnp.finfo(lower.dtype).max)
        return _Bounds(lower, upper, x[0], direction[0]), search.steps

    # Each column has its own ridge, and so its own search.
    bounds, steps = each_row(one_column, b)
    return RadiusBracket(
        lower=b_frame.per_column(bounds.lower),
        upper=b_frame.per_column(bounds.upper),
        x=x_frame.from_rows(bounds.x),
        direction=b_frame.from_rows(bounds.direction),
        converged=b_frame.per_column(_is_closed(bounds, gap)),
        steps=b_frame.per_column(steps),
    )


def _is_closed(bounds: _Bounds, gap: Scalar) -> Array:
    return jnp.isfinite(bounds.upper) & (bounds.upper <= (1 + gap) * bounds.lower)


def _bisect(
    problem: Problem, units: Units, plan: Plan, usable: Array, gap: Scalar, max_steps: Array
) -> _Search:
    """The search, on a problem with one right-hand side, scaled so that ‖A‖ and b are near 1."""
    b, atol, norm = problem.b, problem.atol[0], problem.system.norm
    eps, b_norm = epsilon(b.dtype), safe_norm(b)[0]
    least_ridge = (CUTOFF * eps * norm) ** 2  # below this, `solve` takes a ridge for 0

    def trial(old: _Search) -> _Search:
        # A finished item of a batch gets a system that is solved without a step.
        idle = jax.tree.map(lambda part: jnp.where(old.running, part, 0), (b, old.x, old.residual))
        x, residual = _nearest(replace(problem, b=idle[0], ridge=old.ridge[None]), plan, *idle[1:])
        x = units.from_user(units.to_user(x))  # the x to prove is the one that the user will get
        found, misfit = _prove(problem, x, residual)
        bounds, reached = _best(old.bounds, found), jnp.isfinite(found.upper)

        reaches = jnp.where(reached, old.ridge, old.reaches)
        misses = jnp.where(reached, old.misses, old.ridge)
        # The residual falls no faster than the ridge, so a cut by atol / misfit is never too deep.
        cut = jnp.clip(ratio(atol, 2 * misfit), _LONGEST_STRIDE**-2, 1 / old.stride)
        ridge = jnp.where(
            reaches == 0,
            jnp.maximum(cut * old.ridge, least_ridge),
            jnp.where(misses == jnp.inf, old.stride * old.ridge, jnp.sqrt(reaches * misses)),
        )
        steps = old.steps + 1
        running = (reaches < ridge) & (ridge < misses) & (ridge < eps**-2)
        running &= ~_is_closed(bounds, gap) & (steps < max_steps)
        stride = jnp.minimum(old.stride**2, _LONGEST_STRIDE)
        new = _Search(bounds, ridge, reaches, misses, stride, x, residual, steps, running)
        return jax.tree.map(partial(jnp.where, old.running), new, old)

    zero, origin = jnp.zeros_like(norm), jnp.zeros((1, problem.A.shape[1]), b.dtype)
    usable &= jnp.isfinite(b_norm)
    # x = 0 and y = b need no solve, and settle the matter if ‖b‖ ≤ atol or A = 0.
    nothing = _Bounds(zero, zero + jnp.inf, origin, jnp.zeros_like(b))
    bounds = jax.tree.map(
        partial(jnp.where, usable), _best(nothing, _prove(problem, origin, b)[0]), nothing
    )
    # The residual is at least ‖b‖ λ / (λ + ‖A‖²), so no ridge above this one reaches atol.
    ridge = norm**2 * jnp.clip(ratio(atol, b_norm - atol), eps**0.5, 1 / eps)
    running = usable & (norm > 0) & ~_is_closed(bounds, gap) & (max_steps > 0)
    steps = jnp.zeros((), jnp.int32)
    search = _Search(
        bounds, ridge, zero, zero + jnp.inf, zero + _FIRST_STRIDE, origin, b, steps, running
    )
    return lax.while_loop(lambda search: any_in_batch(search.running), trial, search)


def _nearest(problem: Problem, plan: Plan, x: Block, residual: Block) -> tuple[Block, Block]:
    """The ridge solution and its residual, given those for another ridge.

    The residual is never formed as b − Ax. That has an error of eps ‖b‖ in every direction, which
    would swamp the small ‖Aᴴy‖ that the lower bound divides by.
    """
    inverse, ridge = Inverse(problem, plan), problem.ridge
    assert ridge is not None
    if problem.system.wide:
        found = inverse.augmented(None, -problem.b)
        return found.u, times(-ridge, found.v)
    change = inverse.augmented(None, problem.system.A.rmatvec(residual) - times(ridge, x))
    return x + change.v, residual + change.u


def _prove(problem: Problem, x: Block, residual: Block) -> tuple[_Bounds, Scalar]:
    """The bounds that follow from any x and any direction, and a bound on ‖Ax − b‖."""
    A, norm, b, atol = problem.unweighted, problem.system.norm, problem.b, problem.atol
    rounding, length = sum_error(b.shape[-1], b.dtype), safe_norm(x)
    point, error = checked_product(A.matvec, x, norm * length)
    misfit = safe_norm(b - point) * (1 + rounding) + error
    upper = jnp.where(misfit <= atol, length, jnp.inf)

    # ‖Ax − b‖ ≤ atol gives Re yᴴb − atol ≤ Re yᴴAx ≤ ‖Aᴴy‖ ‖x‖.
    y = unit_rows(residual)[0]
    across, across_error = adjoint_length(A, norm, y)
    along = inner(y, b) - atol - rounding * (safe_norm(b) + atol)
    lower = along / jnp.maximum(across + across_error, jnp.finfo(b.dtype).tiny)
    return _Bounds(lower[0], upper[0], x, y), misfit[0]


def _best(old: _Bounds, new: _Bounds) -> _Bounds:
    """The better of each pair of bounds. NaN is never better."""
    higher, shorter = new.lower > old.lower, new.upper < old.upper
    return _Bounds(
        lower=jnp.where(higher, new.lower, old.lower),
        upper=jnp.where(shorter, new.upper, old.upper),
        x=jnp.where(shorter, new.x, old.x),
        direction=jnp.where(higher, new.direction, old.direction),
    )
