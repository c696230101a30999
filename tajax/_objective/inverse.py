"""Solves with the derivative rule's K and Kᴴ, by a method's solves of the augmented system.

With D = √W, that system's T is DA for a tall A, whose u and v are Dr and x. For a wide A it is
(DA)ᴴ, and they are x and −Dz. At full rank one such solve is all that K or Kᴴ needs.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from tajax._blocks.control import unless_zero
from tajax._blocks.vectors import Block, Flags, Scalars, choose, entrywise, ratio, times
from tajax._methods.system import Augmented, Outcome, Sides
from tajax._objective.problem import Plan, Problem
from tajax._objective.scaling import Units, masked
from tajax._results.failure import guard_on_mesh


class Unknowns(NamedTuple):
    r: Block
    x: Block
    z: Block


class Equations(NamedTuple):
    """The right-hand sides of the three equations."""

    fit: Block
    optimal: Block
    nearest: Block


class Inverse(eqx.Module):
    """K⁻¹ and its adjoint, for a problem whose system has been set up."""

    problem: Problem
    plan: Plan = eqx.field(static=True)

    def around(self, f: Equations, outcome: Outcome, units: Units) -> Unknowns:
        """u, from the forward solve's outcome."""
        f = self._scaled(f, units)
        r, z, code = self._r_and_z(f, outcome.x, outcome.partner, outcome.has_partner)
        return self._unscaled(Unknowns(r, outcome.x, z), code, units)

    def solve(self, f: Equations) -> Unknowns:
        """u with K u = f."""
        problem, D = self.problem, self.problem.root_weights
        like_b = [_size(entrywise(D, masked(problem, f.fit))), _size(f.optimal)]
        units = Units.of(problem.root, like_b, _size(f.nearest))
        f = self._scaled(f, units)
        if problem.system.wide:
            shift = unless_zero(self._fitted, self._if_deficient(f.optimal))
            found = self.augmented(f.nearest, -entrywise(D, f.fit) - shift.v)
            x, partner, code = found.u, found.v, jnp.maximum(shift.code, found.code)
        else:
            nearest = self._if_deficient(f.nearest)
            found = self.augmented(
                entrywise(D, f.fit - problem.unweighted.matvec(nearest)), f.optimal
            )
            x, partner, code = found.v + nearest, found.u, found.code
        r, z, dual_code = self._r_and_z(f, x, partner, jnp.ones(len(x), bool))
        u = Unknowns(r, x, times(self._factor(dual_code), z))
        factor = self._factor(code)
        return Unknowns(*(times(factor, part) for part in self._unscaled(u, None, units)))

    def solve_adjoint(self, g: Unknowns) -> Equations:
        """f with Kᴴ f = g. In a first derivative g.r and g.z are constant zeros."""
        problem, A, D = self.problem, self.problem.unweighted, self.problem.root_weights
        # A cotangent has the inverse units of its vector.
        units = Units.of(1 / problem.root, [_size(g.r)], _size(g.x) / 2 + _size(g.z) / 2)
        r, x, z = times(1 / units.b_unit, g.r), units.from_user(g.x), units.from_user(g.z)
        from_dual, from_misfit = self._z_factors()
        if problem.system.wide:
            fit = self._if_deficient(r) + (
                0 if from_misfit is None else from_misfit.astype(z.dtype) * z
            )
            found = self.augmented(
                x - unless_zero(A.rmatvec, fit, (g.r != 0) | (g.z != 0)),
                from_dual.astype(z.dtype) * z,
            )
            back = self._shortest(self._if_deficient(found.v))
            f, code = Equations(fit + entrywise(D, found.v), -back.u, found.u), back.code
        else:
            z = self._if_deficient(from_dual.astype(z.dtype) * z)
            lift = unless_zero(self._fitted, z, g.z)
            found = self.augmented(None, x + lift.v - unless_zero(A.rmatvec, r, g.r))
            f, code = (
                Equations(r - entrywise(D, found.u), found.v, found.leftover - lift.v),
                lift.code,
            )
        factor = self._factor(jnp.maximum(code, found.code))
        fit, optimal = (times(factor * units.b_unit, part) for part in f[:2])
        return Equations(fit, optimal, units.to_user(times(factor, f.nearest)))

    def along_ridge(self, outcome: Outcome, wanted: Flags) -> Block:
        """The derivative of the outcome's x in the ridge, for the columns that want it."""
        if not self.problem.system.wide:
            return self.augmented(None, choose(wanted, -outcome.x, 0)).v
        missing = choose(wanted & ~outcome.has_partner, outcome.x, 0)
        dual = choose(outcome.has_partner, -outcome.partner, unless_zero(self._fitted, missing).v)
        return self._shortest(choose(wanted, dual, 0)).u

    def augmented(
        self, long: Block | None, short: Block | None, *, need_v: bool = True
    ) -> Augmented:
        """One solve. It has no atol and no start, so a tiny gradient is as accurate as any."""
        problem, k = self.problem, len(short if long is None else long)  # type: ignore[arg-type]
        ridge = None if problem.ridge is None else jnp.broadcast_to(problem.ridge, k)
        rtol = jnp.broadcast_to(problem.rtol, k)
        sides = Sides(None, ridge, rtol, jnp.zeros_like(rtol))  # type: ignore[arg-type]
        return self.plan.derivative_method.compute_augmented(
            problem.system, long, short, sides, self.plan.derivative_watch, need_v=need_v
        )

    def _fitted(self, long: Block) -> Augmented:
        return self.augmented(long, None)

    def _shortest(self, short: Block) -> Augmented:
        return unless_zero(lambda short: self.augmented(None, short, need_v=False), short)

    def _r_and_z(
        self, f: Equations, x: Block, partner: Block, has_partner: Flags
    ) -> tuple[Block, Block, Array]:
        """The rest of u once x is known, and the status of the solve that this may take."""
        problem, system = self.problem, self.problem.system
        misfit, (from_dual, from_misfit) = f.fit - problem.unweighted.matvec(x), self._z_factors()
        from_dual = from_dual.astype(x.dtype)
        if system.wide:
            dual = unless_zero(self._fitted, choose(~has_partner, x - f.nearest, 0), ~has_partner)
            z = from_dual * choose(has_partner, -partner, dual.v)
            z = z if from_misfit is None else z + from_misfit.astype(x.dtype) * misfit
            return self._if_deficient(misfit), z, dual.code
        # One solve gives z at deficient rank, or else mends a partner by the second equation.
        wanted = self._if_deficient(x - f.nearest)
        if problem.ridge is not None:
            defect = f.optimal + system.A.rmatvec(partner) - times(problem.ridge, x)
            wanted = choose(has_partner, wanted, defect)
        dual = self._shortest(wanted)
        r = from_dual * choose(has_partner, partner, partner + dual.u)
        if problem.weights is not None:
            r = jnp.where(from_dual == 0, misfit, r)
        return r, self._if_deficient(-from_dual * dual.u), dual.code

    def _z_factors(self) -> tuple[Array, Array | None]:
        """A solve yields √W z. For rows too light to divide by, the first equation gives z."""
        problem, D = self.problem, self.problem.root_weights
        if D is None:
            return jnp.ones((1, 1), problem.root.dtype), None
        if problem.ridge is None or not problem.system.wide:
            return ratio(1, D)[None], None
        ridge, damped = problem.ridge[:, None], problem.system.is_damped(problem.ridge)[:, None]
        light = damped & (D[None] * problem.system.norm <= jnp.sqrt(ridge))
        return jnp.where(light, 0, ratio(1, D)[None]), jnp.where(light, ratio(1, ridge), 0)

    def _if_deficient(self, v: Block) -> Block:
        """v, or 0 where it belongs to the equation that full rank makes redundant."""
        return choose(~self.problem.system.has_full_rank(self.problem.ridge), v, 0)

    def _scaled(self, f: Equations, units: Units) -> Equations:
        fit = masked(self.problem, times(1 / units.b_unit, masked(self.problem, f.fit)))
        return Equations(fit, times(1 / units.b_unit, f.optimal), units.from_user(f.nearest))

    def _unscaled(self, u: Unknowns, code: Array | None, units: Units) -> Unknowns:
        if code is not None:
            factor = self._factor(code)
            u = u._replace(r=times(factor, u.r), z=times(factor, u.z))
        return Unknowns(times(units.b_unit, u.r), units.to_user(u.x), units.to_user(u.z))

    def _factor(self, code: Array) -> Scalars:
        like = jnp.zeros(code.shape, self.problem.root.dtype)
        subject = "A solve for the derivative of tajax.solve"
        return guard_on_mesh(self.plan.on_failure, code, like, subject)[0]


def _size(v: Block) -> Block:
    """The 1-norm of each row, as a block of one column, and never infinite.

    Most of these blocks are constant zeros. XLA folds their sum at once, but their maximum entry by
    entry, which takes seconds for many right-hand sides.
    """
    return jnp.minimum(jnp.sum(jnp.abs(v), axis=1, keepdims=True), jnp.finfo(v.dtype).max)
