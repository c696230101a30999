"""The accuracy rule, with no setting from the user."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg

import tajax
from tests.systems import (
    assert_accurate,
    double,
    eps,
    gaussian,
    reference,
    relative_error,
    with_spectrum,
)

SPECTRA = {
    "geometric": lambda condition, rank: np.geomspace(1, 1 / condition, rank),
    "linear": lambda condition, rank: np.linspace(1, 1 / condition, rank),
    "two clusters": lambda condition, rank: np.where(np.arange(rank) < rank / 2, 1, 1 / condition),
}


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("m", "n", "dtype", "method"),
    [
        (60, 20, np.float32, None),
        (60, 20, np.float64, None),
        (20, 60, np.float32, None),
        (20, 60, np.complex128, None),
        (30, 30, np.complex64, None),
        (200, 200, np.float64, None),
        (60, 20, np.complex64, tajax.ConjugateTriangle()),
        (20, 60, np.float64, tajax.ConjugateTriangle()),
    ],
)
def test_prescribed_spectra_meet_the_accuracy_rule(m, n, dtype, method):
    rng, short = np.random.default_rng(0), min(m, n)
    conditions = [1, 30, 1e3] if eps(dtype) > 1e-10 else [1, 1e4, 1e6, 1e8]
    if method is None:
        conditions.append(0.01 / eps(dtype))
    for condition in conditions:
        for rank in (short, short - 1, short // 2, 1):
            for spectrum in SPECTRA.values():
                A = with_spectrum(rng, m, n, spectrum(condition, rank), dtype)
                solvable, noise = double(A) @ gaussian(rng, n), gaussian(rng, m)
                b = np.stack([solvable, solvable + 1e-3 * noise, noise], axis=1).astype(dtype)
                solution = tajax.solve(A, b, method=method)
                assert_accurate(solution, A, b, rank)
                assert solution.status[0] == tajax.Status.SOLVED


# Ranks as published with the collection.
RANKS = {
    "illc1033": 320, "well1033": 320, "well1850": 712, "ash219": 85, "abb313": 128, "lp_afiro": 27,
    "lp_e226": 223, "lpi_itest6": 11, "Maragal_1": 10, "Maragal_3": 613, "n3c4-b4": 5, "karate": 24,
    "GD06_theory": 20, "west0067": 67, "pores_1": 30, "jpwh_991": 991, "bcsstk01": 48,
    "494_bus": 494, "young1c": 841, "w156": 156,
}  # fmt: skip


def read_system(data, name):
    A = 1.0 * scipy.io.mmread(data / "matrices" / f"{name}.mtx.gz", spmatrix=False).tocsr()
    path = data / "matrices" / f"{name}_b.mtx.gz"
    if not path.exists():
        return A, gaussian(np.random.default_rng(0), A.shape[0], A.dtype)
    return A, 1.0 * scipy.sparse.coo_array(scipy.io.mmread(path, spmatrix=False)).toarray().ravel()


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("name", RANKS)
def test_public_matrices_meet_the_accuracy_rule_sparse_and_dense(data, name):
    A, b = read_system(data, name)
    dense = A.toarray()
    expected, allowed = reference(dense, b, RANKS[name])
    assert relative_error(tajax.solve(A, b).x, expected) < allowed
    assert relative_error(tajax.solve(dense, b).x, expected) < allowed


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "condition"), [("lp_ken_11", 397), ("Franz6_id1959_aug", 1.03)])
def test_public_matrices_too_large_for_an_svd_meet_the_accuracy_rule(data, name, condition):
    A, b = read_system(data, name)
    expected, _, _, residual = scipy.sparse.linalg.lsqr(A, b, atol=0, btol=0, conlim=0)[:4]
    norm = scipy.sparse.linalg.norm(A, 2)
    misfit = residual / (norm * np.linalg.norm(expected))
    allowed = 100 * eps(float) * (condition + condition**2 * misfit)
    assert relative_error(tajax.solve(A, b).x, expected) < allowed


def certified_fit(data, name):
    fit = json.loads((data / "strd.json").read_text())[name]
    x = np.array(fit["x"], float).reshape(len(fit["y"]), -1)
    if fit["model"] == "poly":
        A = np.vander(x[:, 0], fit["degree"] + 1, increasing=True)
    else:
        A = np.c_[np.ones(len(x)), x] if fit["model"] == "linear" else x
    return A, np.array(fit["y"], float), np.array(fit["certified"], float)


def correct_digits(x, certified):
    return -np.log10(max(np.max(np.abs(np.asarray(x) / certified - 1)), 1e-15))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["Norris", "Pontius", "NoInt1", "Longley", "Wampler1", "Wampler3", "Wampler5", "Filip"]
)
def test_certified_fits_lose_at_most_two_digits_to_numpy(data, name):
    A, b, certified = certified_fit(data, name)
    numpy_digits = correct_digits(np.linalg.lstsq(A, b)[0], certified)
    assert correct_digits(tajax.solve(A, b).x, certified) >= numpy_digits - 2


def test_filip_with_its_columns_as_they_come_has_six_digits(data):
    A, b, certified = certified_fit(data, "Filip")
    assert correct_digits(tajax.solve(A, b).x, certified) >= 6


@pytest.mark.thorough
def test_a_float32_line_through_ten_thousand_points_keeps_slope_and_intercept():
    t = np.arange(10_000, dtype=np.float32)
    A = np.stack([t, np.ones_like(t)], axis=1)
    noise = gaussian(np.random.default_rng(0), len(t), np.float32)
    b = np.stack([2 * t + 3, 0.5 * t - 7 + noise], axis=1)
    expected = np.linalg.lstsq(double(A), double(b))[0]
    np.testing.assert_allclose(tajax.solve(A, b).x, expected, rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [None, tajax.ConjugateTriangle()])
def test_a_million_float32_rows_meet_the_accuracy_rule(method):
    t = np.linspace(0, 1, 1_000_003)  # a prime, which no run length divides
    A = np.stack([np.ones_like(t), t, np.sin(9 * t)], axis=1).astype(np.float32)
    b = (3 + 2 * t + np.where(t < 0.3, 0.1, -0.7)).astype(np.float32)
    assert_accurate(tajax.solve(A, b, method=method), A, b, rank=3)
