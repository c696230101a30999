"""The minimiser over Cx = d.

The constraints become orthonormal rows below A, as heavy as A's own columns. One solve gives the
minimiser of that plain problem, and how it responds to each of those rows' targets. From these,
`meet_constraints` finds the targets at which Cx = d. Every part of that is differentiable, and no
row is so heavy that it hides A.
"""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from tajax._blocks.double import Precision, in_precision
from tajax._blocks.products import matmul
from tajax._blocks.vectors import (
    Block,
    Scalars,
    choose,
    entrywise,
    epsilon,
    largest,
    power_of_two,
    safe_norm,
    times,
    unit_of,
)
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
    """Combinations of C's rows that span them, and zeros for each redundant row."""
    conflict: Scalars
    """By how much d contradicts itself, once C's rows and columns are of one size."""
    sizes: Float[Array, " n"]
    """Those of the columns. Rounding explains a conflict of a few eps ‖sizes × x‖."""

    @classmethod
    def of(cls, C: Inexact[Array, "p n"], d: Block, lengths: Float[Array, " n"]) -> "Constraints":
        """With a row of d for each right-hand side, and the lengths of A's columns."""
        units, given = 1 / unit_of(C), largest(C.T)
        C, d = times(units, C), entrywise(units, d)
        sizes = jnp.stack([jnp.ones_like(lengths), lengths, given, largest(C.T)])
        return cls(C, d, *in_precision(_independent, C.dtype, None, C, d, sizes))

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
        (C, d, _, conflict, sizes), x = lax.stop_gradient((self, x))
        is_empty = ~C.any(axis=1)[None] & (d != 0)
        contradicts = conflict > CHECK * epsilon(x.dtype) * safe_norm(entrywise(sizes, x))
        is_met = safe_norm(d - matmul("pn,kn->kp", C, x)) <= CHECK * constraint_level(x, C, d)
        code = jnp.where(is_met, 0, STALLED).astype(jnp.int32)
        return jnp.where(contradicts | is_empty.any(axis=1), INFEASIBLE, code)


class _Rank(NamedTuple):
    """C's rank once its columns are divided by their sizes, and its rows are scaled after that."""

    rank: Int[Array, ""]
    rows: Float[Array, " p"]
    """The factor of each row."""
    combinations: Inexact[Array, "independent p"]
    """The strongest come first."""
    unreached: Block
    """The part of d that the first `rank` of them leave out."""
    sizes: Float[Array, " n"]


def _rank(precision: Precision, C: Array, d: Block, sizes: Array) -> _Rank:
    sizes = power_of_two(sizes / jnp.max(sizes, initial=0))
    rows = 1 / unit_of(entrywise(1 / sizes, C))
    left, values, _ = jnp.linalg.svd(times(rows, entrywise(1 / sizes, C)), full_matrices=False)
    norm = jnp.max(values, initial=0)
    kept = values > CUTOFF * precision.eps * norm
    U = jnp.where(kept[None], left, 0)
    reached = matmul("ki,pi->kp", matmul("pi,kp->ki", U.conj(), entrywise(rows, d)), U)
    unreached, sizes = d - entrywise(1 / rows, reached), jnp.where(C.any(axis=0), norm * sizes, 0)
    rank = jnp.sum(kept, dtype=jnp.int32)
    return _Rank(rank, rows, entrywise(rows, left.conj().T), unreached, sizes)


def _independent(precision: Precision, C: Array, d: Block, sizes: Array) -> tuple[Array, ...]:
    """The last three fields of `Constraints`, given four sets of sizes for C's columns.

    Rows that are independent in any units of x are so in fact, unless a short column of C is mere
    rounding. So the rank is judged in the user's units and in those of A's columns. The last two
    sets are C's own, before and after its rows were scaled. They count only where d needs them.
    """
    C, d, sizes = precision.promote((jnp.nan_to_num(C), d, sizes))
    found = jax.vmap(partial(_rank, precision, C, d))(sizes)
    usual, own = (
        jax.tree.map(itemgetter(first + jnp.argmax(found.rank[first : first + 2])), found)
        for first in (0, 2)
    )
    size, missed, conflict = (
        safe_norm(entrywise(own.rows, part)) for part in (d, usual.unreached, own.unreached)
    )
    is_missed = jnp.any(missed > CHECK * (precision.eps * size + conflict))
    rank = jnp.where(is_missed, jnp.maximum(usual.rank, own.rank), usual.rank)
    # Any combinations span independent rows, and the usual ones take the long columns first.
    rows = jnp.where((usual.rank < rank) & (rank < len(C)), own.combinations, usual.combinations)
    combinations = choose(jnp.arange(len(rows), dtype=jnp.int32) < rank, rows, 0)
    return precision.demote((combinations, conflict - CHECK * precision.eps * size, own.sizes))


def _orthonormal(precision: Precision, combinations: Array, C: Array) -> Array:
    U, C = precision.promote((combinations, C))
    R = jnp.linalg.qr(product(U, C).conj().T, mode="r")
    R = jnp.where(U.any(axis=1)[None], R, jnp.eye(len(R), dtype=R.dtype))
    return precision.demote(lax.linalg.triangular_solve(R, U.conj().T).conj().T)


def minimise_on_last_rows(problem: Problem, p: int, plan: Plan) -> tuple[Block, Report]:
    """Solve the problem, whose last p rows must hold exactly. It has one ridge at the most."""
    (k, m), fixed = problem.b.shape, lax.stop_gradient(problem)
    system = plan.method.setup(replace(fixed.system, columns=k + p), fixed.ridge)
    problem = replace(problem, system=system)
    units = jnp.eye(p, m, m - p, dtype=problem.b.dtype)
    x0, start = jax.tree.map(lambda x: jnp.pad(x, ((0, p), (0, 0))), (problem.x0, problem.start))
    b, rtol = jnp.concatenate([problem.b, units]), _TIGHTER * problem.rtol
    both = replace(problem, b=b, x0=x0, start=start, rtol=rtol, atol=0 * problem.atol)
    # A side's own fault spoils no other.
    shared = jnp.full(p, jnp.min(problem.fault) if k else 0, jnp.int32)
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
