"""What the function of an Operator may hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

import tajax


def diagonal(v):
    return BCOO((v, jnp.array([[0, 0], [1, 1]])), shape=(2, 2))


def test_the_gradient_reaches_the_values_of_a_bcoo():
    def total(v):
        A = diagonal(v)
        return tajax.solve(tajax.Operator(lambda x: A @ x, jnp.zeros(2)), jnp.ones(2)).x.sum()

    assert_allclose(jax.jit(jax.grad(total))(jnp.array([2.0, 4.0])), [-1 / 4, -1 / 16])


DENSE = np.array([[1.0, 0, 2], [0, 0, 3], [4, 5, 0]])
PRODUCTS = {
    "from the right": (BCOO.fromdense, lambda A, x: x @ A),
    "BCSR": (BCSR.fromdense, lambda A, x: A @ x),
    "padded, with a batch axis": (lambda A: BCOO.fromdense(A, n_batch=1), lambda A, x: A @ x),
    "a dense axis": (
        lambda A: BCOO.fromdense(A, n_dense=1),
        lambda A, x: jnp.outer(DENSE[0], x) @ A,
    ),
    "row by row": (
        lambda A: BCOO.fromdense(A, n_batch=1),
        sparse.sparsify(lambda A, x: jnp.einsum("ij,ij->i", A, jnp.outer(DENSE[0], x))),
    ),
    "in jit, scan and cond": (
        BCOO.fromdense,
        jax.jit(
            lambda A, x: lax.fori_loop(
                0, 2, lambda i, x: lax.cond(i > 0, lambda: A @ x, lambda: A.T @ x), x
            )
        ),
    ),
}


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("name", PRODUCTS)
def test_a_sparse_product_can_be_mapped_over_vectors_and_then_differentiated(name):
    store, product = PRODUCTS[name]
    A, vectors = store(jnp.asarray(DENSE)), jnp.asarray(DENSE[:2] + 1)

    def by_operator(A):
        return tajax.Operator(lambda x: product(A, x), jnp.zeros(3)).matvec

    def by_dense(A):
        return lambda x: product(A.todense(), x)

    def loss(values, multiply):
        buffers, structure = jax.tree.flatten(A)
        return jnp.sum(
            jax.vmap(multiply(structure.unflatten([values, *buffers[1:]])))(vectors) ** 2
        )

    run = jax.jit(jax.value_and_grad(loss), static_argnums=1)
    jax.tree.map(assert_allclose, run(A.data, by_operator), run(A.data, by_dense))


def test_a_function_that_uses_a_ref_is_an_error_that_names_it():
    def make(ref, wrap=lambda matvec: matvec):
        return tajax.Operator(wrap(lambda x: ref[...] * x), jnp.zeros(2))

    def with_its_own(_):
        return tajax.Operator(jax.jit(lambda x: jax.new_ref(x)[...]), jnp.zeros(2))

    for call in (make, jax.jit(make), lambda ref: make(ref, jax.jit), with_its_own):
        with pytest.raises(TypeError, match=r"matvec uses a jax\.Ref"):
            call(jax.new_ref(jnp.ones(2)))
