"""The work on A that many solves can share."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from tajax._blocks.meshes import REPLICATED, on_auto_axes
from tajax._blocks.vectors import working_dtype
from tajax._inputs.matrices import HoldsMap, read_map
from tajax._methods.method import Method
from tajax._methods.pseudoinverse import choose_method
from tajax._objective.scaling import Known, scaled_problem
from tajax._operators.linear_map import UserMap


class Prepared(HoldsMap):
    """A matrix with its layout, norm and rounding. It is a pytree; `prepare` makes one.

    Example:
        >>> import tajax
        >>> isinstance(tajax.prepare([[1.0, 2.0]]), tajax.Prepared)
        True
    """

    known: Known
    method: Method = eqx.field(static=True)


def prepare(A: Any, *, method: Method | None = None) -> Prepared:
    """Do the one-time work on A, so that a loop with a fixed A pays for it once.

    That is the sparse layout, the estimate of the norm and, for a dense A, the factor. Pass the
    result wherever A would go, through `jit` too. Gradients reach b, and they reach A if `prepare`
    is called inside the differentiated function. Prepare again whenever A changes.

    The factor belongs to A alone. A solve with `weights`, `ridge` or `radius`, or with a b of a
    wider dtype, builds its own.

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
    return _prepare(A, choose_method(method, A))


@eqx.filter_jit
def _prepare(A: UserMap, method: Method) -> Prepared:
    A = A.astype(working_dtype(A.dtype))
    return Prepared(A, _study(A, method), method)


@on_auto_axes(lambda *_: REPLICATED)
def _study(A: UserMap, method: Method) -> Known:
    norm = lax.stop_gradient(A).arranged().estimate_norm()
    no_columns = jnp.zeros((0, A.shape[0]), A.dtype)
    system = scaled_problem(A, no_columns, known=Known(norm, None))[0].system()
    return Known(norm, method.prepare(system) if system.short else None)


def read_matrix(A: Any, method: Method | None) -> tuple[UserMap, Known | None, Method]:
    """A's map, what `prepare` found out about it, and the method to use."""
    if isinstance(A, Prepared):
        return A.map, A.known, choose_method(A.method if method is None else method, A.map)
    A = read_map(A)
    return A, None, choose_method(method, A)


def still_known(known: Known | None, before: UserMap, after: UserMap) -> Known | None:
    """What was known of A, unless b has changed its dtype or its shape."""
    return known if (before.dtype, before.shape) == (after.dtype, after.shape) else None
