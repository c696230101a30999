"""What a method is given, and what it gives back. All of it is scaled, and has no derivative."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from tajax._blocks.vectors import Block, Flags, Scalar, Scalars, epsilon
from tajax._factors.factor import Factor, damps
from tajax._operators.linear_map import LinearMap
from tajax._operators.wrappers import adjoint


class System(eqx.Module):
    """The weighted matrix, and what a method's `setup` has found out about it."""

    A: LinearMap
    norm: Scalar
    """A lower bound on ‖A‖."""
    factor: Factor | None = None
    preconditioner: LinearMap | None = None
    """The user's, near the inverse of TᴴT + ridge I. It acts on x, so with it T is A."""
    wide: bool = eqx.field(static=True, kw_only=True)
    """Whether b is on the short side, which is where a ridge and a factor act."""
    rough: bool = eqx.field(static=True, kw_only=True)
    """Whether `norm` is still no more than the largest entry."""
    prepared: bool = eqx.field(static=True, kw_only=True, default=False)
    """Whether the factor came from `prepare`, and so exists however large the batch."""
    columns: int = eqx.field(static=True, kw_only=True, default=1)
    """How many right-hand sides there are, outside any `vmap`."""
    many: bool = eqx.field(static=True, kw_only=True, default=False)
    """Whether the ridge may differ from one right-hand side or solve to the next."""
    wants_all_digits: bool = eqx.field(static=True, kw_only=True, default=False)
    """Whether no tolerance was given for an A so large that one could change its route."""
    unshifted: bool = eqx.field(static=True, kw_only=True, default=False)
    """Whether its factor will also be read without steps."""

    @property
    def short(self) -> int:
        """The length of the short side."""
        return min(self.A.shape)

    @property
    def T(self) -> LinearMap:
        """The tall one of A and Aᴴ."""
        return adjoint(self.A) if self.wide else self.A

    def adjoint(self) -> "System":
        """The system of Aᴴ, which has the same T."""
        return replace(self, A=adjoint(self.A), wide=not self.wide)

    def with_close_norm(self) -> "System":
        """The same system, with a norm that the stopping rules can use."""
        if not self.rough:
            return self
        return replace(self, norm=jnp.maximum(self.norm, self.A.estimate_norm()), rough=False)

    def known_lengths(self) -> Float[Array, " n"] | None:
        """Those of A's columns, if its entries give them."""
        is_listed = self.A.is_dense or self.A.entry_list() is not None
        return self.A.column_lengths() if is_listed else None

    def is_damped(self, ridge: Scalars | None) -> Flags:
        """Whether each ridge lifts every singular value above the cutoff."""
        if ridge is None:
            return jnp.zeros(1, bool)
        if self.preconditioner is not None:  # it may have brought any direction within reach
            return ridge > 0
        return damps(ridge, self.norm, epsilon(ridge.dtype))

    def has_full_rank(self, ridge: Scalars | None) -> Flags:
        """Whether T with each ridge is known to have independent columns."""
        return self.is_damped(ridge) | (self.factor is not None and self.factor.has_full_rank)


class Sides(NamedTuple):
    """Right-hand sides, and what else differs from one to the next. Each array has k rows."""

    b: Block
    """A solve of the augmented system has its own sides, and None here."""
    ridge: Scalars | None
    rtol: Scalars
    atol: Scalars
    start: Block | None = None
    """Where to begin. Where many x minimise, the answer is the one nearest to it."""
    x_unit: Scalars | None = None
    """What a length of 1 in x, or in b, is to the user. Only a forward solve has units."""
    b_unit: Scalars | None = None
    log: PyTree = None
    """What an observer carries from step to step."""
    unweighted_b: Block | None = None
    """b before the roots of the weights rounded it, if there are any."""
    wanted: Flags | None = None
    """For a solve whose v is not read: the rows that need it. The others must have sides of 0."""


class Outcome(NamedTuple):
    """What a solve found for each right-hand side."""

    x: Block
    code: Int[Array, " k"]
    steps: Int[Array, " k"]
    rank: Int[Array, " k"]
    condition: Scalars
    dual: Block
    """The other half of the `Augmented` solution: u for a tall A, and v for a wide one."""
    has_dual: Flags
    """Whether the dual has all its digits. If not, the derivative rule mends it."""
    null_part: Block
    """As in that solution. For a wide A it is minus the part of b that nothing fits."""
    log: PyTree = None


class Augmented(NamedTuple):
    """The solution of the augmented system, which holds both kinds of least-squares problem:

        u + T v = long,        λ v − Tᴴu = short − null_part.

    With short = 0, v fits T v to `long` and u is the residual. With long = 0, u is the shortest
    vector with −Tᴴu = short. v lies in the range of Tᴴ, and `null_part` in the null space of T.
    """

    u: Block
    v: Block
    null_part: Block
    code: Int[Array, " k"]
