import numpy as np
import pytest

import tajax
from tests.systems import assert_accurate, system


def algorithm_2(A, b, radius, pivot, steps):
    """The paper's pseudocode, with r restored in the pivot."""
    x, iterate = np.zeros(A.shape[1], A.dtype), np.zeros_like(b)
    for step in range(steps):
        c = A.conj().T @ (b - iterate)
        c_norm, along = np.linalg.norm(c), np.vdot(b - iterate, b).real
        strict = pivot == "strict" or (pivot == "alternating" and step % 2 == 0)
        needed = along if strict else (np.linalg.norm(b) ** 2 - np.linalg.norm(iterate) ** 2) / 2
        if radius * c_norm >= needed:
            v = radius * A @ c / c_norm
            alpha = min(
                1, np.vdot(b - iterate, v - iterate).real / np.linalg.norm(v - iterate) ** 2
            )
            iterate = (1 - alpha) * iterate + alpha * v
            x = (1 - alpha) * x + alpha * radius * c / c_norm
        else:
            radius = max(along / c_norm, 2 * radius)
        yield x, radius


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("pivot", "dtype"), [("plain", float), ("strict", float), ("alternating", complex)]
)
def test_iterates_and_radii_are_those_of_the_papers_algorithm_2(pivot, dtype):
    for solvable in (True, False):
        A, b = system(9, 6, rank=5, dtype=dtype, solvable=solvable)
        A, b = 37 * A, 5 * b
        run = tajax.trace(A, b, steps=30, method=tajax.Triangle(pivot, initial_radius=0.01))
        iterates, radii = zip(*algorithm_2(A, b, 0.01, pivot, 30), strict=True)
        assert len(set(radii)) > 1
        np.testing.assert_allclose(run.x, iterates, atol=1e-9)
        np.testing.assert_allclose(run.radius, radii, rtol=1e-9)


def test_the_papers_method_reaches_full_accuracy_and_stops_at_atol():
    for solvable in (False, True):
        A, b = system(9, 6, rank=4, condition=3, solvable=solvable)
        tight = tajax.solve(A, b, method=tajax.Triangle())
        assert_accurate(tight, A, b)
    loose = tajax.solve(A, b, method=tajax.Triangle(), atol=1e-3)
    assert 1e-5 < np.linalg.norm(b - A @ loose.x) <= 1e-3
    assert loose.steps < tight.steps


def test_a_small_matrix_is_not_mistaken_for_a_small_direction():
    A, b = system(9, 6, rank=4, condition=3, solvable=True)
    solution = tajax.solve(1e-9 * A, b, method=tajax.Triangle(), atol=1e-3)
    assert np.linalg.norm(b - 1e-9 * A @ solution.x) <= 1e-3
