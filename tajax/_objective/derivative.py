"""`minimise`: the solve without a constraint, and its derivative rule, once for every method.

Every such solve passes through `_solved` below, which calls the method's `compute`. For a dense A
that is in `_methods/rounded.py`. The rest of this file is for derivatives.

`lax.custom_linear_solve` differentiates K u = f as if it held exactly. Ax = b does not, so K is a
system in u = (r, x, z) that always does, at any rank. With weights W and a ridge λ:

    r + A x + λ_wide z = b,        λ_tall x − AᴴW r = 0,        x − AᴴW z = x0.

The first two say that x is a minimiser, and the third that it is the one nearest to x0. The ridge
stands in one of two places, by the shape of A; both give (AᴴWA + λ) x = AᴴW b, and each avoids the
cancellation that the other suffers at a small ridge. No square root appears, so a weight or a ridge
of 0 has a derivative too.

K is singular, but x is the same in all its solutions, and the tangent system is solvable along any
change that keeps the rank. Where the rank is known to be full, or a ridge makes it so, one equation
is redundant: the third for a tall A, with z = 0, and the second for a wide one, with r = 0.

The rule is K du = df − dK u. It finds u by calling `_solved` again, and du by
`custom_linear_solve`, and so can itself be differentiated, to any order. All that is not linear in
b happens inside `_solved`, so JAX can transpose x in b.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from tajax._blocks.linear_solve import solve_in_blocks
from tajax._blocks.reductions import in_one_pass
from tajax._blocks.rules import Ruled, tangent_of
from tajax._blocks.vectors import Block, Scalars, choose, entrywise, epsilon, times
from tajax._objective.inverse import Equations, Inverse, Unknowns
from tajax._objective.problem import Plan, Problem
from tajax._objective.scaling import Units, masked, scaled_sides
from tajax._objective.screening import Fault, sides_fault
from tajax._operators.wrappers import Scaled
from tajax._results.failure import guard_on_mesh
from tajax._results.status import NONFINITE, STALLED, is_converged


class Report(NamedTuple):
    """What is known of each x. It has no derivative."""

    code: Int[Array, " k"]
    steps: Int[Array, " k"]
    rank: Int[Array, " k"]
    condition: Scalars
    soundness: Scalars
    """1, or NaN where a failed column is to give NaN. It has come through the failure check."""


class _Targets(NamedTuple):
    """The fields of a problem that x is linear in."""

    b: Block
    x0: Block | None
    start: Block | None


def minimise(problem: Problem, *, plan: Plan) -> tuple[Block, Report]:
    """Solve the problem, differentiably."""
    targets = _Targets(problem.b, problem.x0, problem.start)
    matrix = replace(problem, b=None, x0=None, start=None)  # type: ignore[arg-type]
    u, report, _ = _solved(targets, matrix, plan=plan, only_x=True)
    return u.x, report


@partial(Ruled, linear=True)
def _solved(
    targets: _Targets, problem: Problem, *, plan: Plan, only_x: bool
) -> tuple[Unknowns, Report, Array | None]:
    """u, its report, and the status of the solves for r and z, which only a derivative needs."""
    columns = len(targets.b) if only_x else None
    problem = replace(
        problem, system=plan.method.setup(problem.system, problem.ridge, single_solve=columns)
    )
    sides, units = scaled_sides(problem, targets.b, targets.start)
    outcome = plan.method.compute(problem.system, sides, plan.monitor)
    x, code = in_user_units(outcome.x, outcome.code, units)
    fault = sides_fault(problem, masked(problem, targets.b), targets.start)[0]
    report = checked(code, outcome.steps, outcome.rank, outcome.condition, plan, fault)
    x = times(report.soundness, x)
    if only_x:
        return Unknowns(None, x, None), report, None  # type: ignore[arg-type]
    u, code = Inverse(problem, plan).around(_right_hand_side(targets, problem), outcome, units)
    return u._replace(x=x), report, code


@_solved.define_rule
def _solved_rule(
    primals: tuple[_Targets, Problem], tangents: tuple, *, plan: Plan, only_x: bool
) -> tuple[tuple, tuple]:
    targets, problem = primals
    fixed = lax.stop_gradient(problem)
    system = plan.derivative_method.setup(fixed.system, fixed.ridge)
    u, report, code = _solved(targets, replace(problem, system=system), plan=plan, only_x=False)

    def defect(targets: _Targets, moved: Problem) -> Equations:
        f = _right_hand_side(targets, replace(fixed, system=system))
        return jax.tree.map(jnp.subtract, f, _equations(moved, u))

    # Soundness is 1 or NaN, so 0 shows that Optimistix has put zeros in place of the saved arrays.
    inverse = Inverse(replace(fixed, system=system), plan, code, report.soundness != 0)
    change = solve_in_blocks(
        partial(_equations, problem),
        tangent_of(defect, primals, tangents),
        inverse.solve,
        inverse.solve_adjoint,
        like=u,
    )
    # A failed solve fails its derivative too, even where nothing else of it is used.
    change = change._replace(x=times(report.soundness, change.x))
    if only_x:
        u, change = (Unknowns(None, part.x, None) for part in (u, change))  # type: ignore[arg-type]
    return (u, report, None if only_x else code), (change, None, None)


def _right_hand_side(targets: _Targets, problem: Problem) -> Equations:
    """f. A ridge leaves one minimiser, whatever x0 is."""
    zero = jnp.zeros((len(targets.b), problem.A.shape[1]), targets.b.dtype)
    if targets.x0 is None:
        return Equations(targets.b, zero, zero)
    unique = problem.system.is_damped(problem.ridge)
    return Equations(targets.b, zero, choose(~unique, targets.x0, 0))


@jax.jit
def _equations(problem: Problem, u: Unknowns) -> Equations:
    """K u, with r in the units of b, and x and z in those of the user's x."""
    scaled, weights, sqrt_scale = (
        Scaled(problem.A, problem.sqrt_scale),
        problem.weights,
        problem.sqrt_scale,
    )
    # One product for both, so that the gradient in A is one outer product fewer. Each r stays
    # beside its z, and so on its device.
    (k, m), n = u.r.shape, u.x.shape[1]
    pairs = jnp.stack([u.r, u.z], axis=1).reshape(2 * k, m)
    both = jnp.unstack(scaled.rmatvec(entrywise(weights, pairs)).reshape(k, 2, n), axis=1)
    fit, optimal = u.r + problem.A.matvec(u.x), -both[0]
    if problem.ridge is not None:
        ridge = problem.ridge * (1 / sqrt_scale) * (1 / sqrt_scale)
        if problem.system.wide:
            fit = fit + times(ridge, u.z)
        else:
            optimal = optimal + times(ridge, u.x)
    return Equations(fit, optimal, u.x - both[1])


def checked(
    code: Array, steps: Array, rank: Array, condition: Scalars, plan: Plan, fault: Fault
) -> Report:
    """The report of a forward solve, after `on_failure` has had its say."""
    riders = code, steps, rank, condition
    factor, riders = guard_on_mesh(plan.on_failure, code, condition, "tajax.solve", riders, fault)
    code, steps, rank, condition = riders
    return Report(code, steps, rank, condition, factor)


def in_user_units(x: Block, code: Array, units: Units) -> tuple[Block, Array]:
    """x and its status in the user's units, where it may overflow or lose digits to underflow."""
    scaled, x = lax.stop_gradient(x), units.to_user(x)
    change = units.from_user(lax.stop_gradient(x)) - scaled
    lost, size = in_one_pass(maxima=[jnp.abs(change), jnp.abs(scaled)])
    intact = lost <= epsilon(x.dtype) * size
    code = jnp.where(is_converged(code) & ~intact, STALLED, code)
    return x, jnp.where(jnp.isfinite(lost), code, NONFINITE)
