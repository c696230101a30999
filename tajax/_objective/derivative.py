"""`minimise`: the solve without a constraint, and its derivative rule, once for every method.

Every such solve passes through `forward` below, which calls the method's `compute`. For a dense A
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

All that is not linear in b happens inside the solve, so JAX can transpose x in b.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Block, Flags, Scalars, choose, entrywise, epsilon, largest, times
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
    factor: Scalars
    """1, or NaN where a failed column is to give NaN. It has come through the failure check."""


@eqx.filter_custom_jvp
def minimise(problem: Problem, *, plan: Plan) -> tuple[Block, Report]:
    """Solve the problem, differentiably."""
    return _implicit(problem, plan, differentiated=False)


@minimise.def_jvp
def _minimise_jvp(primals: tuple[Problem], tangents: tuple[Problem], *, plan: Plan) -> tuple:
    """`custom_linear_solve`'s own derivative, knowing that the factor will serve several solves."""
    (x, report), (tangent, _) = eqx.filter_jvp(
        lambda problem: _implicit(problem, plan, differentiated=True), primals, tangents
    )
    report = lax.stop_gradient(report)
    # A failed solve fails its derivative too, even where nothing else of it is used.
    return (x, report), (times(report.factor, tangent), jax.tree.map(lambda _: None, report))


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
    lost = largest(units.from_user(lax.stop_gradient(x)) - scaled)
    intact = lost <= epsilon(x.dtype) * largest(scaled)
    code = jnp.where(is_converged(code) & ~intact, STALLED, code)
    return x, jnp.where(jnp.isfinite(lost), code, NONFINITE)


def _equations(problem: Problem, u: Unknowns) -> Equations:
    """K u, with r in the units of b, and x and z in those of the user's x."""
    scaled, weights, root = Scaled(problem.A, problem.root), problem.weights, problem.root
    # One product for both, so that the gradient in A is one outer product fewer.
    both = jax.vmap(lambda y: scaled.rmatvec(entrywise(weights, y)))(jnp.stack([u.r, u.z]))
    fit, optimal = u.r + problem.A.matvec(u.x), -both[0]
    if problem.ridge is not None and problem.system.wide:
        fit = fit + times(problem.ridge / root / root, u.z)
    elif problem.ridge is not None:
        optimal = optimal + times(problem.ridge / root / root, u.x)
    return Equations(fit, optimal, u.x - both[1])


class _Square(NamedTuple):
    """u or f. K maps the sizes (m, n, m) to (m, n, n), so both are padded to make it square."""

    first: Block
    second: Block
    z: Block
    nearest: Block
    start: Block | None
    is_problem: Block
    """1 in f itself, and so 0 in all its derivatives. It chooses the forward solve."""


def _implicit(problem: Problem, plan: Plan, *, differentiated: bool) -> tuple[Block, Report]:
    """x from K u = f."""
    # Neither a solve nor K may close over the right-hand sides, or x could not be transposed.
    matrix = replace(problem, b=None, x0=None, start=None)  # type: ignore[arg-type]
    fixed = lax.stop_gradient(matrix)
    if differentiated:
        system = plan.derivative_method.setup(fixed.system, fixed.ridge)
        own = plan.method.setup(system, fixed.ridge)
    else:
        own = plan.method.setup(fixed.system, fixed.ridge, once=len(problem.b))
        # XLA drops this setup, and all else that only the inverse uses.
        system = plan.derivative_method.setup(own, fixed.ridge)
    inverse = Inverse(replace(fixed, system=system), plan)
    no_z = jnp.zeros(problem.b.shape, problem.b.dtype)
    no_x = jnp.zeros((len(no_z), problem.A.shape[1]), no_z.dtype)

    def multiply(u: _Square) -> _Square:
        u = _tied(u)
        f = _equations(matrix, Unknowns(*u[:3]))
        return _tied(u._replace(first=f.fit, second=f.optimal, z=no_z, nearest=f.nearest))

    def forward(f: _Square) -> tuple[Unknowns, Report]:
        sides, units = scaled_sides(fixed, f.first, f.start)
        outcome = plan.method.compute(own, sides, plan.watch)
        x, code = in_user_units(outcome.x, outcome.code, units)
        fault = sides_fault(replace(fixed, system=own), masked(fixed, f.first), f.start)[0]
        report = checked(code, outcome.steps, outcome.rank, outcome.condition, plan, fault)
        u = inverse.around(Equations(f.first, f.second, f.nearest), outcome, units)
        return u._replace(x=times(report.factor, x)), report

    def solve(_: Callable, f: _Square) -> tuple[_Square, Report]:
        def tangent(f: _Square) -> tuple[Unknowns, Report]:
            return inverse.solve(Equations(f.first, f.second, f.nearest)), _no_report(f.first)

        # XLA sees which it is, and compiles only that.
        u, report = lax.cond(any_in_batch(f.is_problem != 0), forward, tangent, f)
        return f._replace(first=u.r, second=u.x, z=u.z, nearest=no_x), report

    def solve_transposed(_: Callable, g: _Square) -> tuple[_Square, Report]:
        f = Equations(*map(jnp.conj, inverse.solve_adjoint(Unknowns(*map(jnp.conj, g[:3])))))
        solved = g._replace(first=f.fit, second=f.optimal, z=no_z, nearest=f.nearest)
        return solved, _no_report(g.first)

    unique: Flags = system.is_damped(fixed.ridge)
    x0 = no_x if problem.x0 is None else choose(~unique, problem.x0, 0)
    f = _Square(problem.b, no_x, no_z, x0, problem.start, jnp.ones((1, 1), no_z.dtype))
    u, report = lax.custom_linear_solve(multiply, _tied(f), solve, solve_transposed, has_aux=True)
    return u.second, report


def _no_report(b: Block) -> Report:
    counts, reals = jnp.zeros(len(b), jnp.int32), jnp.zeros(len(b), b.real.dtype)
    return Report(counts, counts, counts, reals, reals)


def _tied(parts: _Square) -> _Square:
    """The same values, each made to depend on all, through a choice that is never taken.

    `custom_linear_solve` cannot transpose a part that it knows to be constant, so without this
    neither a gradient nor a transpose can be traced. One long array would do as well, but would mix
    parts that are sharded with parts that are not. XLA removes the choice, on a mesh too.
    """
    total = sum(part.sum() for part in jax.tree.leaves(parts))
    zero = lax.select(False, total, jnp.zeros_like(total))
    return jax.tree.map(lambda part: part + zero, parts)
