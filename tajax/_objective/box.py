"""The minimiser over lower ≤ x ≤ upper, and its derivative.

Near given data, the entries that sit on a bound stay on it. The others minimise the plain problem
on their own columns, for b less the held columns' part. So the derivative is that of `minimise`.
An entry on its bound is held even if its multiplier is 0, which gives a one-sided derivative.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tajax._blocks.rules import Ruled, tangent_of
from tajax._blocks.vectors import Block, Flags, choose, times
from tajax._inputs.bounds import Box
from tajax._methods.bounded.free_columns import FreeSystem, OnFreeColumns
from tajax._methods.bounded.optimality import Mask
from tajax._methods.bounded.route import solve_in_box
from tajax._methods.multipliers import meet_constraints
from tajax._objective.derivative import Report, checked, in_user_units, minimise
from tajax._objective.problem import Plan, Problem
from tajax._objective.scaling import masked, scaled_sides
from tajax._objective.screening import sides_fault
from tajax._operators.wrappers import Masked
from tajax._results.faults import find_fault
from tajax._results.status import NONFINITE


class _ActiveSet(NamedTuple):
    """Which bound holds each entry. Where both are the same, only the one that binds is marked."""

    at_lower: Mask
    at_upper: Mask
    independent: Flags
    """Whether the free columns are known to be."""

    @property
    def free(self) -> Mask:
        return ~self.at_lower & ~self.at_upper

    def held(self, box: Box) -> Block:
        """The entries that are on a bound, with zeros for the others."""
        return jnp.where(self.at_lower, box.lower, jnp.where(self.at_upper, box.upper, 0))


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
    # Bounds far from 0 can set the scale, as b does.
    sides, units = scaled_sides(fixed, fixed.b, limits.origin)
    sides = sides._replace(start=None if start is None else units.from_user(start))
    scaled = Box(*map(units.from_user, limits))
    found, direction = solve_in_box(plan.method, fixed.system, sides, scaled, plan.monitor, p)

    at_lower, at_upper = found.x <= scaled.lower, found.x >= scaled.upper
    at_upper &= ~at_lower | (direction > 0)
    independent = found.rank == jnp.sum(scaled.frees(found.x), axis=1, dtype=jnp.int32)
    active = _ActiveSet(at_lower & ~at_upper, at_upper, independent)
    x, code = in_user_units(found.x, found.code, units)
    x = choose(code != NONFINITE, jnp.where(active.free, limits.clip(x), active.held(limits)), 0)
    touched = Box(
        jnp.where(x <= limits.lower, limits.lower, -jnp.inf),
        jnp.where(x >= limits.upper, limits.upper, jnp.inf),
    )
    report = checked(code, found.steps, found.rank, found.condition, plan, fault)
    x = _with_derivative(problem, box, x, active, plan=plan, p=p)
    return times(report.soundness, x), report, touched


@Ruled
def _with_derivative(
    problem: Problem, box: Box, x: Block, active: _ActiveSet, *, plan: Plan, p: int
) -> Block:
    return x


@_with_derivative.define_rule
def _with_derivative_rule(
    primals: tuple, tangents: tuple, *, plan: Plan, p: int
) -> tuple[Block, Block]:
    found, active = lax.stop_gradient(primals[2:])
    free = active.free
    method, monitor = OnFreeColumns(plan.derivative_method), plan.derivative_monitor
    free_plan = Plan(method, monitor, method, monitor, plan.on_failure)

    def on_free_columns(problem: Problem, box: Box) -> Block:
        held = active.held(box)
        problem = replace(
            problem,
            A=Masked(problem.A, free),
            b=problem.b - problem.A.matvec(held),
            system=FreeSystem.of(lax.stop_gradient(problem.system), free, active.independent),
            unweighted=Masked(problem.unweighted, free),
            start=jnp.where(free, found, 0),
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
