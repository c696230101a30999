import jax
import numpy as np
import pytest
import scipy.sparse.linalg

import tajax
from tests.systems import assert_accurate, system


def test_iterates_are_those_of_lsqr():
    A, b = system(30, 20, rank=15)
    run = tajax.trace(A, b, steps=6, method=tajax.ConjugateTriangle(memory_bytes=0))
    expected = [scipy.sparse.linalg.lsqr(A, b, atol=0, btol=0, iter_lim=k)[0] for k in range(1, 7)]
    np.testing.assert_allclose(run.x, expected, atol=1e-11)


@pytest.mark.thorough
def test_more_pivot_memory_takes_fewer_steps_and_all_of_it_at_most_rank():
    A, b = system(120, 80, rank=70, condition=300, k=3)
    steps = []
    # The last budget holds the pivots of one column, so the three take turns.
    for pivots in (0, 40, 80):
        solution = tajax.solve(A, b, method=tajax.ConjugateTriangle(pivots * 80 * 8))
        assert_accurate(solution, A, b)
        steps.append(solution.steps.max())
    assert steps[0] > steps[1] > steps[2]
    assert steps[2] <= 70


@pytest.mark.thorough
def test_pivot_memory_keeps_to_its_budget_over_a_batch_of_matrices():
    budget, A, b = 2**22, np.zeros((4, 600, 600)), np.zeros((4, 600, 3))

    def scratch(memory_bytes):
        method = tajax.ConjugateTriangle(memory_bytes)
        solve = jax.vmap(lambda A, b: tajax.solve(A, b, method=method).x)
        return jax.jit(solve).lower(A, b).compile().memory_analysis().temp_size_in_bytes

    # Beside the pivots there is a copy of the 64 that are being read.
    assert budget / 2 < scratch(budget) - scratch(0) < 1.5 * budget
