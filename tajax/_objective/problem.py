"""The user's problem, scaled to numbers near 1, and the plain system that stands for it.

Weights scale the rows by their square roots D. A ridge λ adds rows to a tall A, [DA; √λ I], and
slack columns to a wide one, [DA, √λ I], whose minimum-norm solution starts with the same x. Either
way the short side stays as it was.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from tajax._blocks.vectors import (
    Block,
    Scalar,
    Scalars,
    choose,
    entrywise,
    epsilon,
    inner,
    ratio,
    resize,
    safe_norm,
    times,
    unit_of,
)
from tajax._methods import stopping
from tajax._methods.pseudoinverse import Outcome, Plan, apply_pseudoinverse
from tajax._methods.rounding import Rounding
from tajax._methods.system import Columns, System
from tajax._operators.linear_map import LinearMap
from tajax._operators.wrappers import Damped, adjoint, row_scaled
from tajax._results.failure import OnFailure
from tajax._results.status import STALLED, is_converged


class Settings(NamedTuple):
    """The static choices of a call to `solve`."""

    plan: Plan
    derivative_plan: Plan
    on_failure: OnFailure


class Hints(NamedTuple):
    """What only the solver uses, and no derivative depends on."""

    arranged: LinearMap
    """A again, laid out for speed."""
    norm: Scalar
    """A lower bound on ‖DA‖."""
    rounding: Rounding | None
    start: Block | None
    rtol: Scalars
    atol: Scalars
    x_unit: Scalars
    b_unit: Scalars
    log: PyTree = None


class Problem(eqx.Module):
    """Minimise Σ weights |Ax − b|² + ridge ‖x‖², and among the minimisers ‖x − x0‖."""

    A: LinearMap
    b: Block
    x0: Block | None
    weights: Float[Array, " m"] | None
    ridge: Scalar | None
    hints: Hints

    @property
    def wide(self) -> bool:
        """Whether A has fewer rows than columns."""
        return self.A.shape[0] < self.A.shape[1]

    @property
    def root_weights(self) -> Float[Array, " m"] | None:
        """D. It has no derivative at 0, so nothing that is differentiated holds it."""
        return None if self.weights is None else jnp.sqrt(lax.stop_gradient(self.weights))

    @property
    def weighted_b(self) -> Block:
        """D b."""
        return entrywise(self.root_weights, self.b)

    @property
    def damping(self) -> Scalar:
        """√λ, which has no derivative at 0 either."""
        ridge = jnp.zeros_like(self.hints.norm) if self.ridge is None else self.ridge
        return jnp.sqrt(lax.stop_gradient(ridge))

    @property
    def is_damped(self) -> Bool[Array, ""]:
        """Whether the ridge lifts every singular value above the cutoff."""
        return self.damping > stopping.CUTOFF * epsilon(self.b.dtype) * self.hints.norm

    def starting_at(self, start: Block | None) -> "Problem":
        """The same problem, with the iteration started elsewhere."""
        return replace(self, hints=self.hints._replace(start=lax.stop_gradient(start)))

    def system(self) -> System:
        """The plain system, with no derivative."""
        A, norm = row_scaled(self.hints.arranged, self.root_weights), self.hints.norm
        if self.ridge is None:
            return System(A, norm, norm, self.wide, self.A.shape)
        A = adjoint(Damped(adjoint(A), self.damping)) if self.wide else Damped(A, self.damping)
        data_norm = jnp.where(norm > 0, norm, epsilon(norm.dtype) * self.damping)
        return System(A, jnp.hypot(norm, self.damping), data_norm, self.wide, self.A.shape)

    def judge(self, x: Block) -> tuple[stopping.Tests, Array]:
        """Which promises x keeps for the weighted system with the ridge's rows, and its status."""
        A, b = row_scaled(self.hints.arranged, self.root_weights), self.weighted_b
        residual, x_norm = b - A.matvec(x), safe_norm(x)
        direction = A.rmatvec(residual) - times(self.damping, times(self.damping, x))
        residual_norm = jnp.hypot(safe_norm(residual), self.damping * x_norm)
        norms = stopping.Norms(x_norm, residual_norm, safe_norm(direction))
        goal = stopping.Goal(self.hints.rtol, self.hints.atol, safe_norm(b))
        system = self.system()
        return stopping.promises(system, goal, norms), stopping.converged_code(system, goal, norms)

    def solve(self, plan: Plan, solves: int) -> tuple[Outcome, Block, Rounding | None]:
        """The answer, the same with its slack, and the rounding. None has a derivative."""
        self = lax.stop_gradient(self)
        hints, system, n = self.hints, self.system(), self.A.shape[1]
        b = resize(self.weighted_b, system.A.shape[0])
        columns = Columns(
            b, hints.rtol, hints.atol, hints.start, hints.x_unit, hints.b_unit, hints.log
        )
        has_slack = system.A.shape[1] > n
        if has_slack:
            columns = self._with_slack(system, columns)
        outcome, rounding = apply_pseudoinverse(plan, system, hints.rounding, columns, solves)
        answer = outcome._replace(x=outcome.x[:, :n])
        if has_slack:
            holds, code = self.judge(answer.x)
            code = jnp.where(holds.either, code, STALLED)
            answer = answer._replace(code=jnp.where(is_converged(answer.code), code, answer.code))
        return answer, outcome.x, rounding

    def _with_slack(self, system: System, columns: Columns) -> Columns:
        """Restate the tolerances and the start for a system that the slack makes solvable."""
        damped = jnp.broadcast_to(self.is_damped, columns.rtol.shape)
        # The minimum is at least ‖b‖ √λ / ‖[DA, √λ I]‖, and rtol is relative to that. The 4 allows
        # for a low estimate of the norm.
        rtol = jnp.where(damped, columns.rtol * ratio(self.damping, 4 * system.norm), columns.rtol)
        columns = columns._replace(rtol=rtol, atol=jnp.where(damped, 0, columns.atol))
        if columns.start is None:
            return columns
        # The solution is Aᴴy with y along its residual, and a start must be of that form too.
        start = resize(columns.start, system.A.shape[1])
        guess = system.A.rmatvec(columns.b - system.A.matvec(start))
        guess = times(1 / unit_of(guess), guess)
        image = system.A.matvec(guess)
        guess = times(ratio(inner(columns.b, image), inner(image, image)), guess)
        return columns._replace(start=choose(damped, guess, start))
