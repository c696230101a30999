"""The minimiser over lower ≤ x ≤ upper, and its derivative.

Near given data, the entries that sit on a bound stay on it. The others minimise the plain problem
on their own columns, for b less the held columns' part. So the derivative is that of `minimise`.
An entry on its bound is held even if its multiplier is 0, which gives a one-sided derivative.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from tajax._blocks.rules import Ruled, tangent_of
from tajax._blocks.vectors import Block, choose, times
from tajax._inputs.bounds import Box
from tajax._methods.bounded.free_columns import FreeSystem, OnFreeColumns
from tajax._methods.bounded.route import Found, solve_in_box
from tajax._methods.multipliers import meet_constraints
from tajax._objective.derivative import Report, checked, in_user_units, minimise
from tajax._objective.problem import Plan, Problem
from tajax._objective.scaling import masked, scaled_sides
from tajax._objective.screening import sides_fault
from tajax._operators.wrappers import Masked
from tajax._results.faults import find_fault
from tajax._results.status import NONFINITE


def minimise_in_box(problem: Problem, box: Box, plan: Plan, p: int) -> tuple[Block, Report, Box]:
    """Solve the problem within bounds, differentiably. Also give the bounds that x touches.

    The problem's last p rows must hold exactly.
    """
    start = problem.start
    fault = sides_fault(problem, masked(problem, problem.b), start)[0]
    fault = find_fault({"bounds": ~box.is_valid()}, fault)
    system = replace(problem.system, factor=None, prepared=False)
    problem = replace(problem, x0=None, start=None, system=system, fault=fault)
    box = Box(*(jnp.broadcast_to(side, (len(problem.b), side.shape[1])) for side in box))

    fixed, limits = lax.stop_gradient((problem, box))
    found = _find(fixed, limits, start, plan, p)
    report = checked(found.code, found.steps, found.rank, found.condition, plan, fault)
    touched = Box(
        jnp.where(found.x <= limits.lower, limits.lower, -jnp.inf),
        jnp.where(found.x >= limits.upper, limits.upper, jnp.inf),
    )
    return (
        times(report.soundness, _with_derivative(problem, box, found, plan=plan, p=p)),
        report,
        touched,
    )


def _find(problem: Problem, box: Box, start: Block | None, plan: Plan, p: int) -> Found:
    """The minimiser, in the user's units. Bounds far from 0 can set the scale, as b does."""
    sides, units = scaled_sides(problem, problem.b, box.origin)
    sides = sides._replace(start=None if start is None else units.from_user(start))
    scaled = Box(*map(units.from_user, box))
    found = solve_in_box(plan.method, problem.system, sides, scaled, plan.monitor, p)
    free = ~found.at_lower & ~found.at_upper
    x, code = in_user_units(found.x, found.code, units)
    x = jnp.where(free, box.clip(x), _held(box, found))
    return found._replace(x=choose(code != NONFINITE, x, 0), code=code)


def _held(box: Box, found: Found) -> Block:
    """The entries that are on a bound, with zeros for the others."""
    return jnp.where(found.at_lower, box.lower, jnp.where(found.at_upper, box.upper, 0))


@Ruled
def _with_derivative(problem: Problem, box: Box, found: Found, *, plan: Plan, p: int) -> Block:
    return found.x


@_with_derivative.define_rule
def _with_derivative_rule(
    primals: tuple, tangents: tuple, *, plan: Plan, p: int
) -> tuple[Block, Block]:
    found = lax.stop_gradient(primals[2])
    free = ~found.at_lower & ~found.at_upper
    independent = found.rank == jnp.sum(free, axis=1, dtype=jnp.int32)
    method, monitor = OnFreeColumns(plan.derivative_method), plan.derivative_monitor
    free_plan = Plan(method, monitor, method, monitor, plan.on_failure)

    def on_free_columns(problem: Problem, box: Box) -> Block:
        held = _held(box, found)
        problem = replace(
            problem,
            A=Masked(problem.A, free),
            b=problem.b - problem.A.matvec(held),
            system=FreeSystem.of(lax.stop_gradient(problem.system), free, independent),
            unweighted=Masked(problem.unweighted, free),
            start=jnp.where(free, found.x, 0),
        )
        x = _on_last_rows(problem, p, free_plan) if p else minimise(problem, plan=free_plan)[0]
        return jnp.where(free, x, held)

    tangent = tangent_of(on_free_columns, primals[:2], tangents[:2])
    return _with_derivative(*primals, plan=plan, p=p), tangent


def _on_last_rows(problem: Problem, p: int, plan: Plan) -> Block:
    """As in `equality.py`, but here each right-hand side responds on columns of its own."""
    (k, m), whole = problem.b.shape, problem.A.inner  # type: ignore[attr-defined]
    units = jnp.broadcast_to(jnp.eye(p, m, m - p, dtype=problem.b.dtype)[:, None], (p, k, m))

    def x_for(b: Block) -> Block:
        return minimise(replace(problem, b=b, start=None), plan=plan)[0]

    found = jax.vmap(x_for)(jnp.concatenate([problem.b[None], units]))
    found = jnp.where(problem.A.free[None], found, 0)  # type: ignore[attr-defined]
    responses, rows = found[1:].swapaxes(0, 1), whole.as_array()[-p:]
    return meet_constraints(found[0], responses, rows, problem.b[:, -p:])[0]
