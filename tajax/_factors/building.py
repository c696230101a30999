"""From A to its factor.

| data | G = TᴴT | where Cholesky's factor of G is not enough |
| --- | --- | --- |
| 32 bits, promoted | exact in 64 bits | the steps shed the null space, or `eigh` of G finds it |
| any other, dense | in its own precision | a QR of T, and the SVD of its R |
| any other, too tall to make dense | the same | `eigh` of G, checked on T; else a QR, or none |
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from tajax._blocks.control import any_in_batch, in_groups
from tajax._blocks.double import Packed, Precision, in_precision, may_double
from tajax._blocks.meshes import split_by_rows
from tajax._blocks.products import gram
from tajax._blocks.vectors import Block, Scalar, Scalars
from tajax._factors import cholesky
from tajax._factors.columns import Columns, column_lengths, measure_columns, norm_of
from tajax._factors.factor import Factor, Root, Square, Tall, kept, product
from tajax._factors.null_space import by_null_vectors, columns_at_once, unresolved
from tajax._factors.path import no_spectrum, path_root
from tajax._factors.qr import sparse_triangle_of, triangle_of, with_ridge_rows
from tajax._factors.revealing import by_singular_vectors
from tajax._operators.dense import DenseMap
from tajax._operators.linear_map import LinearMap
from tajax._operators.promoted import exact_gram, promoted
from tajax._operators.wrappers import Masked, adjoint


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
    unshifted: bool = False
    """Whether the root itself must be right, since it will be read without steps."""


def is_promoted(A: LinearMap, double: bool | None) -> bool:
    """Whether A is factored in 64 bits on any platform. That takes its entries."""
    return may_double(A.dtype, double) and (A.is_dense or A.entry_list() is not None)


class Gram(NamedTuple):
    """AᴴA, of which the Gram matrix of any `Masked` A is a part."""

    exact: Square | Packed
    rounded: Square
    """In the data's precision."""


def whole_gram(A: LinearMap, double: bool | None) -> Gram:
    """That of a dense A."""

    def form(precision: Precision, A: LinearMap) -> Gram:
        G = _gram(promoted(A, precision), Request(False, double, False), precision)
        return Gram(precision.pack(G), precision.demote(G))

    return in_precision(form, A.dtype, double, A)


def build_factor(
    A: LinearMap, ridges: Scalars | None, request: Request, whole: Gram | None = None
) -> tuple[Factor, Scalar]:
    """The factor of the weighted and scaled A with these ridges, and a lower bound on ‖A‖."""
    request = request._replace(double=request.double if is_promoted(A, request.double) else False)
    return in_precision(partial(_build, request), A.dtype, request.double, A, ridges, whole)


def _build(
    request: Request, precision: Precision, A: LinearMap, ridges: Scalars | None, whole: Gram | None
) -> tuple[Factor, Scalar]:
    A = promoted(A, precision)
    T = adjoint(A) if request.wide else A
    if request.dense and not (A.is_dense or precision.is_mixed):
        T = DenseMap(T.as_array())
        A = adjoint(T) if request.wide else T

    spectrum = None
    if request.many and request.dense and not precision.is_mixed:
        reduced = triangle_of(_entries(T, request))
        G = product(reduced.conj().T, reduced)
    elif whole is not None and isinstance(A, Masked):
        reduced = G = jnp.where(A.free & A.free.T, precision.unpack(whole.exact), 0)
    else:
        reduced = G = _gram(A, request, precision)
    norm = norm_of(G)

    if request.many and (request.dense or precision.is_mixed):
        root, spectrum = path_root(reduced, precision)
    else:
        # An invalid ridge fails its own columns, and needs no factor.
        ridge = (
            None if ridges is None else precision.promote(jnp.where(ridges[0] >= 0, ridges[0], 0))
        )
        lengths = column_lengths(G, ridge)
        lengths = jnp.where(A.free[0], lengths, 0) if isinstance(A, Masked) else lengths
        columns = measure_columns(lengths, ridge, norm, max(T.shape), precision)
        if precision.is_mixed:
            root = cholesky.in_mixed_precision(G, ridge, columns, precision, request.unshifted)
        else:
            reveal = partial(_reveal, T, G, ridge, columns, request, precision)
            root, reduced = cholesky.in_own_precision(
                T, G, ridge, columns, reveal, request.unshifted
            )
        spectrum = None if ridges is None else no_spectrum(root)
    spectrum, norm = precision.demote((spectrum, norm))
    root, packed = kept(root, precision), precision.pack(reduced)
    return Factor(root, packed, spectrum, request.double, request.dense), norm


def _gram(A: LinearMap, request: Request, precision: Precision) -> Square:
    T = adjoint(A) if request.wide else A
    if not A.is_dense:
        return _sparse_gram(T)
    return exact_gram(A, wide=request.wide) if precision.is_mixed else gram(_entries(T, request))


def _entries(T: LinearMap, request: Request) -> Tall:
    """Each use scales them anew, which XLA fuses with the copy that it makes anyway."""
    return split_by_rows(T.as_array()) if request.wide else T.as_array()


def _reveal(
    T: LinearMap,
    G: Square,
    ridge: Scalar | None,
    columns: Columns,
    request: Request,
    precision: Precision,
) -> tuple[Root, Square]:
    """The root and its `Factor.reduced`, where Cholesky's factor in the data's precision fails."""

    def from_triangle(R: Square) -> tuple[Root, Square]:
        return by_singular_vectors(with_ridge_rows(R, ridge), columns, precision)

    if request.dense:
        return from_triangle(triangle_of(_entries(T, request)))
    if not request.reveals:
        return unresolved(G, columns), G
    found, entries = by_null_vectors(T, G, ridge, columns), T.entry_list()
    if entries is None or jnp.finfo(T.dtype).bits == 64:
        return found
    # In 32 bits, steps on a T that has defeated its Gram matrix may get no digit.
    failed = any_in_batch(found[0].rank < 0)
    return lax.cond(failed, lambda: from_triangle(sparse_triangle_of(entries)), lambda: found)


def own_root(
    reduced: Square, ridge: Scalar | None, norm: Scalar, rows: int, precision: Precision
) -> tuple[Root, Square]:
    """The root for one ridge and its `Factor.reduced`, from a 64-bit G or else from R."""
    G = reduced if precision.is_mixed else product(reduced.conj().T, reduced)
    columns = measure_columns(column_lengths(G, ridge), ridge, norm, rows, precision)
    if precision.is_mixed:
        return cholesky.in_mixed_precision(G, ridge, columns, precision), G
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
