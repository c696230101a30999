"""The change of variables that makes the ellipsoid {Ax : ‖x‖ ≤ r} nearly a ball.

Let G be the Gram matrix of A's short side, and S = (G + shift I)⁻¹, by Cholesky. If A has clearly
full rank, the shift is 0 and S is the preconditioner. Otherwise S would multiply rounding noise in
the null space by 1 / shift. Then T = shift S is near 1 on the null space and near 0 on singular
values above √shift, and the preconditioner is the filter

    AᴴA S² (I − T)ᵖ (I + (p + 2) T),

which on those singular values is G⁺ up to terms in T². S² multiplies the noise by eps^-1.5, the
last product with Aᴴ takes back eps, and each factor I − T takes back eps^0.25. So p is 2, and 3 for
a wide A, where whatever is left ends up in x.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from tajax._blocks.control import any_in_batch
from tajax._blocks.products import contract
from tajax._blocks.vectors import Block, Scalar, entrywise, epsilon, inner, normalise, probe, times
from tajax._methods.system import System
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import LinearMap
from tajax._operators.wrappers import adjoint

# The shift is eps to this power, times ‖A‖². A smaller one lets the rounding in G through the
# filter; a larger one takes more steps.
_SHIFT_POWER = 0.75

# Shifts to try, as multiples of that one. The last two are for a G with unusually large rounding.
_SHIFTS = (0.0, 1.0, 8.0, 128.0)

# Inverse power steps toward the smallest singular vector, in the test for full rank.
_RANK_STEPS = 3

# Full rank needs σ / ‖A‖, and σ² with the columns scaled to length 1, above this many eps.
_RANK_MARGIN = 4

# G, the Cholesky factor, its inverse, and a copy of one of them or T.
ARRAYS_TO_BUILD = 4


class Rounding(eqx.Module):
    """The factor of one matrix, in a form that its steps can apply."""

    shift: Scalar
    """Negative where no factor was built, and S is the identity."""

    @property
    def full_rank(self) -> Bool[Array, ""]:
        """Whether A is known to have the rank of its short side."""
        return self.shift == 0

    def precondition(self, A: LinearMap, wide: bool, residual: Block, direction: Block) -> Block:
        """Nearly A⁺ `residual`, in the range of Aᴴ, given `direction` = Aᴴ `residual`."""
        shifted = self.shift > 0
        given = residual if wide else direction

        def filtered() -> Block:
            if wide:
                # The noise goes last, or the product with Aᴴ would leave its rounding in x.
                first = jnp.where(shifted, A.matvec(direction), given)
            else:
                # The noise in c goes first, or S would spread its rounding over the range.
                first = self._polynomial(given, power=2)
            once = self._inverse(first)
            twice = self._inverse(once)
            result = self._polynomial(twice, power=3) if wide else A.rmatvec(A.matvec(twice))
            return jnp.where(shifted, result, once)  # a batch may hold matrices of both kinds

        result = lax.cond(any_in_batch(shifted), filtered, lambda: self._inverse(given))
        return A.rmatvec(result) if wide else result

    def _polynomial(self, v: Block, power: int) -> Block:
        """(I − T)ᵖ (I + (p + 2) T) v."""
        for coefficient in (power + 2, *[-1] * power):
            v = v + coefficient * self._null_part_of(v)
        return v

    @abc.abstractmethod
    def _inverse(self, v: Block) -> Block:
        """S v."""

    def _null_part_of(self, v: Block) -> Block:
        """T v."""
        return times(self.shift, self._inverse(v))


class _Triangular(Rounding):
    """The Cholesky factor itself: the cheaper form to build, and the dearer to apply."""

    factor: Inexact[Array, "short short"]

    def _inverse(self, v: Block) -> Block:
        return _cholesky_solve(self.factor, v)


class _Inverted(Rounding):
    """The form for many columns or solves, which applies by products alone."""

    inverse_factor: Inexact[Array, "short short"]
    """M, with S = MᴴM."""
    null_part: Inexact[Array, "short short"]
    """Tᵀ. Its norm is at most 1, so unlike S it can be multiplied out with no loss."""

    def _inverse(self, v: Block) -> Block:
        factor = DenseMap(self.inverse_factor)
        return factor.rmatvec(factor.matvec(v))

    def _null_part_of(self, v: Block) -> Block:
        return contract(v, self.null_part)


def no_rounding(system: System) -> Rounding:
    """The rounding that changes nothing."""
    identity = jnp.eye(system.short, dtype=system.A.dtype)
    return _Inverted(jnp.full_like(system.norm, -1), identity, jnp.zeros_like(identity))


class _Attempt(NamedTuple):
    factor: Inexact[Array, "short short"]
    choice: Int[Array, ""]
    """Which shift gave this factor if it is good, and otherwise which to try next."""
    good: Bool[Array, ""]


def build_rounding(system: System, *, invert: bool = True) -> Rounding:
    """Factor the Gram matrix with the least shift that can be trusted."""
    tall = adjoint(system.A) if system.wide else system.A
    gram = tall.gram()
    unit = epsilon(gram.dtype) ** _SHIFT_POWER * system.norm**2
    shifts = jnp.array(_SHIFTS, unit.dtype) * unit

    def with_diagonal(value: Scalar) -> Array:
        return times(value, jnp.eye(len(gram), dtype=gram.dtype))

    def may_retry(last: _Attempt) -> Array:
        return ~last.good & (last.choice < len(_SHIFTS)) & jnp.isfinite(unit) & (unit > 0)

    def attempt(last: _Attempt) -> _Attempt:
        # In a batch, an item that has its factor makes the same one again.
        shifted = gram + with_diagonal(shifts.at[last.choice].get(mode="clip"))
        factor = lax.linalg.cholesky(shifted, symmetrize_input=False)
        trusted = (last.choice > 0) | _has_full_rank(tall, system.norm, gram, factor)
        good = last.good | (may_retry(last) & trusted & jnp.isfinite(factor[-1, -1]))
        return _Attempt(factor, last.choice + (~good).astype(jnp.int32), good)

    last = _Attempt(jnp.zeros_like(gram), jnp.zeros((), jnp.int32), jnp.array(False))
    last = lax.while_loop(lambda last: any_in_batch(may_retry(last)), attempt, last)
    identity = with_diagonal(jnp.ones_like(unit))
    factor = jnp.where(last.good, last.factor, identity)
    shift = jnp.where(last.good, shifts.at[last.choice].get(mode="clip"), -1)
    if not invert:
        return _Triangular(shift, factor)
    inverse = _forward_solve(factor, identity)
    null_part = lax.cond(
        any_in_batch(shift > 0),
        lambda: times(jnp.maximum(shift, 0), DenseMap(inverse.conj()).gram()),
        lambda: jnp.zeros_like(inverse),
    )
    return _Inverted(shift, inverse, null_part)


def _forward_solve(factor: Array, columns: Array, *, adjoint: bool = False) -> Array:
    return lax.linalg.triangular_solve(
        factor, columns, left_side=True, lower=True, transpose_a=adjoint, conjugate_a=adjoint
    )


def _cholesky_solve(factor: Array, v: Block) -> Block:
    return _forward_solve(factor, _forward_solve(factor, v.T), adjoint=True).T


def _has_full_rank(A: LinearMap, norm: Scalar, gram: Array, factor: Array) -> Array:
    """Whether the smallest eigenvalue of the factored G belongs to A, and not to rounding.

    Cholesky can succeed on a singular G by luck. Its smallest eigenvector v is then a null vector
    of A, so that ‖Av‖² falls far short of vᴴGv. Columns are scaled to length 1 for this test,
    because Cholesky's errors do not depend on their scale.
    """
    squares = jnp.diagonal(gram).real
    lengths = jnp.sqrt(squares)

    def power_step(_: int, state: tuple[Block, Block]) -> tuple[Block, Block]:
        image = entrywise(lengths, normalise(entrywise(lengths, state[0]))[0])
        return _cholesky_solve(factor, image), image

    start = entrywise(1 / lengths, probe(len(gram), gram.dtype))
    v, image = lax.fori_loop(0, _RANK_STEPS, power_step, (start, start))
    product = A.matvec(v)
    claimed, actual = inner(v, image)[0], inner(product, product)[0]
    smallest = claimed / inner(entrywise(squares, v), v)[0]
    margin = _RANK_MARGIN * epsilon(gram.dtype)
    agrees = (claimed <= 2 * actual) & (actual <= 2 * claimed)
    return agrees & (smallest >= margin) & (smallest * squares.min() >= (margin * norm) ** 2)
