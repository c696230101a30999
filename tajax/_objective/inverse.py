"""Solves with the derivative rule's K and Kᴴ, by a method's solves of the augmented system.

With D = √W, that system's T is DA for a tall A, whose u and v are Dr and x. For a wide A it is
(DA)ᴴ, and they are x and −Dz. At full rank one such solve is all that K or Kᴴ needs.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from tajax._blocks.control import unless_zero
from tajax._blocks.vectors import Block, Flags, Scalar, choose, entrywise, ratio, times
from tajax._methods.system import Augmented, Outcome, Sides
from tajax._objective.problem import Plan, Problem
from tajax._objective.scaling import Units, masked
from tajax._results.failure import guard_on_mesh
from tajax._results.status import SOLVED

Blocks = TypeVar("Blocks")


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
    code: Int[Array, " k"] | None = None
    """The status of the solves in `around`. A failure there fails every derivative."""
    has_data: Flags | None = None
    """False where the problem is only a placeholder. Such a solve gives 0, and cannot fail."""

    def around(self, f: Equations, outcome: Outcome, units: Units) -> tuple[Unknowns, Array]:
        """u, from the forward solve's outcome, and the status of the solve that this may take."""
        fit = masked(self.problem, times(1 / units.b_unit, masked(self.problem, f.fit)))
        f = Equations(fit, f.optimal, units.from_user(f.nearest))
        dual = outcome.dual, outcome.has_dual, outcome.null_part
        r, z, code = self._r_and_z(f, outcome.x, *dual)
        return Unknowns(times(units.b_unit, r), *map(units.to_user, (outcome.x, z))), code

    @jax.jit  # so that JAX transforms it once, and not again for each derivative and batch
    def solve(self, f: Equations) -> Unknowns:
        """u with K u = f."""
        problem, D, sqrt_scale = self.problem, self.problem.root_weights, self.problem.sqrt_scale
        f = Equations(masked(problem, f.fit), f.optimal, _twice(1 / sqrt_scale, f.nearest))
        if problem.system.wide:
            shift = unless_zero(self._fitted, self._if_deficient(f.optimal))
            found = self.augmented(f.nearest, -entrywise(D, f.fit) - shift.v)
            x, dual, code = found.u, found.v, jnp.maximum(shift.code, found.code)
            null_part = found.null_part + shift.v
        else:
            nearest, fit = self._if_deficient(f.nearest), f.fit
            if problem.system.factor is None:
                fit = fit - problem.unweighted.matvec(nearest)
            else:  # only its null part counts, and the rest would cancel with a loss of digits
                nearest = self._shortest(nearest, self._is_deficient).null_part
            found = self.augmented(entrywise(D, fit), f.optimal)
            x, dual, code, null_part = found.v + nearest, found.u, found.code, found.null_part
        r, z, dual_code = self._r_and_z(f, x, dual, None, null_part)
        u = Unknowns(r, _twice(sqrt_scale, x), _twice(sqrt_scale, z))
        return self._guarded(u, jnp.maximum(code, dual_code))

    @jax.jit
    def solve_adjoint(self, g: Unknowns) -> Equations:
        """f with Kᴴ f = g. In a first derivative g.r and g.z are constant zeros."""
        problem, A, D = self.problem, self.problem.unweighted, self.problem.root_weights
        r, x, z = g.r, _twice(problem.sqrt_scale, g.x), _twice(problem.sqrt_scale, g.z)
        from_dual, from_misfit = self._z_factors()
        is_second = (g.r != 0) | (g.z != 0)
        if problem.system.wide:
            fit = self._if_deficient(r) + (
                0 if from_misfit is None else from_misfit.astype(z.dtype) * z
            )
            found = self.augmented(
                x - unless_zero(A.rmatvec, fit, is_second), from_dual.astype(z.dtype) * z
            )
            back = self._shortest(found.v, self._is_deficient)
            f, code = Equations(fit + entrywise(D, found.v), -back.u, found.u), back.code
        else:
            z = self._if_deficient(from_dual.astype(z.dtype) * z)
            lift, pull = unless_zero(lambda r: (self._fitted(z), A.rmatvec(r)), r, is_second)
            found = self.augmented(None, x + lift.v - pull)
            f = Equations(r - entrywise(D, found.u), found.v, found.null_part - lift.v)
            code = lift.code
        f = f._replace(nearest=_twice(1 / problem.sqrt_scale, f.nearest))
        return self._guarded(f, jnp.maximum(code, found.code))

    def along_ridge(self, outcome: Outcome, wanted: Flags) -> Block:
        """The derivative of the outcome's x in the ridge, for the columns that want it."""
        if not self.problem.system.wide:
            return self.augmented(None, choose(wanted, -outcome.x, 0)).v
        missing = choose(wanted & ~outcome.has_dual, outcome.x, 0)
        v = choose(outcome.has_dual, -outcome.dual, unless_zero(self._fitted, missing).v)
        return self._shortest(v, wanted).u

    def augmented(
        self, long: Block | None, short: Block | None, wanted: Flags | None = None
    ) -> Augmented:
        """One solve. It has no atol and no start, so a tiny gradient is as accurate as any."""
        problem, k = self.problem, len(short if long is None else long)  # type: ignore[arg-type]
        ridge = None if problem.ridge is None else jnp.broadcast_to(problem.ridge, k)
        rtol = jnp.broadcast_to(problem.rtol, k)
        sides = Sides(None, ridge, rtol, jnp.zeros_like(rtol), wanted=wanted)  # type: ignore[arg-type]
        return self.plan.derivative_method.compute_augmented(
            problem.system, long, short, sides, self.plan.derivative_monitor
        )

    def _fitted(self, long: Block) -> Augmented:
        return self.augmented(long, None)

    def _shortest(self, short: Block, wanted: Flags) -> Augmented:
        """It is 0 for the rows that are not wanted, and costs nothing if none is."""
        solve = partial(self.augmented, None, wanted=jnp.broadcast_to(wanted, len(short)))
        short = choose(wanted, short, 0)
        # With a factor, the branch is inside the solve, where it shares the copy of A.
        return unless_zero(solve, short) if self.problem.system.factor is None else solve(short)

    def _r_and_z(
        self, f: Equations, x: Block, dual: Block, has_dual: Flags | None, null_part: Block
    ) -> tuple[Block, Block, Array]:
        """The rest of u once x is known, and the status of the solve that this may take.

        None for `has_dual` says that every dual has all its digits.
        """
        problem, system = self.problem, self.problem.system
        misfit, (from_dual, from_misfit) = f.fit - problem.unweighted.matvec(x), self._z_factors()
        from_dual = from_dual.astype(x.dtype)
        if system.wide:
            z, code = -dual, jnp.full(len(x), SOLVED, jnp.int32)
            if has_dual is not None:
                lacking = choose(~has_dual, x - f.nearest, 0)
                found = unless_zero(self._fitted, lacking, ~has_dual)
                z, code = choose(has_dual, z, found.v), found.code
            z = from_dual * z
            z = z if from_misfit is None else z + from_misfit.astype(x.dtype) * misfit
            # b − Ax would have the rounding of a heavy row, which its weight then magnifies.
            r = -null_part
            if (D := problem.root_weights) is not None:
                r = jnp.where(D[None] == 0, misfit, entrywise(ratio(1, D), r))
            return self._if_deficient(r), z, code
        # One solve gives z at deficient rank, or else mends a dual by the second equation.
        short, wanted = x - f.nearest, self._is_deficient
        if problem.ridge is not None and has_dual is not None:
            defect = f.optimal + system.A.rmatvec(dual) - times(problem.ridge, x)
            short, wanted = choose(has_dual, short, defect), wanted | ~has_dual
        shortest = self._shortest(short, wanted)
        mended = dual if has_dual is None else choose(has_dual, dual, dual + shortest.u)
        r = from_dual * mended
        if problem.weights is not None:
            r = jnp.where(from_dual == 0, misfit, r)
        return r, self._if_deficient(-from_dual * shortest.u), shortest.code

    def _z_factors(self) -> tuple[Array, Array | None]:
        """A solve yields √W z. For rows too light to divide by, the first equation gives z."""
        problem, D = self.problem, self.problem.root_weights
        if D is None:
            return jnp.ones((1, 1), problem.sqrt_scale.dtype), None
        if problem.ridge is None or not problem.system.wide:
            return ratio(1, D)[None], None
        ridge, damped = problem.ridge[:, None], problem.system.is_damped(problem.ridge)[:, None]
        light = damped & (D[None] * problem.system.norm <= jnp.sqrt(ridge))
        return jnp.where(light, 0, ratio(1, D)[None]), jnp.where(light, ratio(1, ridge), 0)

    @property
    def _is_deficient(self) -> Flags:
        return ~self.problem.system.has_full_rank(self.problem.ridge)

    def _if_deficient(self, v: Block) -> Block:
        """v, or 0 where it belongs to the equation that full rank makes redundant."""
        return choose(self._is_deficient, v, 0)

    def _guarded(self, blocks: Blocks, code: Array) -> Blocks:
        """The result of a derivative solve, after `on_failure` has had its say."""
        has_data, like = self.has_data, jnp.zeros(code.shape, self.problem.sqrt_scale.dtype)
        assert has_data is not None and self.code is not None
        code = jnp.where(has_data, jnp.maximum(code, self.code), SOLVED)
        factor = guard_on_mesh(self.plan.on_failure, code, like, "tajax.solve", derivative=True)[0]
        return jax.tree.map(lambda v: choose(has_data, times(factor, v), 0), blocks)


def _twice(factor: Scalar, v: Block) -> Block:
    """factor² v, in two steps, as the square may be out of range."""
    return times(factor, times(factor, v))
