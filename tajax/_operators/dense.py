"""A matrix stored as a 2-D array."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from tajax._blocks.products import contract, contract_constant, is_cut
from tajax._blocks.vectors import Scalars, safe_norm
from tajax._operators.linear_map import UserMap, without_garbage


class DenseMap(UserMap):
    """A dense matrix."""

    matrix: Inexact[Array, "m n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def cost(self) -> int:
        return self.matrix.size

    def matvec(self, x: Inexact[Array, "k n"]) -> Inexact[Array, "k m"]:
        return contract(x, self.matrix, axis=1)

    def rmatvec(self, y: Inexact[Array, "k m"]) -> Inexact[Array, "k n"]:
        return contract(y.conj(), self.matrix).conj()

    @property
    def is_dense(self) -> bool:
        return True

    def arranged(self) -> "ConstantMap":
        return ConstantMap(self.matrix)

    def entries(self) -> Inexact[Array, "m n"]:
        return self.matrix

    def astype(self, dtype: np.dtype) -> "DenseMap":
        return DenseMap(jnp.asarray(self.matrix).astype(dtype))

    def clear_rows(self, masked: Bool[Array, " m"]) -> "DenseMap":
        return DenseMap(without_garbage(self.matrix, masked[:, None]))

    def summand_size(self, y: Inexact[Array, "k m"]) -> Scalars:
        return safe_norm(contract(jnp.abs(y), jnp.abs(self.matrix)))


class ConstantMap(DenseMap):
    """A dense matrix whose products are never differentiated, and so can be faster."""

    def matvec(self, x: Inexact[Array, "k n"]) -> Inexact[Array, "k m"]:
        return self._contract(x, 1)

    def rmatvec(self, y: Inexact[Array, "k m"]) -> Inexact[Array, "k n"]:
        return self._contract(y.conj(), 0).conj()

    def _contract(self, vectors: Array, axis: int) -> Array:
        product = contract if is_cut(vectors, self.matrix, axis) else contract_constant
        return product(vectors, self.matrix, axis)
