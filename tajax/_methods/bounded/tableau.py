"""Lawson and Hanson's active-set method, with Stark and Parker's two bounds, at any rank.

The tableau is Qᵀ[A, r], for A with unit columns. Q makes the *basic* columns, which are free and
independent, a triangle in its first rows. Below those rows, each other column shows its own part
outside their span, so no κ is squared in judging it. A step brings in the column that lowers the
residual most, moves toward the minimiser on the basic columns, and drops one that meets a bound.
The residual never rises.

A round takes such steps from a new factor and the true residual, and so refines the round before.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from tajax._blocks.control import any_in_batch, max_in_batch
from tajax._blocks.products import contract, matmul
from tajax._blocks.queueing import update_rows, where_rows
from tajax._blocks.vectors import Flags, Scalar, epsilon, largest, norm, ratio
from tajax._factors.factor import CUTOFF, power_steps
from tajax._factors.qr import tall_qr
from tajax._inputs.bounds import Box
from tajax._methods.bounded.budget import with_entries
from tajax._methods.bounded.optimality import (
    NOISE,
    BoxedSides,
    ColumnSizes,
    Point,
    entry_noise,
    fit_level,
    keeps_promise,
    measure,
    nearest_bound,
    view_of,
)
from tajax._methods.driver import Loop, Watch, take_steps
from tajax._methods.system import System
from tajax._operators.dense import DenseMap

Vector = Float[Array, " n"]

# The first round finds the basic columns, the second refines x, and the rest are seldom needed.
_MOST_ROUNDS = 5

# After a round whose x breaks the promise, gains this much smaller count too.
_KEENER = 8


class _Tableau(NamedTuple):
    """One right-hand side's. Its columns stay in A's order, and `order` lists the basic ones."""

    entries: Float[Array, "s n"]
    residual: Float[Array, " s"]
    order: Int[Array, " s"]
    rank: Int[Array, ""]
    """How many columns are basic."""
    x: Vector
    refused: Bool[Array, " n"]
    """Columns that proved to depend on the basic ones."""
    minimal: Bool[Array, ""]
    """Whether x minimises the residual over the basic entries."""
    exchanged: Bool[Array, ""]
    finished: Bool[Array, ""]

    @property
    def leading(self) -> Bool[Array, " s"]:
        return jnp.arange(len(self.order), dtype=jnp.int32) < self.rank

    @property
    def triangle(self) -> Float[Array, "s s"]:
        """The basic columns, completed by the identity."""
        identity = jnp.eye(len(self.order), dtype=self.x.dtype)
        return jnp.where(self.leading[None], jnp.triu(self.entries[:, self.order]), identity)

    def spread(self, values: Array) -> Array:
        """A value for each basic column, put in its place in x, with zeros elsewhere."""
        places = jnp.where(self.leading, self.order, len(self.x))
        return jnp.zeros_like(self.x, values.dtype).at[places].set(values, mode="drop")


class _Side(NamedTuple):
    """What a round knows of one right-hand side."""

    box: Box
    lengths: Vector
    b_peak: Scalar
    b_norm: Scalar
    keenness: Scalar


class _Rounds(NamedTuple):
    point: Point
    places: Int[Array, "k n"]
    """Where each column stood among the basic ones, or n."""
    keenness: Float[Array, " k"]
    going: Flags
    taken: Int[Array, ""]


def pivot(
    system: System,
    sides_for: Callable[[ColumnSizes], BoxedSides],
    point: Point,
    chosen: Flags,
    group: int,
    watch: Watch,
) -> Point:
    """Solve the chosen right-hand sides from `point`, at most `group` at a time."""

    def solve_all() -> Point:
        A = with_entries(system).A.as_array()
        Q, R = tall_qr(A) if len(A) > A.shape[1] else (None, A)
        columns = ColumnSizes.of(DenseMap(A))
        solve = partial(_in_rounds, system, Q, R, columns, watch)
        boxed = sides_for(columns)
        return update_rows(solve, group, chosen, boxed, point._replace(x=boxed.box.clip(point.x)))

    return lax.cond(any_in_batch(chosen), solve_all, lambda: point)


def _in_rounds(
    system: System,
    Q: Float[Array, "m n"] | None,
    R: Float[Array, "s n"],
    columns: ColumnSizes,
    watch: Watch,
    boxed: BoxedSides,
    point: Point,
    wanted: Flags,
) -> Point:
    box, n, b_norm = boxed.box, R.shape[1], norm(boxed.sides.b)

    def one_round(rounds: _Rounds) -> _Rounds:
        x, first = rounds.point.x, rounds.taken == 0
        residual = boxed.sides.b - system.A.matvec(x)
        residual = residual if Q is None else contract(residual, Q)
        sides = _Side(box, boxed.lengths, largest(boxed.sides.b), b_norm, rounds.keenness)
        start = jax.vmap(partial(_factor, R, first))(
            sides, boxed.sides.ridge, x, residual, rounds.places
        )

        def step(tableau: _Tableau, active: Flags) -> _Tableau:
            return jax.vmap(partial(_step, columns))(sides, tableau, active)

        tableau, steps, _ = take_steps(
            step,
            lambda loop: rounds.going & ~loop.state.finished,
            lambda tableau: view_of(system, boxed, tableau.x),
            Loop(start, rounds.point.steps, None),
            boxed.sides,
            watch,
        )
        x, norms = tableau.x, measure(system, boxed, tableau.x).norms
        sensitivity, condition = jax.vmap(_sensitivity)(tableau)
        basic, kept = sensitivity > 0, keeps_promise(system, boxed, norms)
        independent = 2 * CUTOFF * epsilon(x.dtype) * condition < 1
        shortest = independent & jnp.all(basic == box.frees(x), axis=1)
        rank = jnp.sum(basic, axis=1, dtype=jnp.int32)

        # In an exact fit, entries that belong on a bound come out a rounding error inside it.
        blur = jnp.minimum(
            entry_noise(columns, sides.b_peak, x)[:, None] * sensitivity,
            epsilon(x.dtype) ** 0.5 * largest(boxed.lengths * x)[:, None],
        )
        fits = (rounds.taken == 1) & (norms.residual <= 2 * fit_level(boxed, b_norm, x))
        bound = nearest_bound(box, x)
        snapped = fits[:, None] & basic & (jnp.abs(x - bound) * boxed.lengths <= blur)

        again = first | tableau.exchanged | ~kept | snapped.any(axis=1)
        going = rounds.going & again & (steps < watch.max_steps) & (rounds.taken + 1 < _MOST_ROUNDS)
        x = jnp.where(snapped & going[:, None], bound, x)
        point = Point(x, steps, tableau.finished, shortest, rank, condition)
        places = jax.vmap(_places)(tableau)
        keenness = jnp.where(kept | first, 1, _KEENER) * rounds.keenness
        point = where_rows(rounds.going, point, rounds.point)
        return _Rounds(point, places, keenness, going, rounds.taken + 1)

    places = jnp.full(point.x.shape, n, jnp.int32)
    start = _Rounds(point, places, jnp.ones_like(b_norm), wanted, jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda rounds: any_in_batch(rounds.going), one_round, start).point


def _places(tableau: _Tableau) -> Int[Array, " n"]:
    n = len(tableau.x)
    return n + tableau.spread(jnp.arange(len(tableau.order), dtype=jnp.int32) - n)


def _factor(
    R: Float[Array, "s n"],
    first: Bool[Array, ""],
    side: _Side,
    ridge: Scalar | None,
    x: Vector,
    residual: Float[Array, " s"],
    places: Int[Array, " n"],
) -> _Tableau:
    """The tableau whose basic columns are the free ones, as far as those are independent."""
    n, free, scales = len(x), side.box.frees(x), ratio(1, side.lengths)
    order = jnp.argsort(jnp.where(free, places, n + 1), stable=True).astype(jnp.int32)
    stacked = jnp.column_stack([(R * scales[None])[:, order], residual])
    if ridge is not None:
        # On top, where Householder's QR keeps the digits of an A that the ridge dwarfs.
        damping = jnp.column_stack([jnp.diag(scales[order]), -x[order]])
        stacked = jnp.concatenate([jnp.sqrt(ridge) * damping, stacked])
    upper = jnp.linalg.qr(stacked, mode="r")[:n]
    s, entries = len(upper), upper[:, jnp.argsort(order)]

    # Column j of the inverse is long if column j nearly depends on those before it.
    growth = norm(_inverse(upper[:, :s]).T)
    margin = jnp.where(first, CUTOFF**2, 1).astype(x.dtype)
    independent = free[order[:s]] & (margin * epsilon(x.dtype) * growth < 1)
    rank = jnp.min(jnp.where(independent, s, jnp.arange(s, dtype=jnp.int32)))
    no = jnp.zeros((), bool)
    tableau = _Tableau(entries, upper[:, n], order[:s], rank, x, free & False, no, no, no)

    # What a start has in other free entries would stay there, however absurd.
    spare = first & free & ~tableau.spread(tableau.leading)
    back = jnp.where(spare, side.box.origin, x)
    residual = tableau.residual + matmul("sn,n->s", entries, side.lengths * (x - back))
    return tableau._replace(x=back, residual=residual)


def _inverse(upper: Float[Array, "s s"]) -> Float[Array, "s s"]:
    identity = jnp.eye(len(upper), dtype=upper.dtype)
    return lax.linalg.triangular_solve(upper.T, identity, left_side=True, lower=True).T


def _sensitivity(tableau: _Tableau) -> tuple[Vector, Scalar]:
    """How far a unit change of b can move each basic entry, and the basic columns' κ."""
    triangle = tableau.triangle
    inverse = _inverse(triangle)
    condition = power_steps(triangle, 3)[1] * power_steps(inverse, 3)[1]
    return tableau.spread(norm(inverse)), jnp.maximum(condition, 1)


def _step(
    columns: ColumnSizes, side: _Side, tableau: _Tableau, active: Bool[Array, ""]
) -> _Tableau:
    eps, x = epsilon(tableau.x.dtype), tableau.x
    column, sign = _best_column(columns, side, tableau)
    enters = active & tableau.minimal & (sign != 0)
    grown = _with_column(tableau, column, enters)

    last = jnp.arange(len(grown.order), dtype=jnp.int32) == tableau.rank
    targets = jnp.where(grown.leading[None], jnp.stack([grown.residual, last.astype(x.dtype)]), 0)
    solved = lax.linalg.triangular_solve(grown.triangle, targets, lower=False, transpose_a=True)
    change = grown.spread(solved[0]) * ratio(1, side.lengths)
    reach = side.box.reach(x, change)
    length = jnp.minimum(jnp.min(reach), 1)

    # A dependent column may take the place of another, but must not blow x up to fit rounding.
    dependent = CUTOFF * eps * norm(solved[1]) > 1
    modest = length * norm(solved[0]) <= norm(side.lengths * x) + side.b_norm
    refused = enters & ~((sign * change[column] > 0) & (modest | ~dependent))
    moves = active & ~refused & (enters | ~tableau.minimal)
    blocked = moves & (jnp.min(reach) <= 1)
    moved = grown._replace(
        rank=jnp.where(refused, tableau.rank, grown.rank),
        residual=jnp.where(moves & grown.leading, 1 - length, 1) * grown.residual,
        x=jnp.where(moves, side.box.advance(x, change, length), x),
        refused=(tableau.refused & ~blocked).at[column].max(refused),
        minimal=jnp.where(moves, ~blocked, tableau.minimal),
        exchanged=tableau.exchanged | blocked | (enters & moves),
        finished=tableau.finished | (active & tableau.minimal & ~enters),
    )
    place = jnp.argmin(jnp.where(grown.leading, reach[grown.order], jnp.inf)).astype(jnp.int32)
    return _without_column(moved, place, blocked)


def _best_column(columns: ColumnSizes, side: _Side, tableau: _Tableau) -> tuple[Array, Scalar]:
    """The column to bring in, and the way its entry will move: 0 if none is worth it."""
    eps, x, below = epsilon(tableau.x.dtype), tableau.x, ~tableau.leading
    rest = jnp.where(below, tableau.residual, 0)
    direction = matmul("s,sn->n", rest, tableau.entries)
    outside = jnp.sqrt(matmul("s,sn->n", below.astype(x.dtype), tableau.entries**2))
    noise = entry_noise(columns, side.b_peak, x[None])[0] * ratio(columns.lengths, side.lengths)
    noise = (noise * outside + NOISE * eps * norm(rest)) / side.keenness
    worthy = (jnp.abs(direction) > noise) & (outside * side.keenness > CUTOFF * eps)
    worthy &= ~side.box.blocks(x, direction) & ~tableau.refused & ~tableau.spread(tableau.leading)
    # The gain is |direction| / outside. The second term puts off nearly dependent columns.
    column = jnp.argmax(jnp.where(worthy, jnp.abs(direction) / (outside + eps**0.5), -1))
    return column.astype(jnp.int32), jnp.where(worthy[column], jnp.sign(direction[column]), 0)


def _with_column(tableau: _Tableau, column: Array, wanted: Bool[Array, ""]) -> _Tableau:
    """Make a column basic, by Householder's reflection of the rows below the triangle."""
    here = jnp.arange(len(tableau.order), dtype=jnp.int32) == tableau.rank
    normal = jnp.where(wanted & ~tableau.leading, tableau.entries[:, column], 0)
    normal = normal + jnp.where(here, jnp.copysign(norm(normal), normal), 0)
    scaled = ratio(2, jnp.sum(normal**2)) * normal
    return tableau._replace(
        entries=tableau.entries - jnp.outer(scaled, matmul("s,sn->n", normal, tableau.entries)),
        residual=tableau.residual - scaled * jnp.sum(normal * tableau.residual),
        order=jnp.where(wanted & here, column, tableau.order),
        rank=tableau.rank + wanted.astype(jnp.int32),
    )


def _without_column(tableau: _Tableau, place: Array, wanted: Bool[Array, ""]) -> _Tableau:
    """Drop the basic column at `place`, and restore the triangle by Givens's rotations."""
    s, rank = len(tableau.order), tableau.rank - wanted.astype(jnp.int32)
    if s == 1:
        return tableau._replace(rank=rank)
    shifted = wanted & (jnp.arange(s, dtype=jnp.int32) >= place)
    order = jnp.where(shifted, jnp.roll(tableau.order, -1), tableau.order)

    before = jnp.column_stack([tableau.entries, tableau.residual])

    # Rows are read from one array and written to another, or XLA would copy it at each rotation.
    def rotate(row: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        after, upper = carried
        lower = lax.dynamic_index_in_dim(before, row + 1, keepdims=False)
        above, below = upper[order[row]], lower[order[row]]
        turns = shifted[row] & (row < rank) & (below != 0)
        length = jnp.sqrt(above**2 + below**2)
        cosine, sine = jnp.where(turns, above / length, 1), jnp.where(turns, below / length, 0)
        after = lax.dynamic_update_index_in_dim(after, cosine * upper + sine * lower, row, 0)
        return after, cosine * lower - sine * upper

    end = max_in_batch(jnp.where(wanted, rank, 0))
    begin = jnp.minimum(s - max_in_batch(jnp.where(wanted, s - place, 0)), end)
    after, last = lax.fori_loop(begin, end, rotate, (before, before[begin]))
    after = lax.dynamic_update_index_in_dim(after, last, end, 0)
    return tableau._replace(entries=after[:, :-1], residual=after[:, -1], order=order, rank=rank)
