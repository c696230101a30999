"""Products with a `BCOO` or a `BCSR` inside a user's function, restated as a gather and a scatter.

Once `vmap` has mapped such a product over vectors that share the matrix, JAX cannot transpose it in
the stored values. A gradient through a solve needs just that. Gathers and scatters can do it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from tajax._inputs.sparse_formats import bcoo_coordinates

_PRODUCTS = (sparse.bcoo_dot_general_p, sparse.bcsr_dot_general_p)


def without_sparse_product(equation: JaxprEqn) -> JaxprEqn:
    """The same equation, or one with the same result in place of a sparse product."""
    if equation.primitive not in _PRODUCTS:
        return equation

    @jax.jit  # so that it is one equation too
    def product(*operands: Array) -> Array:
        buffers: Any = operands[:-1]
        shape = equation.params["lhs_spinfo"].shape
        if equation.primitive is sparse.bcsr_dot_general_p:
            A = sparse.BCSR(buffers, shape=shape).to_bcoo()
        else:
            A = sparse.BCOO(buffers, shape=shape)
        dimensions = equation.params["dimension_numbers"]
        return _dot_general(A, operands[-1], dimensions, equation.outvars[0].aval)

    (call,) = jax.make_jaxpr(product)(*(operand.aval for operand in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _dot_general(A: sparse.BCOO, x: Array, dimensions: Any, result: Any) -> Array:
    """`lax.dot_general(A, x, dimensions)`, with the shape and dtype of `result`."""
    (summed, x_summed), (batch, x_batch) = dimensions
    values, coordinates = bcoo_coordinates(A)
    total = jnp.zeros((1, *result.shape), result.dtype)
    if values.size == 0 or x.size == 0 or total.size == 0:
        return total[0]

    def places(*axes: int) -> tuple[Array, ...]:
        """The leading axis of length 1 keeps one index for each value, even with no other axis."""
        return jnp.zeros(len(values), np.int32), *(coordinates[axis] for axis in axes)

    paired = (*x_batch, *x_summed)
    x = jnp.moveaxis(x.astype(result.dtype), paired, range(len(paired)))
    gathered = x[None].at[places(*batch, *summed)].get(mode="fill", fill_value=0)
    terms = jnp.expand_dims(values.astype(result.dtype), range(1, gathered.ndim)) * gathered
    kept = (axis for axis in range(A.ndim) if axis not in (*batch, *summed))
    return total.at[places(*batch, *kept)].add(terms, mode="drop")[0]
