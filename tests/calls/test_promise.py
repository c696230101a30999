"""The one promise: a converged status is true of the x returned, and the certificate holds.

For a long sweep, set TAJAX_SWEEP to the number of examples, which also brings in every pairing of
shape, dtype, kind and method.
"""

import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import tajax
from tests.oracles import assert_status_is_true
from tests.systems import double, eps, gaussian, with_spectrum

SWEEP = int(os.environ.get("TAJAX_SWEEP", 0))
SHAPES = [(23, 9), (9, 23), (14, 14)]
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
KINDS = {
    "dense": lambda A: A,
    "sparse": lambda A: BCOO.fromdense(A, nse=A.size),
    "function": lambda A: tajax.Operator(lambda x: A @ x, jnp.zeros(A.shape[1], A.dtype)),
    "prepared": tajax.prepare,
}
METHODS = [None, tajax.ConjugateTriangle(0), tajax.RoundedTriangle(), tajax.Triangle("alternating")]

if SWEEP:
    CASES = [
        (SHAPES[index % 3], *case)
        for index, case in enumerate(itertools.product(DTYPES, KINDS, METHODS))
    ]
else:
    CASES = [
        (
            SHAPES[i % 3],
            DTYPES[i % 4],
            list(KINDS)[i // 2 % 4],
            METHODS[(i + i // 4) % len(METHODS)],
        )
        for i in range(len(METHODS) + 3)
    ]


def must_converge(A, kind, method):
    """A dense factor serves any A. Steps need a gap at the cutoff, and a κ that suits them."""
    is_default = method is None
    if isinstance(method, tajax.RoundedTriangle) or (is_default and kind in ("dense", "prepared")):
        return True
    values = np.linalg.svdvals(double(A))
    kept = values[values > eps(A.dtype) * values[0]]
    most = 3 if isinstance(method, tajax.Triangle) else 1e3 if is_default else 1e2
    return np.all(most * kept >= values[0])


@pytest.mark.thorough(after=3)
@pytest.mark.parametrize(("shape", "dtype", "kind", "method"), CASES)
def test_a_converged_status_is_true_and_the_certificate_holds(shape, dtype, kind, method):
    digits, reach = -np.log10(eps(dtype)), 16 if eps(dtype) > 1e-10 else 140

    @jax.jit
    def solve(A, b, x0, rtol, atol):
        options = {"x0": x0, "rtol": rtol, "atol": atol, "max_steps": 1000, "on_failure": "ignore"}
        return tajax.solve(KINDS[kind](A), b, method=method, **options)

    demanded = []

    @settings(max_examples=SWEEP or 60)
    @given(
        seed=st.integers(0, 2**32),
        rank=st.integers(0, min(shape)),
        decades=st.floats(0, 1.3 * digits),
        clustered=st.booleans(),
        column_decades=st.sampled_from([0, 0, 3]),
        scales=st.tuples(st.integers(-reach, reach), st.integers(-reach, reach)),
        noise=st.sampled_from([0, 1e-12, 1e-6, 1e-3, 1, 1e6]),
        start=st.sampled_from([0, 0, 1, 1e4]),
        rtol=st.sampled_from([0, 0, 1e-5, 1e-2]),
        atol=st.sampled_from([0, 0, 1e-3]),
    )
    def check(seed, rank, decades, clustered, column_decades, scales, noise, start, rtol, atol):
        rng, (m, n), (of_A, of_b) = np.random.default_rng(seed), shape, 10.0 ** np.array(scales)
        exponents = rng.integers(0, 2, rank) if clustered else np.linspace(0, 1, rank)
        A = double(with_spectrum(rng, m, n, 10.0 ** (-decades * exponents), dtype))
        A = A * 10.0 ** -rng.uniform(0, column_decades, n)
        b = A @ gaussian(rng, n, dtype) + noise * gaussian(rng, m, dtype)
        x0 = start * of_b / of_A * double(gaussian(rng, n, dtype))
        A, b, x0 = (value.astype(dtype) for value in (of_A * A, of_b * b, x0))
        solution = solve(A, b, x0, float(rtol), float(atol * of_b))
        if must_converge(A, kind, method) and abs(scales[1] - scales[0]) <= reach:
            demanded.append(seed)
            assert solution.converged, solution.status
        if solution.status != tajax.Status.NONFINITE:
            assert_status_is_true(solution, A, b, rtol=rtol, atol=atol * of_b)

    check()
    assert len(demanded) >= 5
