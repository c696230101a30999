"""P = AᴴWA + ridge: its pseudoinverse and its log-determinant, with derivatives of every order.

Values come from the root M of a factor that has no shift, so that MMᴴ = P⁺. No derivative is taken
of M. That of y = P⁺v comes from a system in (r, y, z), which holds at any rank:

    y − P z = 0,        r + P y = v,        −P r = 0.

It is Hermitian, so one solve serves both modes. The log-determinant's derivative is tr(P⁺ dP).
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from tajax._blocks import vectors
from tajax._blocks.control import any_in_batch, in_groups, unless_zero
from tajax._blocks.double import Precision, in_precision
from tajax._blocks.linear_solve import solve_in_blocks
from tajax._blocks.products import matmul
from tajax._blocks.rules import Ruled, tangent_of, valued_as
from tajax._blocks.vectors import Block, Flags, Scalar, Scalars, choose, entrywise, inner, times
from tajax._factors.factor import Factor, Square, product, restored
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import LinearMap
from tajax._operators.promoted import promoted

# The diagonal of P⁺ is found this many entries at a time.
_DIAGONAL_AT_ONCE = 1024


class Split(NamedTuple):
    """What the factor says of each row v."""

    y: Block
    """P⁺v."""
    rest: Block
    """v's part in the null space."""
    square: Scalars
    """vᴴP⁺v, as a sum of squares."""


class NormalMatrix(eqx.Module):
    """P, scaled. Derivatives flow through all of it but the factor."""

    factor: Factor

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """n."""

    @abc.abstractmethod
    def times(self, v: Block) -> Block:
        """P v."""

    @abc.abstractmethod
    def traced_against_inverse(self) -> Callable[["NormalMatrix"], Scalar]:
        """A function of P whose derivative here is tr(P⁺ dP)."""

    def split(self, v: Block) -> Split:
        """It has no derivative."""
        return in_precision(_split, v.dtype, self.factor.double, self.factor, v)

    @property
    def is_definite(self) -> Flags:
        """Whether P has no null space."""
        return self.factor.has_full_rank[None]

    @property
    def rank(self) -> Array:
        """How many directions of P are kept."""
        return self.factor.root.rank

    def logdet(self) -> Scalar:
        """Over those directions. It has no derivative."""
        return 2 * jnp.sum(jnp.log(self.factor.root.pivots))


class FromGram(NormalMatrix):
    """A P whose entries are at hand. They may have fewer digits than its factor."""

    entries: Square

    @property
    def size(self) -> int:
        return len(self.entries)

    def times(self, v: Block) -> Block:
        return matmul("ij,kj->ki", self.entries, v)

    def traced_against_inverse(self) -> Callable[[NormalMatrix], Scalar]:
        inverse = pseudo_solve(self, jnp.eye(self.size, dtype=self.entries.dtype))
        return lambda P: jnp.sum(inverse * P.entries).real  # type: ignore[attr-defined]


class FromRows(NormalMatrix):
    """The P of a tall A."""

    A: LinearMap
    weights: Float[Array, " m"] | None
    ridge: Scalar | None

    @property
    def size(self) -> int:
        return self.A.shape[1]

    def times(self, v: Block) -> Block:
        image = self.A.rmatvec(entrywise(self.weights, self.A.matvec(v)))
        return image if self.ridge is None else image + times(self.ridge, v)

    def traced_against_inverse(self) -> Callable[[NormalMatrix], Scalar]:
        """By way of A P⁺, since a product of A with a rounded P⁺ would cancel."""
        rows = self.A.as_array().conj()
        solved = pseudo_solve(self, rows)
        leverages = inner(rows, solved)
        trace = None if self.ridge is None else self._trace(leverages)

        def traced(P: FromRows) -> Scalar:
            terms = 2 * inner(P.A.as_array().conj(), solved) - leverages
            total = jnp.sum(entrywise(P.weights, terms[None]))
            return total if trace is None or P.ridge is None else total + P.ridge * trace

        return traced  # type: ignore[return-value]

    def _trace(self, leverages: Float[Array, " m"]) -> Scalar:
        return jnp.sum(inverse_diagonal(self, self.A.dtype))


class FromWideRows(FromRows):
    """The P of a wide A, whose factor is that of √W AAᴴ√W + ridge. Nothing here is n × n."""

    weighted: LinearMap
    """√W A."""

    @property
    def is_definite(self) -> Flags:
        return jnp.array([False]) if self.ridge is None else self.ridge[None] > 0

    @property
    def rank(self) -> Array:
        return jnp.where(self.is_definite[0], self.size, self.factor.root.rank)

    def split(self, v: Block) -> Split:
        arguments = self.factor, self.weighted, self.ridge, v
        return in_precision(_split_wide, v.dtype, self.factor.double, *arguments)

    def logdet(self) -> Scalar:
        ridge = 1.0 if self.ridge is None else jnp.where(self.ridge > 0, self.ridge, 1)
        others = (self.rank - self.factor.root.rank).astype(self.factor.root.pivots.dtype)
        return super().logdet() + others * jnp.log(ridge)

    def _trace(self, leverages: Float[Array, " m"]) -> Scalar:
        assert self.ridge is not None
        return vectors.ratio(
            self.size - jnp.sum(entrywise(self.weights, leverages[None])), self.ridge
        )


def _split(precision: Precision, factor: Factor, v: Block) -> Split:
    root, v = restored(factor.root, precision), precision.promote(v)
    M, half = root.inverse, product(v, root.inverse.conj())
    # For many rows, one product with P⁺ is the cheaper. `half` is then computed only if it is read.
    y = product(v, product(M.conj(), M.T)) if len(v) > len(M) else product(half, M.T)
    # In 64 bits the null part is that of TᴴT, whose small matrix holds no ridge.
    reduced = DenseMap(precision.unpack(factor.reduced))
    seen = reduced.matvec(y if precision.is_mixed else reduced.rmatvec(v))
    rest = jnp.where(root.independent, jnp.where(root.lengths[None] > 0, 0, v), v - seen)
    return precision.demote(Split(y, rest, inner(half, half)))


def _split_wide(
    precision: Precision, factor: Factor, A: LinearMap, ridge: Scalar | None, v: Block
) -> Split:
    """With the t that fits Aᴴt to v under the ridge, what is left of v is ridge × P⁻¹v."""
    M = DenseMap(precision.unpack(factor.root.inverse))
    A, v = promoted(A, precision), precision.promote(v)
    ridge = jnp.zeros((), v.real.dtype) if ridge is None else precision.promote(ridge)
    t, left = jnp.zeros((len(v), A.shape[0]), v.dtype), v
    for _ in range(2):  # one step of refinement
        change = M.matvec(M.rmatvec(A.matvec(left) - times(ridge, t)))
        t, left = t + change, left - A.rmatvec(change)
    undamped = A.rmatvec(M.matvec(M.rmatvec(t)))
    y = jnp.where(ridge > 0, times(vectors.ratio(1, ridge), left), undamped)
    square = inner(t, t) + vectors.ratio(inner(left, left), ridge)
    return precision.demote(Split(y, jnp.where(ridge > 0, 0, left), square))


def pseudo_solve(P: NormalMatrix, v: Block, known: Block | None = None) -> Block:
    """P⁺v. A `known` value stands in for it, and says that v is in P's range."""
    return _solved(P, v, known, only_y=True)[1]


def null_part(P: NormalMatrix, v: Block) -> Block:
    """v − PP⁺v."""
    return _solved(P, v, None, only_y=False)[0]


def inverse_form(P: NormalMatrix, v: Block) -> Scalars:
    """vᴴP⁺v for each row."""
    value = lax.stop_gradient(P).split(lax.stop_gradient(v)).square
    return valued_as(value, inner(v, pseudo_solve(P, v)))


def inverse_diagonal(P: NormalMatrix, dtype: jnp.dtype) -> Float[Array, " n"]:
    """That of P⁺."""
    index = jnp.arange(P.size, dtype=jnp.int32)

    def some(chosen: Array) -> Scalars:
        return inverse_form(P, (chosen[:, None] == index[None]).astype(dtype))

    return in_groups(some, _DIAGONAL_AT_ONCE, index)


@Ruled
def log_determinant(P: NormalMatrix) -> Scalar:
    """Over the directions that are kept."""
    return P.logdet()


@log_determinant.define_rule
def _log_determinant_rule(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    traced = primals[0].traced_against_inverse()
    return log_determinant(*primals), tangent_of(traced, primals, tangents)


Blocks = tuple[Block, Block, Block]


@Ruled
def _solved(P: NormalMatrix, v: Block, known: Block | None, *, only_y: bool) -> tuple:
    """(r, y, z). At full rank the first equation is redundant, and z is 0."""
    y, rest = P.split(v)[:2] if known is None else (known, jnp.zeros_like(v))
    return (None, y, None) if only_y else (rest, y, _if_singular(P, y).y)


@_solved.define_rule
def _solved_rule(primals: tuple, tangents: tuple, *, only_y: bool) -> tuple[tuple, tuple]:
    P, fixed, u = primals[0], lax.stop_gradient(primals[0]), _solved(*primals, only_y=False)

    def defect(P: NormalMatrix, v: Block) -> Blocks:
        first, second, third = _equations(P, u)
        return -first, v - second, -third

    f = tangent_of(defect, primals[:2], tangents[:2])
    solve = partial(_solve, fixed)
    change = solve_in_blocks(partial(_equations, P), f, solve, solve, like=u)
    return tuple((None, part[1], None) if only_y else part for part in (u, change))  # type: ignore[return-value]


@jax.jit
def _equations(P: NormalMatrix, u: Blocks) -> Blocks:
    r, y, z = u
    images = jnp.split(P.times(jnp.concatenate([y, r, z])), 3)
    return y - images[2], r + images[0], -images[1]


def _if_singular(P: NormalMatrix, v: Block) -> Split:
    return unless_zero(P.split, choose(~P.is_definite, v, 0))


@jax.jit
def _solve(P: NormalMatrix, f: Blocks) -> Blocks:
    def singular() -> Blocks:
        pinned, tilt = _if_singular(P, f[0]), _if_singular(P, f[2]).y
        y, rest, _ = P.split(f[1] + tilt)
        return rest - tilt, y + pinned.rest, _if_singular(P, y).y - pinned.y

    zero = jnp.zeros_like(f[1])
    return lax.cond(any_in_batch(~P.is_definite), singular, lambda: (zero, P.split(f[1]).y, zero))
