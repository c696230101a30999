import numpy as np

import tajax
from tests.systems import system


def test_an_unsolvable_system_has_a_vast_radius_along_its_residual():
    A, b = system(60, 20, rank=12, k=3)
    certificate = tajax.solve(A, b).certificate
    residual = b - A @ np.linalg.pinv(A) @ b
    np.testing.assert_allclose(
        certificate.direction, residual / np.linalg.norm(residual, axis=0), atol=1e-13
    )
    assert np.all(certificate.radius > 1e13)
    assert np.all(certificate.verify(A, b))
    assert not np.any(certificate.verify(A, b - 1.001 * residual))
    assert not np.any(certificate.verify(A + 1e-6, b))


def test_a_solvable_system_has_a_radius_below_the_norm_of_its_solution():
    A, b = system(60, 20, rank=12, solvable=True, k=3)
    for rtol in (0.3, 1e-3, 0):
        radius = tajax.solve(A, b, rtol=rtol).certificate.radius
        assert np.all(radius <= np.linalg.norm(np.linalg.pinv(A) @ b, axis=0))


def test_the_radius_is_finite_for_a_zero_matrix_and_zero_for_a_zero_residual():
    b = np.ones((60, 3)) * [1, 1e300, 0]
    certificate = tajax.solve(np.zeros((60, 20)), b).certificate
    assert np.all(np.isfinite(certificate.radius))
    np.testing.assert_array_equal(certificate.radius > 1e100, [True, True, False])
    assert not np.any(certificate.direction[:, 2])
