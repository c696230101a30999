"""Methods that need only products with A and Aᴴ. Each lists its stages, and gets the rest here."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from tajax._blocks.batching import per_column
from tajax._blocks.meshes import mesh_size
from tajax._blocks.vectors import (
    Block,
    Scalar,
    choose,
    epsilon,
    inner,
    norm,
    ratio,
    resize,
    times,
    unit_of,
)
from tajax._methods import stopping
from tajax._methods.driver import Monitor
from tajax._methods.method import Method
from tajax._methods.stages import Stage, run_stages, with_ridge
from tajax._methods.system import Augmented, Outcome, Sides, System
from tajax._operators.linear_map import LinearMap
from tajax._results.status import SOLVED, STALLED, is_converged

# In the preconditioner's norm, no more than this part of a right-hand side is taken for rounding.
_ROUNDING = 0.01


class Budget(NamedTuple):
    """What a solve may spend, and on how much, once every `vmap` is known."""

    max_steps: int
    columns: int
    copies: int
    """How many matrices run side by side, and share the memory."""
    devices: int
    """How many may share the right-hand sides."""
    norm: Scalar
    preconditioner: LinearMap | None
    is_adjoint: bool
    """Whether the preconditioner acts on the side of b, as it does in a derivative's solve."""


class IterativeMethod(Method):
    """A method that builds no factor."""

    @abc.abstractmethod
    def stages(self, A: LinearMap, budget: Budget) -> list[Stage]:
        """The kinds of step to take in turn."""

    def compute(self, system: System, sides: Sides, monitor: Monitor) -> Outcome:
        outcome = self._minimise(system, sides._replace(unweighted_b=None), monitor)
        null_part = system.A.matvec(outcome.x) - sides.b if system.wide else 0 * outcome.x
        return outcome._replace(null_part=null_part)

    def _minimise(self, system: System, sides: Sides, monitor: Monitor) -> Outcome:
        (m, n), damped = system.A.shape, system.is_damped(sides.ridge)
        if monitor.observer is None and self.serves_derivatives:
            # Nothing reads the units then, and without them a derivative's solve shares this trace.
            sides = sides._replace(x_unit=None, b_unit=None)
        if not system.wide:
            outcome = per_column(_run, (self, monitor), system, sides)
            # With few live rows the residual is as small as the ridge, and b − Ax has few digits.
            residual = outcome.dual[:, :m]
            cancelled = norm(residual) < epsilon(residual.dtype) ** 0.5 * norm(sides.b)
            return outcome._replace(dual=residual, has_dual=~(damped & cancelled))
        if sides.ridge is None:
            outcome = per_column(_run, (self, monitor), system, sides)
            return outcome._replace(has_dual=jnp.zeros_like(outcome.has_dual))
        outcome = per_column(_run, (self, monitor), system, _for_slack(system, sides))
        _, holds, code = stopping.judge(system, sides, outcome.x[:, :n])
        code = jnp.where(holds.either, code, STALLED)
        return outcome._replace(
            x=outcome.x[:, :n],
            code=jnp.where(is_converged(outcome.code), code, outcome.code),
            dual=times(ratio(-1, jnp.sqrt(sides.ridge)), outcome.x[:, n:]),
            has_dual=damped,
        )

    def compute_augmented(
        self,
        system: System,
        long: Block | None,
        short: Block | None,
        sides: Sides,
        monitor: Monitor,
    ) -> Augmented:
        """The shortest y with Tᴴy = short, and then the fit of T v to long + y.

        With a ridge, y's slack is √λ times its own part of v. So without `long`, as in a gradient,
        the first solve is the only one that takes steps.
        """
        tall = system.adjoint() if system.wide else system
        (p, s), k, damped = tall.A.shape, len(sides.rtol), system.is_damped(sides.ridge)

        def pseudoinverse(system: System, b: Block) -> tuple[Block, Array]:
            unit = unit_of(b)
            outcome = per_column(
                _run, (self, monitor), system, sides._replace(b=times(1 / unit, b), wanted=None)
            )
            return times(unit, outcome.x), outcome.code

        y, code = jnp.zeros((k, p), tall.A.dtype), jnp.full(k, SOLVED, jnp.int32)
        v = null_part = jnp.zeros((k, s), tall.A.dtype)
        if short is not None:
            y, code = pseudoinverse(tall.adjoint(), short)
            if sides.ridge is not None:
                y, v = (
                    y[:, :p],
                    times(jnp.where(damped, ratio(1, jnp.sqrt(sides.ridge)), 0), y[:, p:]),
                )
            null_part = choose(~damped, short - tall.A.rmatvec(y), 0)
            if (M := system.preconditioner) is not None:
                # A null part shows a null space, along which M has moved x. The rest is rounding.
                both = (times(1 / unit_of(short), part) for part in (null_part, short))
                left, given = (inner(part, M.matvec(part)) for part in both)
                is_null = left > (_ROUNDING + sides.rtol) ** 2 * given
                code, null_part = jnp.maximum(code, STALLED * is_null.astype(code.dtype)), 0 * short
        if long is None and sides.wanted is not None:
            return Augmented(-y, v, null_part, code)
        target = choose(~damped, y, 0) + (0 if long is None else long)
        fit, fit_code = pseudoinverse(tall, target)
        u = -y if long is None else target - tall.A.matvec(fit) - y
        return Augmented(u, v + fit, null_part, jnp.maximum(code, fit_code))


def _run(
    method: IterativeMethod, monitor: Monitor, system: System, sides: Sides, copies: int
) -> Outcome:
    A = with_ridge(system, sides)
    counts = monitor.max_steps, len(sides.b), copies, mesh_size(sides.b) or 1
    budget = Budget(*counts, system.norm, system.preconditioner, system.wide)
    stages = method.stages(A, budget) if system.short else []
    return run_stages(stages, system, sides._replace(b=resize(sides.b, A.shape[0])), monitor)


def _for_slack(system: System, sides: Sides) -> Sides:
    """Restate the tolerances and the start for a system that the slack makes solvable."""
    assert sides.ridge is not None
    A, damped = with_ridge(system, sides), system.is_damped(sides.ridge)
    # The minimum is at least ‖b‖ √λ / ‖[A, √λ I]‖, and rtol is relative to that. The 4 allows for
    # a low estimate of the norm.
    least = ratio(jnp.sqrt(sides.ridge), 4 * stopping.damped_norm(system, sides))
    sides = sides._replace(
        rtol=jnp.where(damped, least * sides.rtol, sides.rtol),
        atol=jnp.where(damped, 0, sides.atol),
    )
    if sides.start is None:
        return sides
    # The solution is Aᴴy with y along its residual, and a start must be of that form too.
    start = resize(sides.start, A.shape[1])
    guess = A.rmatvec(sides.b - A.matvec(start))
    guess = times(1 / unit_of(guess), guess)
    image = A.matvec(guess)
    guess = times(ratio(inner(sides.b, image), inner(image, image)), guess)
    return sides._replace(start=choose(damped, guess, start))
