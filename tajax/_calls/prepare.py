"""The work on A that many solves can share."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.meshes import REPLICATED, spec_of
from tajax._blocks.vectors import working_dtype
from tajax._inputs.matrices import HoldsMap, read_map
from tajax._methods.conjugate import ConjugateTriangle
from tajax._methods.method import DEFAULT_MEMORY_BYTES, Method
from tajax._methods.rounded import RoundedIfItPays, RoundedTriangle
from tajax._objective.scaling import Known, scaled_problem
from tajax._objective.screening import rough_size
from tajax._operators.linear_map import UserMap
from tajax._operators.sparse import SparseMap

_FOR_DENSE = RoundedTriangle()
_FOR_SPARSE = RoundedIfItPays(DEFAULT_MEMORY_BYTES)
_FOR_OTHERS = ConjugateTriangle(lazy=True)

# A prepared matrix is rounded if that would pay for this many right-hand sides, with gradients.
_EXPECTED_COLUMNS = 16


class Prepared(HoldsMap):
    """A matrix with its layout, norm and factor. It is a pytree; `prepare` makes one.

    Example:
        >>> import tajax
        >>> prepared = tajax.prepare([[1.0, 2.0], [2.0, 4.0]])
        >>> print(prepared.rank, f"{prepared.condition:.0f}")
        1 1
    """

    known: Known
    method: Method = eqx.field(static=True)

    @property
    def rank(self) -> Int[Array, ""]:
        """How many directions of A a solve keeps, or −1 without a factor or a finite A."""
        factor, size = self.known.factor, self.known.size
        if factor is None:
            return jnp.full_like(size, -1 if min(self.map.shape) else 0, jnp.int32)
        return jnp.where(jnp.isfinite(size), factor.root.rank, -1)

    @property
    def condition(self) -> Float[Array, ""]:
        """As for a `Solution`. Without a factor it is 1, the only bound known before a solve."""
        factor = self.known.factor
        if factor is None:
            return jnp.ones_like(self.known.size)
        return lax.stop_gradient(jnp.where(factor.root.rank < 0, 1, factor.root.condition))


@as_one_operation
def prepare(A: Any, *, method: Method | None = None) -> Prepared:
    """Do the one-time work on A, so that a loop with a fixed A pays for it once.

    That is the sparse layout, the estimate of the norm and the factor, which a sparse A gets
    if its short side is small and steps would be slow or inaccurate. Pass the result
    wherever A would go, through `jit` too. Gradients reach b, and they reach A if `prepare`
    is called inside the differentiated function. Prepare again whenever A changes.

    The factor belongs to A alone. A solve with `weights`, `ridge`, `radius` or `bounds`, or with a
    b of a wider dtype, builds its own.

    Args:
        A: anything that `solve` accepts.
        method: the method to prepare for, which then is the default for these solves.

    Example:
        >>> import tajax
        >>> A = tajax.prepare([[2.0, 0.0], [0.0, 4.0]])
        >>> for b in ([2.0, 4.0], [4.0, 2.0]):
        ...     print(tajax.solve(A, b).x.round(3))
        [1. 1.]
        [2.  0.5]
    """
    A = read_map(A)
    prepared = _prepare(A, choose_method(method, A))
    factor = prepared.known.factor
    if factor is None or isinstance(factor.root.rank, jax.core.Tracer) or factor.root.rank >= 0:
        return prepared
    # A factor that no solve will use need not be stored, compiled for, or tried again.
    assert isinstance(prepared.method, RoundedTriangle)
    return Prepared(prepared.map, prepared.known._replace(factor=None), prepared.method.steps)


def _prepared_specs(A: UserMap, method: Method) -> Prepared:
    """All is replicated but A."""
    known = jax.eval_shape(lambda A: _prepare.__wrapped__(A, method), _unsharded(A)).known  # type: ignore[attr-defined]
    return Prepared(jax.tree.map(spec_of, A), jax.tree.map(lambda _: REPLICATED, known), method)


def _unsharded(A: UserMap) -> UserMap:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), A)


@entry_point(_prepared_specs)
def _prepare(A: UserMap, method: Method) -> Prepared:
    A = A.astype(working_dtype(A.dtype))
    size = rough_size(A, lax.stop_gradient(A).arranged(), None)
    problem = scaled_problem(A, jnp.zeros((0, A.shape[0]), A.dtype), known=Known(size, size, None))
    system = replace(problem.system, rough=A.is_dense, prepared=True, columns=_EXPECTED_COLUMNS)
    system = method.setup(system, None)
    return Prepared(
        A, Known(size, system.norm / problem.sqrt_scale / problem.sqrt_scale, system.factor), method
    )


def choose_method(method: Method | None, A: UserMap) -> Method:
    """The user's method, or the default for this kind of A."""
    if method is None:
        return (
            _FOR_DENSE if A.is_dense else _FOR_SPARSE if isinstance(A, SparseMap) else _FOR_OTHERS
        )
    if not isinstance(method, Method):
        raise TypeError(
            f"method is {method!r}. Pass None, tajax.Triangle(), tajax.ConjugateTriangle() or "
            "tajax.RoundedTriangle(), with the parentheses."
        )
    return method


def read_matrix(
    A: Any, method: Method | None, *, preconditioned: bool = False
) -> tuple[UserMap, Known | None, Method]:
    """A's map, what `prepare` found out about it, and the method to use."""
    if not isinstance(A, Prepared):
        A = read_map(A)
        return A, None, _for_preconditioner(method) if preconditioned else choose_method(method, A)
    if not preconditioned:
        return A.map, A.known, choose_method(A.method if method is None else method, A.map)
    if method is None and type(A.method) is ConjugateTriangle:
        method = A.method
    return A.map, A.known._replace(factor=None), _for_preconditioner(method)


def _for_preconditioner(method: Method | None) -> Method:
    if method is None:
        return _FOR_OTHERS
    if not isinstance(method, ConjugateTriangle):
        raise ValueError(
            f"method is {method!r}, which takes no preconditioner. Pass method=None or "
            "tajax.ConjugateTriangle(), or leave the preconditioner out."
        )
    return method


def still_known(known: Known | None, before: UserMap, after: UserMap) -> Known | None:
    """What was known of A, unless b has changed its dtype or its shape."""
    return known if (before.dtype, before.shape) == (after.dtype, after.shape) else None
