"""Methods that need only products with A and Aᴴ. Each lists its stages, and gets the rest here."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from tajax._blocks.batching import per_column
from tajax._blocks.vectors import (
    Block,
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
from tajax._methods.driver import Watch
from tajax._methods.method import Method
from tajax._methods.stages import Stage, run_stages, with_ridge
from tajax._methods.system import Augmented, Outcome, Sides, System
from tajax._operators.linear_map import LinearMap
from tajax._results.status import LEAST_SQUARES, SOLVED, STALLED, is_converged


class Budget(NamedTuple):
    """What a solve may spend, and on how much, once every `vmap` is known."""

    max_steps: int
    columns: int
    copies: int
    """How many matrices run side by side, and share the memory."""


class IterativeMethod(Method):
    """A method that builds no factor."""

    @abc.abstractmethod
    def stages(self, A: LinearMap, budget: Budget) -> list[Stage]:
        """The kinds of step to take in turn."""

    def preconditioned_stages(self, system: System, A: LinearMap, budget: Budget) -> list[Stage]:
        """The same for a system with a preconditioner. `solve` gives one to no other method."""
        raise NotImplementedError

    def compute(self, system: System, sides: Sides, watch: Watch) -> Outcome:
        outcome = self._minimise(system, sides._replace(unweighted=None), watch)
        leftover = system.A.matvec(outcome.x) - sides.b if system.wide else 0 * outcome.x
        return outcome._replace(leftover=leftover)

    def _minimise(self, system: System, sides: Sides, watch: Watch) -> Outcome:
        (m, n), damped = system.A.shape, system.is_damped(sides.ridge)
        if watch.observer is None and self.serves_derivatives:
            # Nothing reads the units then, and without them a derivative's solve shares this trace.
            sides = sides._replace(x_unit=None, b_unit=None)
        if not system.wide:
            outcome = per_column(_run, (self, watch), system, sides)
            # With few live rows the residual is as small as the ridge, and b − Ax has few digits.
            residual = outcome.partner[:, :m]
            cancelled = norm(residual) < epsilon(residual.dtype) ** 0.5 * norm(sides.b)
            return outcome._replace(partner=residual, has_partner=~(damped & cancelled))
        if sides.ridge is None:
            outcome = per_column(_run, (self, watch), system, sides)
            return outcome._replace(has_partner=jnp.zeros_like(outcome.has_partner))
        outcome = per_column(_run, (self, watch), system, _for_slack(system, sides))
        norms = stopping.true_norms(system, sides, outcome.x[:, :n])
        holds = stopping.promises(system, sides, norms).either
        code = jnp.where(holds, stopping.converged_code(system, sides, norms), STALLED)
        return outcome._replace(
            x=outcome.x[:, :n],
            code=jnp.where(is_converged(outcome.code), code, outcome.code),
            partner=times(ratio(-1, jnp.sqrt(sides.ridge)), outcome.x[:, n:]),
            has_partner=damped,
        )

    def compute_augmented(
        self,
        system: System,
        long: Block | None,
        short: Block | None,
        sides: Sides,
        watch: Watch,
        *,
        need_v: bool = True,
    ) -> Augmented:
        """The shortest y with Tᴴy = short, and then the fit of T v to long + y.

        With a ridge, y's slack is √λ times its own part of v. So without `long`, as in a gradient,
        the first solve is the only one that takes steps.
        """
        tall = system.adjoint() if system.wide else system
        (p, s), k, damped = tall.A.shape, len(sides.rtol), system.is_damped(sides.ridge)

        def pseudoinverse(system: System, b: Block) -> tuple[Block, Array]:
            unit = unit_of(b)
            outcome = per_column(_run, (self, watch), system, sides._replace(b=times(1 / unit, b)))
            return times(unit, outcome.x), outcome.code

        y, code = jnp.zeros((k, p), tall.A.dtype), jnp.full(k, SOLVED, jnp.int32)
        v = leftover = jnp.zeros((k, s), tall.A.dtype)
        if short is not None:
            y, code = pseudoinverse(tall.adjoint(), short)
            if system.preconditioner is not None:
                # A leftover shows a null space, along which the preconditioner has moved x.
                code = jnp.where(code == LEAST_SQUARES, STALLED, code)
            if sides.ridge is not None:
                y, v = (
                    y[:, :p],
                    times(jnp.where(damped, ratio(1, jnp.sqrt(sides.ridge)), 0), y[:, p:]),
                )
            leftover = choose(~damped, short - tall.A.rmatvec(y), 0)
        if long is None and not need_v:
            return Augmented(-y, v, leftover, code)
        target = choose(~damped, y, 0) + (0 if long is None else long)
        fit, fit_code = pseudoinverse(tall, target)
        u = -y if long is None else target - tall.A.matvec(fit) - y
        return Augmented(u, v + fit, leftover, jnp.maximum(code, fit_code))


def _run(
    method: IterativeMethod, watch: Watch, system: System, sides: Sides, copies: int
) -> Outcome:
    A = with_ridge(system, sides)
    budget = Budget(watch.max_steps, len(sides.b), copies)
    if not system.short:
        stages = []
    elif system.preconditioner is None:
        stages = method.stages(A, budget)
    else:
        stages = method.preconditioned_stages(system, A, budget)
    return run_stages(stages, system, sides._replace(b=resize(sides.b, A.shape[0])), watch)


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
