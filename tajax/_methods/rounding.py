"""The change of variables that makes the ellipsoid {Ax : ‖x‖ ≤ r} nearly a ball.

Let G be the Gram matrix of A's short side, and S = (G + shift I)⁻¹, by Cholesky. If A has clearly
full rank, the shift is 0 and S is the preconditioner. Otherwise S would multiply rounding noise in
the null space by 1 / shift, so the preconditioner is the filter AᴴA S²(I − shift S)ᵖ, which is near
G⁺ on singular values above √shift, and whose last product with Aᴴ leaves nothing in the null space.
S² multiplies noise there by eps^-1.5, that product takes back eps, and each factor (I − shift S)
takes back eps^0.25. So p is 2, and 3 for a wide A, where whatever is left ends up in x.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact

from tajax._batch import any_in_batch
from tajax._methods.system import System
from tajax._operators.base import LinearMap
from tajax._operators.dense import DenseMap
from tajax._operators.wrappers import adjoint
from tajax._vectors import Block, Scalar, entrywise, epsilon, inner, normalise, probe, times

# The shift is eps to this power, times ‖A‖². A smaller one lets the rounding in G through the
# filter; a larger one takes more steps.
_SHIFT_POWER = 0.75

# Shifts to try, as multiples of that one. The last is for a G with unusually large rounding.
_SHIFTS = (0.0, 1.0, 64.0)

# Inverse power steps toward the smallest singular vector, in the test for full rank.
_RANK_STEPS = 3

# Full rank needs σ / ‖A‖, and σ² with the columns scaled to length 1, above this many eps.
_RANK_MARGIN = 4

# G, its Cholesky factor, the factor's inverse, and the last attempt's.
ARRAYS_TO_BUILD = 4


class Rounding(eqx.Module):
    """S = inverse_factorᴴ inverse_factor. Two products apply it faster than triangular solves."""

    inverse_factor: Inexact[Array, "short short"]
    shift: Scalar
    """Negative where no factor was built, and S is the identity."""

    @classmethod
    def identity(cls, system: System) -> "Rounding":
        """The rounding that changes nothing."""
        return cls(jnp.eye(system.short, dtype=system.A.dtype), jnp.full_like(system.norm, -1))

    @property
    def full_rank(self) -> Bool[Array, ""]:
        """Whether A is known to have the rank of its short side."""
        return self.shift == 0

    def precondition(self, A: LinearMap, wide: bool, residual: Block, direction: Block) -> Block:
        """Nearly A⁺ `residual`, in the range of Aᴴ, given `direction` = Aᴴ `residual`."""
        shifted = self.shift > 0

        def filtered(plain: Block) -> Block:
            if wide:
                # The noise goes last, or the product with Aᴴ would leave its rounding in x.
                result = self._repeat(A.matvec(direction), (False, False, True, True, True))
            else:
                # The noise in c goes first, or S would spread its rounding over the range.
                result = self._repeat(direction - times(self.shift, plain), (True, False, False))
                result = A.rmatvec(A.matvec(result))
            return jnp.where(shifted, result, plain)

        plain = self._apply(residual if wide else direction)
        result = lax.cond(any_in_batch(shifted), filtered, lambda plain: plain, plain)
        return A.rmatvec(result) if wide else result

    def _apply(self, v: Block) -> Block:
        factor = DenseMap(self.inverse_factor)
        return factor.rmatvec(factor.matvec(v))

    def _repeat(self, v: Block, damps: tuple[bool, ...]) -> Block:
        """Apply I − shift S for each True and S for each False, in one compiled loop."""

        def apply(v: Block, damp: Array) -> tuple[Block, None]:
            image = self._apply(v)
            return jnp.where(damp, v - times(self.shift, image), image), None

        return lax.scan(apply, v, jnp.array(damps))[0]


class _Attempts(NamedTuple):
    rounding: Rounding
    made: Array


def build_rounding(system: System) -> Rounding:
    """Factor the Gram matrix with the least shift that can be trusted."""
    tall = adjoint(system.A) if system.wide else system.A
    gram = tall.gram()
    identity = Rounding.identity(system)
    shifts = jnp.array(_SHIFTS, system.norm.dtype) * epsilon(gram.dtype) ** _SHIFT_POWER

    def unbuilt(attempts: _Attempts) -> Array:
        wanted = (attempts.rounding.shift < 0) & jnp.isfinite(system.norm) & (system.norm > 0)
        return any_in_batch(wanted) & (attempts.made < len(_SHIFTS))

    def attempt(attempts: _Attempts) -> _Attempts:
        shift = shifts[attempts.made] * system.norm**2
        shifted = gram + times(shift, jnp.eye(len(gram), dtype=gram.dtype))
        factor = lax.linalg.cholesky(shifted, symmetrize_input=False)
        definite = jnp.isfinite(factor[-1, -1]) & (attempts.rounding.shift < 0)

        def invert(old: Rounding) -> Rounding:
            eye = jnp.eye(len(gram), dtype=gram.dtype)
            new = Rounding(
                lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True), shift
            )
            good = definite & ((shift > 0) | _has_full_rank(tall, system.norm, gram, new))
            return Rounding(
                jnp.where(good, new.inverse_factor, old.inverse_factor),
                jnp.where(good, shift, old.shift),
            )

        rounding = lax.cond(any_in_batch(definite), invert, lambda old: old, attempts.rounding)
        return _Attempts(rounding, attempts.made + 1)

    return lax.while_loop(unbuilt, attempt, _Attempts(identity, jnp.zeros((), jnp.int32))).rounding


def _has_full_rank(A: LinearMap, norm: Scalar, gram: Array, unshifted: Rounding) -> Array:
    """Whether the smallest eigenvalue of the factored G belongs to A, and not to rounding.

    Cholesky can succeed on a singular G by luck. Its smallest eigenvector v is then a null vector
    of A, so that ‖Av‖² falls far short of vᴴGv. Columns are scaled to length 1 for this test,
    because Cholesky's errors do not depend on their scale.
    """
    squares = jnp.diagonal(gram).real

    def power_step(_: int, state: tuple[Block, Block]) -> tuple[Block, Block]:
        image = entrywise(jnp.sqrt(squares), normalise(entrywise(jnp.sqrt(squares), state[0]))[0])
        return unshifted._apply(image), image

    start = entrywise(lax.rsqrt(squares), probe(len(gram), gram.dtype))
    v, image = lax.fori_loop(0, _RANK_STEPS, power_step, (start, start))
    product = A.matvec(v)
    claimed, actual = inner(v, image)[0], inner(product, product)[0]
    margin = _RANK_MARGIN * epsilon(gram.dtype)
    agrees = (claimed <= 2 * actual) & (actual <= 2 * claimed)
    above_noise = claimed >= margin * inner(entrywise(squares, v), v)[0]
    # ‖inverse factor‖_F is at least 1 / σ.
    inverse_square = inner(unshifted.inverse_factor, unshifted.inverse_factor).sum()
    return agrees & above_noise & (inverse_square * (margin * norm) ** 2 <= 1)
