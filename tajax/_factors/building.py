"""From A to its factor.

| data | G = TᴴT | where Cholesky's factor of G is not enough |
| --- | --- | --- |
| 32 bits, widened | exact in 64 bits | the steps shed the null space, or `eigh` of G finds it |
| any other, dense | in its own precision | a QR of T, and the SVD of its R |
| any other, too tall to make dense | the same | `eigh` of G, checked on T; else a QR, or none |
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from tajax._blocks.control import any_in_batch, in_groups
from tajax._blocks.double import Precision, in_precision, may_double
from tajax._blocks.meshes import split_by_rows
from tajax._blocks.products import gram
from tajax._blocks.vectors import Block, Scalar, Scalars
from tajax._factors import cholesky
from tajax._factors.columns import measure_columns, norm_of
from tajax._factors.factor import Factor, Root, Square, Tall, kept, product
from tajax._factors.null_space import by_null_vectors, columns_at_once, unresolved
from tajax._factors.path import no_spectrum, path_root
from tajax._factors.qr import sparse_triangle_of, triangle_of, with_ridge_rows
from tajax._factors.revealing import by_singular_vectors
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import LinearMap
from tajax._operators.widened import exact_gram, widened
from tajax._operators.wrappers import adjoint


class Request(NamedTuple):
    """What is static about a factor."""

    wide: bool
    double: bool | None
    many: bool
    """Whether it must serve many ridges."""
    dense: bool = True
    """Whether A may be made dense."""
    reveals: bool = True
    """Whether an A that may not is worth more than Cholesky's factor."""


def is_widened(A: LinearMap, double: bool | None) -> bool:
    """Whether A is factored in 64 bits on any platform. That takes its entries."""
    return may_double(A.dtype, double) and (A.is_dense or A.entry_list() is not None)


def build_factor(A: LinearMap, ridges: Scalars | None, request: Request) -> tuple[Factor, Scalar]:
    """The factor of the weighted and scaled A with these ridges, and a lower bound on ‖A‖."""
    double = request.double if is_widened(A, request.double) else False

    def build(precision: Precision, A: LinearMap, ridges: Scalars | None) -> tuple[Factor, Scalar]:
        # An invalid ridge fails its own columns, and needs no factor.
        ridge = None if ridges is None else precision.widen(jnp.where(ridges[0] >= 0, ridges[0], 0))
        way = _widened if precision.is_double else _dense if request.dense else _never_dense
        reduced, norm, root = way(widened(A, precision), ridge, request, precision)
        spectrum = None
        if root is None:
            root, spectrum = path_root(reduced, precision)
        elif ridges is not None:
            spectrum = no_spectrum(root)
        spectrum, norm = precision.narrow((spectrum, norm))
        return Factor(kept(root, precision), precision.pack(reduced), spectrum, double), norm

    return in_precision(build, A.dtype, double, A, ridges)


# The small matrix, ‖T‖, and the root unless there are many ridges.
_Built = tuple[Square, Scalar, Root | None]


def _widened(A: LinearMap, ridge: Scalar | None, request: Request, precision: Precision) -> _Built:
    T = adjoint(A) if request.wide else A
    G = exact_gram(A, wide=request.wide) if A.is_dense else _sparse_gram(T)
    norm = norm_of(G)
    return G, norm, None if request.many else own_root(G, ridge, norm, T.shape[0], precision)[0]


def _dense(A: LinearMap, ridge: Scalar | None, request: Request, precision: Precision) -> _Built:
    T = adjoint(A) if request.wide else A
    T = T if A.is_dense else DenseMap(T.as_array())

    def entries() -> Tall:
        """Each use scales them anew, which XLA fuses with the copy that it makes anyway."""
        return split_by_rows(T.as_array()) if request.wide else T.as_array()

    if request.many:
        R = triangle_of(entries())
        return R, norm_of(product(R.conj().T, R)), None
    G = gram(entries())
    norm = norm_of(G)
    columns = measure_columns(jnp.diagonal(G).real, ridge, norm, T.shape[0], precision)

    def reveal() -> tuple[Root, Square]:
        R = with_ridge_rows(triangle_of(entries()), ridge)
        return by_singular_vectors(R, columns, precision)

    root, Z = cholesky.in_own_precision(T, G, ridge, columns, reveal)
    return Z, norm, root


def _never_dense(
    A: LinearMap, ridge: Scalar | None, request: Request, precision: Precision
) -> _Built:
    T = adjoint(A) if request.wide else A
    G = _sparse_gram(T)
    norm = norm_of(G)
    columns = measure_columns(jnp.diagonal(G).real, ridge, norm, T.shape[0], precision)
    if request.many:
        return G, norm, unresolved(G, columns)

    def reveal() -> tuple[Root, Square]:
        if not request.reveals:
            return unresolved(G, columns), G
        found, entries = by_null_vectors(T, G, ridge, columns), T.entry_list()
        if entries is None or jnp.finfo(T.dtype).bits == 64:
            return found

        def by_qr() -> tuple[Root, Square]:
            """In 32 bits, steps on a T that has defeated its Gram matrix may get no digit."""
            R = with_ridge_rows(sparse_triangle_of(entries), ridge)
            return by_singular_vectors(R, columns, precision)

        return lax.cond(any_in_batch(found[0].rank < 0), by_qr, lambda: found)

    root, Z = cholesky.in_own_precision(T, G, ridge, columns, reveal)
    return Z, norm, root


def own_root(
    reduced: Square, ridge: Scalar | None, norm: Scalar, rows: int, precision: Precision
) -> tuple[Root, Square]:
    """The root for one ridge and its `Factor.reduced`, from a 64-bit G or else from R."""
    G = reduced if precision.is_double else product(reduced.conj().T, reduced)
    columns = measure_columns(jnp.diagonal(G).real, ridge, norm, rows, precision)
    if precision.is_double:
        return cholesky.in_double(G, ridge, columns, precision), G
    return by_singular_vectors(with_ridge_rows(reduced, ridge), columns, precision)


def gram_cost(T: LinearMap) -> int:
    """The time to form TᴴT, in dense multiply-adds: by pairs of entries, or else by products."""
    entries, by_products = T.entry_list(), 2 * T.shape[1] * T.cost
    return by_products if entries is None else min(entries.gram_cost, by_products)


def _sparse_gram(T: LinearMap) -> Square:
    entries, index = T.entry_list(), jnp.arange(T.shape[1], dtype=jnp.int32)
    if entries is not None and entries.gram_cost == gram_cost(T):
        return entries.gram()

    def columns(chosen: Array) -> Block:
        return T.rmatvec(T.matvec((chosen[:, None] == index[None]).astype(T.dtype)))

    return in_groups(columns, columns_at_once(T), index).T


def placeholder(A: LinearMap, ridges: Scalars | None, request: Request) -> Factor:
    """What stands in for a factor that is not built. Its rank is −1."""
    shapes = jax.eval_shape(lambda A, ridges: build_factor(A, ridges, request)[0], A, ridges)
    zeros = jax.tree.map(jnp.zeros_like, shapes)
    return replace(zeros, root=zeros.root._replace(rank=zeros.root.rank - 1))
