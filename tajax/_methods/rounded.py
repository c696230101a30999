"""Steps on an ellipsoid that a factor has turned into a ball, where one step reaches the answer.

| for | the factor is built |
| --- | --- |
| a gradient, `prepare`, or one solve that `choice.py` gives no plain steps | in `setup` |
| any other single solve | in `compute`, after those steps, once `vmap` has brought all its sides |
| a batch whose factors do not fit | never. It gets conjugate steps |
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from tajax._blocks.batching import Tracked, per_column, per_matrix
from tajax._blocks.control import any_in_batch, unless_zero
from tajax._blocks.vectors import Block, Scalar, Scalars, choose, probe
from tajax._factors.building import build_factor, placeholder
from tajax._factors.factor import Factor
from tajax._methods import stopping
from tajax._methods.choice import Chooser, try_plain_steps
from tajax._methods.conjugate import ConjugateTriangle
from tajax._methods.driver import Monitor, status_code
from tajax._methods.factored import solve_factored
from tajax._methods.method import DEFAULT_MEMORY_BYTES, Method, check_memory_bytes
from tajax._methods.system import Augmented, Outcome, Sides, System
from tajax._results.status import STALLED

Result = TypeVar("Result", Outcome, Augmented)

# A factor that solves share is taken to serve this many for each right-hand side, as in a gradient.
_SOLVES_A_GRADIENT = 3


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
    only_if_it_pays: ClassVar[bool] = False

    def __init__(
        self, memory_bytes: int = DEFAULT_MEMORY_BYTES, *, double: bool | None = None
    ) -> None:
        if double is not None and not isinstance(double, bool):
            raise TypeError(f"double is {double!r}. Pass True, False or None.")
        self.memory_bytes, self.double = check_memory_bytes(memory_bytes), double

    def setup(
        self,
        system: System,
        ridge: Scalars | None,
        *,
        sweep: bool = False,
        single_solve: int | None = None,
    ) -> System:
        if system.factor is not None:
            return system
        system = replace(system, many=system.many or sweep)
        columns = _SOLVES_A_GRADIENT * system.columns if single_solve is None else single_solve
        choice = self.chooser.choose(system, columns, once=single_solve is not None)
        # A single solve decides later, when it knows how many right-hand sides `vmap` has brought.
        waits = single_solve is not None and (choice.patience > 0 or not choice.request.dense)
        if waits or not choice.factors:
            return system.with_close_norm()
        factor, norm = per_matrix(_shared_factor, (self, columns), system, ridge)
        return replace(system, norm=norm, factor=factor, rough=False)

    def compute(self, system: System, sides: Sides, monitor: Monitor) -> Outcome:
        return per_column(_minimise, (self, monitor), system, (sides, Tracked(sides.ridge)))

    def compute_augmented(
        self,
        system: System,
        long: Block | None,
        short: Block | None,
        sides: Sides,
        monitor: Monitor,
    ) -> Augmented:
        if system.factor is None:
            return self.steps.compute_augmented(system, long, short, sides, monitor)
        columns = long, short, sides, Tracked(sides.ridge)
        return per_column(_solve_augmented, (self, monitor), system, columns)

    @property
    def chooser(self) -> Chooser:
        """What decides between the factor and steps."""
        return Chooser(self.memory_bytes, self.double, self.only_if_it_pays)

    @property
    def steps(self) -> ConjugateTriangle:
        """The method for a matrix that is not factored."""
        return ConjugateTriangle(self.memory_bytes, lazy=True)


class RoundedIfItPays(RoundedTriangle):
    """The default for a sparse A: a factor where that is quicker than steps, or more accurate."""

    only_if_it_pays = True


def _shared_factor(
    method: RoundedTriangle, columns: int, system: System, ridges: Scalars | None, copies: int
) -> tuple[Factor, Scalar]:
    """One factor for all the ridges, and the norm of A. If none is built, its rank is −1."""
    system = replace(system, many=system.many or (ridges is not None and len(ridges) > 1))
    choice = method.chooser.choose(system, columns, copies)

    def none() -> tuple[Factor, Scalar]:
        """`vmap` cannot change the structure of a result."""
        return placeholder(system.A, ridges, choice.request), system.with_close_norm().norm

    if not choice.factors:
        return none()
    if not choice.patience:
        return build_factor(system.A, ridges, choice.request)
    # A large sparse A is factored only if plain steps fail on a probe.
    zero = jnp.zeros(1, system.norm.dtype)
    least = None if ridges is None else jnp.min(ridges)[None]
    sample = Sides(probe(system.A.shape[0], system.A.dtype), least, zero, zero)
    suffice = try_plain_steps(
        system, sample, Monitor(method.default_max_steps(system.short)), choice
    )[1]
    build = partial(build_factor, system.A, ridges, choice.request)
    return lax.cond(any_in_batch(~suffice), build, none)


def _minimise(
    method: RoundedTriangle,
    monitor: Monitor,
    system: System,
    rows: tuple[Sides, Tracked],
    copies: int,
) -> Outcome:
    """Solve with the factor. If there is none yet, plain steps may come first."""
    sides, system = rows[0], replace(system, many=system.many or rows[1].varied)
    by_steps = partial(method.steps.compute, sides=sides, monitor=monitor)
    by_factor = partial(_judged, sides, monitor)
    if system.factor is not None:
        return _either(method, system, copies, by_factor, by_steps)
    choice = method.chooser.choose(system, len(sides.b), copies, once=True)
    if not choice.factors:
        return by_steps(system)

    def with_factor() -> Outcome:
        factor, norm = build_factor(system.A, sides.ridge, choice.request)
        factored = replace(system, norm=norm, factor=factor)
        return _either(method, factored, copies, by_factor, by_steps)

    if not choice.patience:
        return with_factor()
    plain, accepted = try_plain_steps(system, sides, monitor, choice)

    def after_steps() -> Outcome:
        outcome = with_factor()
        return outcome._replace(steps=jnp.minimum(outcome.steps + plain.steps, monitor.max_steps))

    return lax.cond(any_in_batch(~accepted), after_steps, lambda: plain)


def _judged(sides: Sides, monitor: Monitor, system: System) -> Outcome:
    """Solve with the factor, and judge x on the true residual."""
    solved, rank, condition = solve_factored(system, None, sides, monitor)
    x, dual = (solved.u, solved.v) if system.wide else (solved.v, solved.u)

    norms, holds, success = stopping.judge(system, sides, x)
    finished = solved.settled | stopping.stopping_rules(system, sides, norms).either
    usable = jnp.isfinite(sum(norms) + system.norm)
    return Outcome(
        x=x,
        code=status_code(success, finished & holds.either, usable, solved.steps, monitor),
        steps=jnp.where(usable, solved.steps, 0),
        rank=jnp.where(usable, rank, -1),
        condition=condition,
        dual=dual,
        has_dual=jnp.ones(len(x), bool),
        null_part=solved.null_part,
        log=solved.log,
    )


def _solve_augmented(
    method: RoundedTriangle,
    monitor: Monitor,
    system: System,
    columns: tuple[Block | None, Block | None, Sides, Tracked],
    copies: int,
) -> Augmented:
    long, short, sides, ridges = columns

    def by_factor(system: System) -> Augmented:
        solved = solve_factored(system, (long, short), sides, monitor)[0]
        return Augmented(solved.u, solved.v, solved.null_part, solved.code)

    def by_steps(system: System) -> Augmented:
        return method.steps.compute_augmented(system, long, short, sides, monitor)

    system = replace(system, many=system.many or ridges.varied)
    return _either(method, system, copies, by_factor, by_steps)


def _either(
    method: RoundedTriangle,
    system: System,
    copies: int,
    by_factor: Callable[[System], Result],
    by_steps: Callable[[System], Result],
) -> Result:
    """Solve with the factor. That of an A which is never dense may leave some sides to steps."""
    assert system.factor is not None
    steps = partial(by_steps, replace(system, factor=None, prepared=False))
    if not system.prepared and not method.chooser.choose(system, 1, copies).has_room:
        return steps()  # under `vmap`, a factor that does not fit is only a placeholder
    if system.factor.is_dense:
        return by_factor(system)
    resolved = system.factor.root.rank >= 0
    found = unless_zero(lambda _: by_factor(system), resolved)
    failed = ~resolved | (found.code == STALLED)
    return lax.cond(any_in_batch(failed), lambda: choose(failed, steps(), found), lambda: found)
