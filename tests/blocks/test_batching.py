import jax
import numpy as np
import pytest

import tajax
from tajax import Status
from tests.systems import gaussian, system


def batch():
    """Three matrices of different rank and scale, and four right-hand sides for each."""
    A = np.stack(
        [scale * system(9, 5, rank=rank)[0] for rank, scale in [(5, 1), (3, 1e9), (1, 1e-9)]]
    )
    b = gaussian(np.random.default_rng(0), (3, 4, 9))
    b[:, 0], b[:, 1] = 0, A.sum(axis=2)
    return A, b


def assert_all_right(x, A, b):
    expected = np.einsum("inm,ijm->ijn", np.linalg.pinv(A, rtol=1e-10), b)
    scale = np.abs(expected).max(axis=2, keepdims=True)
    assert np.all(np.abs(x - expected) <= 1e-12 * scale)


def solve(A, b):
    return tajax.solve(A, b).x


def test_vmap_over_b_inside_vmap_over_both():
    A, b = batch()
    assert_all_right(jax.vmap(jax.vmap(solve, (None, 0)))(A, b), A, b)


def test_vmap_over_matrices_inside_vmap_over_b():
    A, b = batch()
    x = jax.vmap(jax.vmap(solve, (0, None)), (None, 0), out_axes=1)(A, b[0])
    assert_all_right(x, A, np.broadcast_to(b[0], b.shape))


def test_vmap_over_blocks_of_right_hand_sides_twice():
    A, b = batch()
    blocks = b.reshape(3, 2, 2, 9).swapaxes(2, 3)
    x = jax.vmap(jax.vmap(lambda b: solve(A[1], b)))(blocks).swapaxes(2, 3).reshape(3, 4, 5)
    assert_all_right(x, np.broadcast_to(A[1], A.shape), b)


def test_a_gradient_under_vmap_over_b_never_copies_a():
    A, b = np.zeros((300, 100)), np.zeros((64, 300))
    method = tajax.RoundedTriangle(memory_bytes=2**20)
    gradient = jax.grad(lambda A: jax.vmap(lambda b: tajax.solve(A, b, method=method).x)(b).sum())
    scratch = jax.jit(gradient).lower(A).compile().memory_analysis().temp_size_in_bytes
    assert scratch < len(b) * A.nbytes / 2


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_failed_item_spoils_no_other_answer_or_gradient(bad):
    A, b = batch()
    A = np.concatenate([A, A[:1]])
    b = np.concatenate([b, b[:1]])[:, 2:].swapaxes(1, 2)
    A[3, 0, 0], b[1, 0, 1] = bad, bad
    gradient, solution = item_gradients(A, b)
    failed = np.array([[0, 0], [0, 1], [0, 0], [1, 1]], bool)
    np.testing.assert_array_equal(solution.status == Status.NONFINITE, failed)
    assert not np.any(solution.steps[failed])
    for result in (solution.x, gradient):
        np.testing.assert_array_equal(np.isnan(result).all(axis=1), failed)
    for item, column in np.argwhere(~failed):
        inverse = np.linalg.pinv(A[item], rtol=1e-10)
        np.testing.assert_allclose(solution.x[item, :, column], inverse @ b[item, :, column])
        np.testing.assert_allclose(gradient[item, :, column], inverse.sum(axis=0))


@jax.jit
@jax.vmap
def item_gradients(A, b):
    def total(b):
        solution = tajax.solve(A, b, on_failure="nan")
        return solution.x.sum(), solution

    return jax.grad(total, has_aux=True)(b)
