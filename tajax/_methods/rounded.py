"""Steps on an ellipsoid that a factor has turned into a ball, where one step reaches the answer."""

import math
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from tajax._blocks.batching import Watched, per_column, per_matrix
from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Block, Scalar, Scalars
from tajax._factors.building import Request, build_factor, is_widened, placeholder
from tajax._factors.factor import Factor
from tajax._methods import stopping
from tajax._methods.conjugate import ConjugateTriangle
from tajax._methods.driver import Watch, status_code
from tajax._methods.factored import solve_factored
from tajax._methods.method import DEFAULT_MEMORY_BYTES, Method, check_memory_bytes
from tajax._methods.plain_steps import patience, try_plain_steps
from tajax._methods.system import Augmented, Outcome, Sides, System

# What a factor takes from the budget, in s × s arrays of the data's dtype: M and G in 64 bits.
_SQUARES = 4


class RoundedTriangle(Method):
    """Solve Ax = b after a change of variables that rounds the ellipsoid to a ball.

    It is the method for a dense A, at any rank and condition. In other words, it is a direct solve
    from Cholesky's factor of the Gram matrix, which for 32-bit data is formed in 64 bits. One
    factor serves all right-hand sides and all derivative solves.

    Args:
        memory_bytes: the most that the factor may take, over a whole batch. It counts as
            4 min(m, n)² numbers of A's dtype. If it does not fit, `ConjugateTriangle` runs instead.
        double: whether 32-bit data is factored in 64 bits. None means yes on a CPU or a GPU, and no
            elsewhere. An `Operator` never is. Without them, a hard A takes a QR and an SVD.

    Example:
        >>> import tajax
        >>> method = tajax.RoundedTriangle()
        >>> solution = tajax.solve([[1.0, 1.0], [1.0, 1.0]], [1.0, 3.0], method=method)
        >>> print(solution.status, solution.x.round(3))
        LEAST_SQUARES [1. 1.]
    """

    memory_bytes: int = eqx.field(static=True)
    double: bool | None = eqx.field(static=True, default=None)

    def __init__(
        self, memory_bytes: int = DEFAULT_MEMORY_BYTES, *, double: bool | None = None
    ) -> None:
        if double is not None and not isinstance(double, bool):
            raise TypeError(f"double is {double!r}. Pass True, False or None.")
        self.memory_bytes, self.double = check_memory_bytes(memory_bytes), double

    def setup(
        self, system: System, ridge: Scalars | None, *, sweep: bool = False, once: int | None = None
    ) -> System:
        if system.factor is not None:
            return system
        system = replace(system, many=system.many or sweep)
        # Only a tolerance lets plain steps stand in for a factor in 64 bits.
        may_wait = once is not None and not (system.exact and self._widens(system))
        waits = may_wait and (once == 1 or ridge is None) and patience(system.A, once or 0) > 0
        if waits or not self._fits(system, copies=1):
            return system.with_close_norm()
        factor, norm = per_matrix(_factor, (self,), system, ridge)
        return replace(system, norm=norm, factor=factor, rough=False)

    def compute(self, system: System, sides: Sides, watch: Watch) -> Outcome:
        """With a factor, this is `_minimise`. Without one, plain steps come first."""
        if system.factor is not None:
            return per_column(_minimise, (self, watch), system, (sides, Watched(sides.ridge)))
        if not self._fits(system, copies=1):
            return self._steps.compute(system, sides, watch)
        plain, accepted = try_plain_steps(system, sides, watch, double=self._widens(system))

        def with_factor() -> Outcome:
            factored = self.setup(system, None if sides.ridge is None else sides.ridge[:1])
            outcome = self.compute(factored, sides, watch)
            return outcome._replace(steps=jnp.minimum(outcome.steps + plain.steps, watch.max_steps))

        return lax.cond(any_in_batch(~accepted), with_factor, lambda: plain)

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
        if system.factor is None:
            return self._steps.compute_augmented(system, long, short, sides, watch, need_v=need_v)
        columns = long, short, sides, Watched(sides.ridge)
        return per_column(_solve_augmented, (self, watch), system, columns)

    def _widens(self, system: System) -> bool:
        return is_widened(system.A, self.double)

    def _fits(self, system: System, copies: int) -> bool:
        numbers = _SQUARES * system.short**2
        if not system.A.is_dense:
            numbers += math.prod(system.A.shape)
        fits = copies * numbers * system.A.dtype.itemsize <= self.memory_bytes
        return system.short > 0 and fits

    def _has_room(self, system: System, copies: int) -> bool:
        return system.prepared or self._fits(system, copies)

    @property
    def _steps(self) -> ConjugateTriangle:
        return ConjugateTriangle(self.memory_bytes, lazy=True)


def _factor(
    method: RoundedTriangle, system: System, ridges: Scalars | None, copies: int
) -> tuple[Factor, Scalar]:
    """One factor for all the ridges, and the norm of A."""
    many = ridges is not None and (system.many or len(ridges) > 1)
    request = Request(system.wide, method.double, many)
    if method._has_room(system, copies):
        return build_factor(system.A, ridges, request)
    # `vmap` cannot change the structure of a result. No solve of this batch will read this one.
    return placeholder(system.A, ridges, request), system.with_close_norm().norm


def _minimise(
    method: RoundedTriangle, watch: Watch, system: System, rows: tuple[Sides, Watched], copies: int
) -> Outcome:
    """Solve, and judge x on the true residual."""
    sides, system = rows[0], replace(system, many=system.many or rows[1].varied)
    if not method._has_room(system, copies):
        return method._steps.compute(system, sides, watch)
    solved, rank, condition = solve_factored(system, None, sides, watch)
    x, partner = (solved.u, solved.v) if system.wide else (solved.v, solved.u)

    norms = stopping.true_norms(system, sides, x)
    finished = solved.settled | stopping.stopping_rules(system, sides, norms).either
    converged = finished & stopping.promises(system, sides, norms).either
    success = stopping.converged_code(system, sides, norms, stopping.terms_of(system, x))
    usable = jnp.isfinite(sum(norms) + system.norm)
    return Outcome(
        x=x,
        code=status_code(success, converged, usable, solved.steps, watch),
        steps=jnp.where(usable, solved.steps, 0),
        rank=jnp.where(usable, rank, -1),
        condition=condition,
        partner=partner,
        has_partner=jnp.ones(len(x), bool),
        leftover=solved.leftover,
        log=solved.log,
    )


def _solve_augmented(
    method: RoundedTriangle,
    watch: Watch,
    system: System,
    columns: tuple[Block | None, Block | None, Sides, Watched],
    copies: int,
) -> Augmented:
    long, short, sides, ridges = columns
    system = replace(system, many=system.many or ridges.varied)
    if not method._has_room(system, copies):
        return method._steps.compute_augmented(system, long, short, sides, watch)
    solved = solve_factored(system, (long, short), sides, watch)[0]
    return Augmented(solved.u, solved.v, solved.leftover, solved.code)
