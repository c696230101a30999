"""One solve with a system's factor: into its precision, through the steps, and back."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from tajax._blocks.control import each_alone, unless_zero
from tajax._blocks.double import Packed, Precision, in_precision
from tajax._blocks.queueing import update_rows
from tajax._blocks.vectors import Block, Scalars, choose, entrywise, norm
from tajax._factors.building import own_root
from tajax._factors.factor import Root, Spectrum, Square, restored
from tajax._factors.path import at_ridges
from tajax._methods.driver import Monitor, View, observe
from tajax._methods.refinement import Refined, Task, by_normal_equations, by_refinement
from tajax._methods.system import Sides, System
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import LinearMap
from tajax._operators.promoted import promoted
from tajax._operators.wrappers import RowScaled, adjoint
from tajax._results.status import STALLED

# Ridges that need a root of their own go in groups whose roots have about this many entries.
_GROUP_ENTRIES = 2**17

# The solution, and the rank and the condition that each right-hand side met.
Ranked = tuple[Refined, Int[Array, " k"], Scalars]


def solve_factored(
    system: System, given: tuple[Block | None, Block | None] | None, sides: Sides, monitor: Monitor
) -> Ranked:
    """Solve the augmented system with the `given` long and short sides, or else for `sides.b`."""
    assert system.factor is not None
    work = partial(_solve, monitor)
    return in_precision(work, system.A.dtype, system.factor.double, system, given, sides)


class _Work(NamedTuple):
    """A system, and its matrix and its factor in the precision of the work."""

    system: System
    precision: Precision
    A: LinearMap
    root: Root
    reduced: Square | Packed


def _solve(
    monitor: Monitor, precision: Precision, system: System, given: Any, sides: Sides
) -> Ranked:
    factor, A = system.factor, promoted(system.A, precision, beside_gram=not system.prepared)
    assert factor is not None
    # A branch would make these again, so they are made here. But a prepared G, which takes a pass
    # to unpack, is left to the few solves that read it.
    reduced = factor.reduced if system.prepared else precision.unpack(factor.reduced)
    work = _Work(system, precision, A, restored(factor.root, precision), reduced)

    def solve(given: Any) -> Ranked:
        if given is None:
            task = _for_b(system, sides, precision)
        else:
            long, short, ridge = precision.promote((*given, sides.ridge))
            task = Task(long, short, None, ridge, None, wants_v=long is not None)
        if factor.spectrum is None or task.ridge is None:
            return precision.demote(_with_root(work, task, sides, monitor))
        spectrum = precision.promote(factor.spectrum)
        return precision.demote(_for_each_ridge(work, spectrum, task, sides, monitor))

    return solve(given) if sides.wanted is None else unless_zero(solve, given, sides.wanted)


def _for_b(system: System, sides: Sides, precision: Precision) -> Task:
    """b is the long side of a tall A's system, and minus the short side of a wide one's."""
    b, start, ridge = precision.promote((sides.b, sides.start, sides.ridge))
    if isinstance(system.A, RowScaled) and sides.unweighted_b is not None and precision.is_mixed:
        roots = jnp.sqrt(precision.promote(system.A.weights))
        b = entrywise(roots, precision.promote(sides.unweighted_b))
    # The steps need no start. It only chooses among the minimisers, where there are many.
    start = None if start is None else choose(~system.is_damped(sides.ridge), start, 0)
    if system.wide:
        return Task(start, -b, None, ridge, None, wants_v=False)
    return Task(b, None, start, ridge, None, wants_v=True)


def _with_root(work: _Work, task: Task, sides: Sides, monitor: Monitor) -> Ranked:
    system, precision, A, root, reduced = work
    T, determined = adjoint(A) if system.wide else A, (root.independent & (root.lengths > 0))[None]
    if task.anchor is not None:
        task = replace(task, anchor=jnp.where(determined, 0, task.anchor))

    def view(u: Block, v: Block) -> View:
        x = precision.demote(u if system.wide else v)
        return x, norm(sides.b - system.A.matvec(x)), None

    # The normal equations count as one step. If none is allowed, the other way returns the start.
    if precision.is_mixed and monitor.max_steps > 0:
        # A derivative has a digit to spare, and mending its leak could treble its solves.
        is_forward = sides.b is not None
        solved = by_normal_equations(T, reduced, root, task, precision, corrects_leak=is_forward)
        if monitor.observer is not None:
            log = observe(
                monitor, sides, sides.log, solved.steps, solved.settled, view(*solved[:2])
            )
            solved = solved._replace(log=log)
    else:
        solved = by_refinement(T, root, task, sides, monitor, view, precision)
    null_part = solved.null_part
    if not precision.is_mixed:
        Z = DenseMap(precision.unpack(reduced))
        # A long column leaves its rounding in the null_part. Twice, as that can dwarf the rest.
        for _ in range(2):
            null_part = null_part - jnp.where(root.independent, 0, Z.matvec(Z.rmatvec(null_part)))
    solved, k = solved._replace(null_part=jnp.where(determined, 0, null_part)), len(sides.rtol)
    return solved, jnp.broadcast_to(root.rank, k), jnp.broadcast_to(root.condition, k)


def _for_each_ridge(
    work: _Work, spectrum: Spectrum, task: Task, sides: Sides, monitor: Monitor
) -> Ranked:
    """With the root of one ridge, or with the spectrum and a root for each that it cannot serve."""
    (system, precision, A, root, reduced), used, ridge = work, spectrum.is_used, task.ridge
    assert ridge is not None
    if not system.many:  # nothing is compiled for a spectrum, and so the factor may not hold one
        solved, rank, condition = _with_root(work, task, sides, monitor)
        code, settled = jnp.where(used, STALLED, solved.code), solved.settled & ~used
        return solved._replace(code=code, settled=settled), rank, condition

    size = precision.promote(system.norm)
    at = at_ridges(spectrum, root.lengths, ridge, size, precision)
    shared = work._replace(root=root._replace(independent=root.independent | used))
    resolvent = jnp.where(used, at.resolvent, 1)
    solved, rank, condition = _with_root(shared, replace(task, resolvent=resolvent), sides, monitor)
    found = solved, jnp.where(used, at.rank, rank), jnp.where(used, at.condition, condition)
    waiting, whole = used & ~at.served & (ridge >= 0), precision.unpack(reduced)

    def alone(task: Task, sides: Sides) -> Ranked:
        assert task.ridge is not None
        root, reduced = own_root(whole, task.ridge[0], size, max(A.shape), precision)
        own = work._replace(root=root, reduced=reduced)
        return _with_root(own, task, sides, Monitor(monitor.max_steps))

    group = max(1, _GROUP_ENTRIES // whole.size)
    return update_rows(
        lambda rows, _: each_alone(alone, *rows), group, waiting, (task, sides), found
    )
