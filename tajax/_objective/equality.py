"""The minimiser over Cx = d.

The constraints become orthonormal rows below A, as heavy as A's own columns. One solve gives the
minimiser of that plain problem, and how it responds to each of those rows' targets. From these,
`meet_constraints` finds the targets at which Cx = d. Every part of that is differentiable, and no
row is so heavy that it hides A.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from tajax._blocks.double import Precision, in_precision
from tajax._blocks.products import matmul
from tajax._blocks.vectors import Block, entrywise, safe_norm, times, unit_of
from tajax._factors.factor import CUTOFF, product
from tajax._methods.multipliers import constraint_level, meet_constraints
from tajax._methods.stopping import CHECK
from tajax._objective.derivative import Report, checked, minimise
from tajax._objective.problem import Plan, Problem
from tajax._objective.scaling import judge
from tajax._objective.screening import Fault
from tajax._results.status import INFEASIBLE, STALLED, is_converged

# The solves that are combined have this part of the user's tolerance, which x must meet as a whole.
_TIGHTER = 1 / 16


class Constraints(NamedTuple):
    """Cx = d, with the largest entry of each row of C near 1."""

    C: Inexact[Array, "p n"]
    d: Block
    combinations: Inexact[Array, "independent p"]
    """Orthonormal combinations of C's rows that span them, and zeros for each redundant row."""

    @classmethod
    def of(cls, C: Inexact[Array, "p n"], d: Block) -> "Constraints":
        """With a row of d for each right-hand side."""
        units = 1 / unit_of(C)
        C = times(units, C)
        return cls(C, entrywise(units, d), in_precision(_independent, C.dtype, None, C))

    def as_rows(
        self, scales: Float[Array, " n"] | None, lengths: Float[Array, " n"]
    ) -> tuple[Inexact[Array, "independent n"], Block]:
        """Rows for x / scales, orthonormal once divided by `lengths`, and their targets."""
        C = entrywise(scales, self.C)
        unit = jnp.max(lengths, initial=0)
        mix = in_precision(
            _orthonormal, C.dtype, None, self.combinations, entrywise(unit / lengths, C)
        )
        return times(unit, product(mix, C)), times(unit, matmul("ip,kp->ki", mix, self.d))

    def status(self, x: Block) -> Int[Array, " k"]:
        """0 where x meets the constraints to rounding, and otherwise why it does not."""
        (C, d, U), x = lax.stop_gradient((self, x))
        allowed = CHECK * constraint_level(x, C, d)
        unreached = d - matmul("ki,ip->kp", matmul("ip,kp->ki", U, d), U.conj())
        is_empty = ~C.any(axis=1)[None] & (d != 0)
        contradicts = (safe_norm(unreached) > allowed) | is_empty.any(axis=1)
        is_met = safe_norm(d - matmul("pn,kn->kp", C, x)) <= allowed
        return jnp.where(contradicts, INFEASIBLE, jnp.where(is_met, 0, STALLED)).astype(jnp.int32)


def _independent(precision: Precision, C: Array) -> Array:
    left, values, _ = jnp.linalg.svd(precision.widen(jnp.nan_to_num(C)), full_matrices=False)
    kept = values > CUTOFF * precision.eps * jnp.max(values, initial=0)
    return precision.narrow(jnp.where(kept[:, None], left.conj().T, 0))


def _orthonormal(precision: Precision, combinations: Array, C: Array) -> Array:
    U, C = precision.widen((combinations, C))
    R = jnp.linalg.qr(product(U, C).conj().T, mode="r")
    R = jnp.where(U.any(axis=1)[None], R, jnp.eye(len(R), dtype=R.dtype))
    return precision.narrow(lax.linalg.triangular_solve(R, U.conj().T).conj().T)


def minimise_on_last_rows(problem: Problem, p: int, plan: Plan) -> tuple[Block, Report]:
    """Solve the problem, whose last p rows must hold exactly. It has one ridge at the most."""
    (k, m), fixed = problem.b.shape, lax.stop_gradient(problem)
    system = plan.method.setup(replace(fixed.system, columns=k + p), fixed.ridge)
    problem = replace(problem, system=system)
    units = jnp.eye(p, m, m - p, dtype=problem.b.dtype)
    x0, start = jax.tree.map(lambda x: jnp.pad(x, ((0, p), (0, 0))), (problem.x0, problem.start))
    b, rtol = jnp.concatenate([problem.b, units]), _TIGHTER * problem.rtol
    both = replace(problem, b=b, x0=x0, start=start, rtol=rtol, atol=0 * problem.atol)
    shared = jnp.full(
        p, jnp.min(problem.fault) if k else 0, jnp.int32
    )  # a side's own fault spoils no other
    fault = jnp.concatenate([jnp.broadcast_to(problem.fault, k), shared])
    found, report = minimise(replace(both, fault=fault), plan=plan)

    rows = problem.A.as_array()[-p:] if problem.A.is_dense else problem.A.rmatvec(units).conj()
    x, shift = meet_constraints(found[:k], found[None, k:], rows, problem.b[:, -p:])
    shifted = replace(problem, b=problem.b.at[:, -p:].add(shift))
    holds, success = judge(*lax.stop_gradient((shifted, x)))
    code = jnp.maximum(report.code[:k], jnp.max(report.code[k:]))
    code = jnp.where(is_converged(code), jnp.where(holds.either, success, STALLED), code)
    return x, jax.tree.map(lambda part: part[:k], report)._replace(code=code)


def held_to(
    constraints: Constraints, x: Block, report: Report, plan: Plan, fault: Fault
) -> tuple[Block, Report]:
    """x and its report, once the true constraints have been checked."""
    code = jnp.where(
        is_converged(report.code), jnp.maximum(report.code, constraints.status(x)), report.code
    )
    report = checked(code, report.steps, report.rank, report.condition, plan, fault)
    return times(report.soundness, x), report
