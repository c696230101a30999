"""The rounding errors that centring lays bare, and their removal.

An entry is known to half an eps of its size before centring. Once a large mean is gone, that error
is far above the rounding level of what is left, and the solver would take it for a feature: t and
t + 2000 would be two. So the columns are measured in units of their errors, and a singular
direction is removed if such errors can account for it. The solver then sees the true rank.

None of this runs unless some column, in some item of the batch, has lost digits to its mean.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Inexact

from tajax._blocks.control import any_in_batch
from tajax._blocks.rules import Ruled
from tajax._blocks.vectors import epsilon, power_of_two, ratio, safe_norm

T = TypeVar("T")

# With a mean under this many times its spread, a column's errors are under 3 eps of it, as a rule.
_FAR = 8

# One row in this many clears a column whose mean is under about 3 times its spread.
_STRIDE = 8

# No column's unit is under this many eps of its spread, so that errors made here stay below 1.
_FINEST_UNIT = 32

# A direction under this many eps of the columns' spreads is 0, but for the arithmetic done here.
_NULL = 2

# The error of an entry, in eps: the worst case of one rounding, or a few roundings at random.
_REACH = 0.5

# Entries under this can be taken out of unit vectors, and leave them nearly orthonormal.
_SLIGHT = 1 / 32

# A ridge hides the errors if they can move the coefficients by no more than a part in this many.
_HIDDEN = 100

_dot = partial(jnp.matmul, precision="highest")


class Noise(NamedTuple):
    """What is known of the errors in the centred features. Nothing here has a derivative."""

    shares: Float[Array, " m"]
    """The weights, with a sum of 1."""
    level: Float[Array, " n"]
    """eps times the mean of a column that is far from 0, and 0 for any other."""
    matters: Bool[Array, ""]
    """In any item of the batch, so that fits that differ in the ridge alone still share their A."""


class Removed(NamedTuple):
    """The directions that were removed, along the short side of the features."""

    basis: Inexact[Array, "short short"]
    """For tall features, coefficients; for wide ones, combinations of rows. One in each column."""
    dropped: Bool[Array, " short"]


def measure_noise(
    centred: Inexact[Array, "m n"],
    mean: Inexact[Array, " n"],
    shares: Float[Array, " m"],
    ridge: Float[Array, ""],
    eps: float,
) -> Noise:
    """`ridge` is that for weights with a sum of 1, and `eps` that of the features as they came."""
    centred, size, shares, ridge = lax.stop_gradient((centred, jnp.abs(mean), shares, ridge))
    unit = power_of_two(size)

    def spread_in(rows: slice) -> Array:
        """Relative to the mean, squares overflow only in a column that is not far from 0."""
        squares = (jnp.abs(centred[rows]) * (1 / unit)[None]) ** 2
        total = _dot(shares[rows], jnp.where(shares[rows, None] > 0, squares, 0))
        return jnp.minimum(unit * jnp.sqrt(total), size)

    # Some of the rows bound the spread from below, which mostly saves a pass over all of them.
    spread = spread_in(slice(None, None, _STRIDE))
    spread = _if_any(jnp.any(size > _FAR * spread), lambda _: spread_in(slice(None)), spread)
    level = jnp.where((size > _FAR * spread) & (spread > 0), eps * size, 0)
    # Errors meet the residual at random, so over m rows they pull on x by level / √m.
    count = jnp.maximum(jnp.sum(shares > 0), 1).astype(shares.dtype)
    pull = jnp.sqrt(_HIDDEN * level) * jnp.sqrt(jnp.maximum(spread / jnp.sqrt(count), level))
    return Noise(shares, level, any_in_batch((level > 0) & (pull >= jnp.sqrt(ridge))))


@Ruled
def remove_noise(
    centred: Inexact[Array, "m n"], noise: Noise
) -> tuple[Inexact[Array, "m n"], Removed]:
    """The features without the directions that are noise. What is subtracted has no derivative."""
    short = min(centred.shape)
    nothing = Removed(_zeros((short, short), centred), _zeros((short,), centred) != 0)

    def remove(state: tuple[Array, Removed]) -> tuple[Array, Removed]:
        columns = _measured(state[0], noise)
        M = _whitening(columns.tall)
        found = _if_any(
            _may_hold_noise(columns, M),
            lambda _: _without_noise(columns, M),
            (columns.features, state[1]),
        )
        needed = jnp.any(noise.level > 0) & jnp.isfinite(M).all()
        return jax.tree.map(partial(jnp.where, needed), found, state)

    return _if_any(noise.matters, remove, (centred, nothing))


@remove_noise.define_rule
def _remove_noise_rule(primals: tuple, tangents: tuple) -> tuple:
    return remove_noise(*primals), (tangents[0], None)


def stray_part(
    x: Inexact[Array, "n *k"], cleaned: Inexact[Array, "m n"], noise: Noise, removed: Removed
) -> Inexact[Array, "n *k"]:
    """The part of x outside the row space of the cleaned features, which in theory is 0.

    A tiny ridge gives the solver's system full rank again, and divides the rounding of the cleaned
    features by that ridge. The error lands in the directions that were removed.
    """
    x, cleaned, removed = lax.stop_gradient((x, cleaned, removed))
    (m, n), columns = cleaned.shape, x[:, None] if x.ndim == 1 else x

    def find(_: Array) -> Array:
        if m >= n:
            stray = _projected(columns, removed.basis, removed.dropped)
        else:
            rows = _dot(cleaned.conj().T, removed.basis)
            stray = columns - _projected(columns, rows, ~removed.dropped)
        # The projection can lose a short column's digits. It then shows in the fitted values.
        moved = safe_norm(_scaled(_dot(cleaned, stray), jnp.sqrt(noise.shares), 0).T)
        allowed = _dot(_units(_spread(cleaned, noise.shares), noise.level), jnp.abs(columns))
        return jnp.where((removed.dropped.any() & (moved <= allowed))[None], stray, 0)

    return _if_any(removed.dropped.any(), find, _zeros(columns.shape, columns)).reshape(x.shape)


def _if_any(needed: Bool[Array, ""], change: Callable[[T], T], state: T) -> T:
    """`change(state)` if any item of the batch needs it. A `cond` would always copy the state."""

    def once(carried: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.zeros_like(carried[0]), change(carried[1])

    return lax.while_loop(lambda carried: carried[0], once, (any_in_batch(needed), state))[1]


def _zeros(shape: tuple[int, ...], like: Array) -> Array:
    """Zeros to start a loop with, which are batched and spread over devices wherever `like` is."""
    return jnp.broadcast_to(jnp.sum(like[:0]), shape)


class _Measured(NamedTuple):
    """The features, with what it takes to tell their directions from noise."""

    features: Inexact[Array, "m n"]
    shares: Float[Array, " m"]
    level: Float[Array, " n"]
    spread: Float[Array, " n"]
    units: Float[Array, " n"]
    tall: Inexact[Array, "long short"]
    """The weighted features in those units, or their adjoint if they are wide."""

    @property
    def null(self) -> float:
        """The singular value that stands for 0."""
        m, n = self.features.shape
        return _NULL / _FINEST_UNIT * math.sqrt(max(1, n / m))


def _measured(centred: Inexact[Array, "m n"], noise: Noise) -> _Measured:
    m, n = centred.shape
    # Wide features are fitted exactly, so there a light row counts as much as any other.
    shares = noise.shares if m >= n else (noise.shares > 0).astype(noise.shares.dtype)
    shares = ratio(shares, shares.sum())
    features, spread = _without_flat_columns(centred, shares, noise.level)
    level = jnp.where(spread > 0, noise.level, 0)
    units = _units(spread, level)
    scaled = _scaled(_scaled(features, 1 / units, 1), jnp.sqrt(shares), 0)
    return _Measured(features, shares, level, spread, units, scaled if m >= n else scaled.conj().T)


def _spread(centred: Array, shares: Array) -> Float[Array, " n"]:
    return safe_norm(_scaled(centred, jnp.sqrt(shares), 0).T)


def _units(spread: Array, level: Array) -> Float[Array, " n"]:
    """Units in which each column's errors are under 1. Powers of two, which round nothing."""
    return 2 * power_of_two(jnp.maximum(level, _FINEST_UNIT * epsilon(spread.dtype) * spread))


def _row_errors(shares: Array) -> Float[Array, " m"]:
    """What weighting leaves of each row's error. Centring takes it away from a dominant row."""
    return jnp.sqrt(shares * jnp.maximum(1 - shares, 0))


def _without_flat_columns(centred: Array, shares: Array, level: Array) -> tuple[Array, Array]:
    """Exact zeros for columns that are all noise, and each column's spread."""
    spread = _spread(centred, shares)
    flat = spread < _REACH * level * jnp.linalg.norm(_row_errors(shares))
    return jnp.where(flat[None], 0, centred), jnp.where(flat, 0, spread)


def _may_hold_noise(columns: _Measured, M: Array) -> Bool[Array, ""]:
    """False where every direction is clearly stronger than noise, as with one column of years."""
    m, n = columns.features.shape
    live = columns.spread > 0 if m >= n else columns.shares > 0
    strongest = _REACH * jnp.linalg.norm(columns.level / columns.units) + columns.null
    return 2 * jnp.linalg.norm(jnp.where(live[:, None], M, 0)) ** 2 >= 1 / (1 + strongest**2)


def _without_noise(columns: _Measured, M: Array) -> tuple[Array, Removed]:
    features, shares, level, spread, units, tall = columns
    m, n = features.shape
    short = _unit_columns(_dot(M, jnp.linalg.eigh(_dot(M.conj().T, M))[1]))[0]
    long, singular_values = _unit_columns(_dot(tall, short))
    left, right = (long, short) if m >= n else (short, long)
    # Errors E move a singular value by uᴴEv, which is at most |u|ᵀ|E||v|.
    reach = _dot(_row_errors(shares), jnp.abs(left)) * _dot(level / units, jnp.abs(right))
    dropped = singular_values <= _REACH * reach + columns.null

    if m >= n:
        basis = jnp.where(dropped[None], short, 0)
        # A column that meets the noise by chance alone is left as it is.
        part = jnp.linalg.norm(basis, axis=1)
        basis = jnp.where(((part * spread < units / 2) & (part < _SLIGHT))[:, None], 0, basis)
        removed = Removed(_scaled(basis, 1 / units, 0), dropped)

        def subtract(_: int, rest: Array) -> Array:
            return rest - _dot(_dot(rest, removed.basis), _scaled(basis, units, 0).conj().T)
    else:
        removed = Removed(jnp.where(shares[:, None] > 0, short, 0), dropped)
        basis = jnp.where(dropped[None], removed.basis, 0)

        def subtract(_: int, rest: Array) -> Array:
            return rest - _dot(basis, _dot(basis.conj().T, rest))

    # Twice, since the basis is only nearly orthonormal.
    return _without_flat_columns(lax.fori_loop(0, 2, subtract, features), shares, level)[0], removed


def _whitening(tall: Inexact[Array, "long short"]) -> Inexact[Array, "short short"]:
    """An M that makes the columns of [T; I] M orthonormal, by rounds of shifted Cholesky factors.

    An SVD of T is accurate only beside its largest singular value, which is near 1 / eps. M has the
    singular values 1 / √(1 + σ²), so that the weak directions of T are its strong ones.
    """
    short, eps = tall.shape[1], epsilon(tall.dtype)
    identity = jnp.eye(short, dtype=tall.dtype)
    shift = 4 * (short + 16) * eps  # above the rounding of a Gram matrix of unit columns
    # Each round takes a factor of √shift off the condition number.
    most = math.ceil(math.log(eps) / math.log(min(shift, 1 / 4) ** 0.5)) + 1

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        M, rounds, _ = state
        image = _dot(tall, M)
        gram = _dot(image.conj().T, image) + _dot(M.conj().T, M)
        scale = lax.rsqrt(jnp.diag(gram).real)
        lower = jnp.linalg.cholesky(_scaled(_scaled(gram, scale, 0), scale, 1) + shift * identity)
        inverse = solve_triangular(lower, identity, lower=True)
        # Row i of the inverse says how much of the new column i the shift accounts for.
        unsettled = shift * jnp.max(jnp.linalg.norm(inverse, axis=1)) ** 2 > 8 * shift**0.5
        return _dot(_scaled(M, scale, 1), inverse.conj().T), rounds + 1, any_in_batch(unsettled)

    M = identity + _zeros(identity.shape, tall)
    start = M, jnp.array(0), any_in_batch(M[0, 0] != 0)
    return lax.while_loop(lambda state: state[2] & (state[1] < most), improve, start)[0]


def _unit_columns(matrix: Array) -> tuple[Array, Array]:
    lengths = jnp.linalg.norm(matrix, axis=0)
    return _scaled(matrix, ratio(1, lengths), 1), lengths


def _projected(x: Array, basis: Array, chosen: Bool[Array, " short"]) -> Array:
    """The columns of x, projected on the span of the chosen columns of `basis`."""
    order = jnp.argsort(~chosen)
    basis = jnp.where(chosen[None], basis, 0)[:, order]
    # Householder's QR keeps the digits of small rows if they come last.
    rows = jnp.argsort(-jnp.max(jnp.abs(basis), axis=1))
    # Q alone: JAX 0.10 cannot form R for a batch that is sharded over an Explicit axis.
    reflectors, scales = jnp.linalg.qr(basis[rows], mode="raw")
    Q = lax.linalg.householder_product(reflectors.T, scales)
    Q = jnp.where(chosen[order][None], Q, 0)[jnp.argsort(rows)]
    return _dot(Q, _dot(Q.conj().T, x))


def _scaled(matrix: Array, factors: Float[Array, " size"], axis: int) -> Array:
    """Each row (axis 0) or each column (axis 1) times its own real number."""
    return matrix * jnp.expand_dims(factors, 1 - axis).astype(matrix.dtype)
