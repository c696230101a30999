"""A stream against one solve of all its rows, in double precision."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import tajax
from benchmarks.real_matrices import real_system
from tajax import Status, Stream
from tests.calls.test_accuracy import certified_fit, correct_digits
from tests.calls.test_posterior import assert_members, members
from tests.oracles import (
    along,
    constrained,
    gaussian_members,
    minimiser,
    pairing,
    penalised,
    random_like,
)
from tests.systems import double, eps, relative_error, system

N = 4
solved = jax.jit(lambda stream, ridge=0.0: stream.solve(ridge=ridge, on_failure="nan"))


@jax.jit
def scanned(stream, batches):
    return lax.scan(lambda stream, batch: (stream.add(*batch), None), stream, batches)[0]


def row_by_row(A, b, *weights):
    stream = Stream(A.shape[1], *b.shape[1:], dtype=A.dtype)
    return scanned(stream, [part[:, None] for part in (A, b, *weights)])


def small(dtype=np.float32):
    A, b = system(9, N, dtype=dtype)
    return A, b, row_by_row(A, b)


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_it_gives_the_answer_for_all_rows_at_any_rank_scale_and_count(dtype):
    real = np.finfo(dtype).dtype.type
    for rank, scale in [(N, 1), (2, 1), (N, 2.0**80), (3, 2.0**-80)]:
        A, b = system(9, N, rank=rank, dtype=dtype, k=2)
        A, b = real(scale) * A, real(scale) * b
        for count in (0, 1, 3, 9):
            weights = real(np.arange(1, 10) * (np.arange(9) < count))
            found = solved(row_by_row(np.where(weights[:, None] > 0, A, np.nan), b, weights))
            assert found.converged.all() and np.all(found.rank == min(rank, count))
            expected = np.stack(
                [minimiser(A, c, weights=double(weights), cutoff=1e-6) for c in b.T], 1
            )
            assert_allclose(found.x, expected, atol=100 * eps(dtype) * np.abs(expected).max())
            misfit = np.linalg.norm(np.sqrt(weights)[:, None] * (b - A @ expected), axis=0)
            assert_allclose(found.residual_norm, misfit, atol=100 * eps(dtype) * scale * 30)
            assert np.all(
                found.status == (Status.SOLVED if count <= rank else Status.LEAST_SQUARES)
            )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["deep ReLU features", "raw house table, one-hot", "wide ReLU features"]
)
def test_real_matrices_in_shuffled_batches_and_merged_streams_give_the_answer_of_solve(name):
    A, b = (part.astype(np.float32) for part in real_system(name))
    halves = np.array_split(np.random.default_rng(0).permutation(len(A)), 2)
    one, other = (
        Stream(A.shape[1], *b.shape[1:], dtype=A.dtype).add(A[rows], b[rows]) for rows in halves
    )
    assert relative_error(one.merge(other).solve().x, tajax.solve(A, b).x) < 1e-6


def test_filip_a_row_at_a_time_has_six_digits(data):
    A, b, certified = certified_fit(data, "Filip")
    assert correct_digits(row_by_row(A, b).solve().x, certified) >= 6


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("dtype", "allowed"), [(np.float32, 1e-6), (np.float64, 1e-10)])
def test_a_million_batches_lose_neither_digits_nor_the_rank(dtype, allowed):
    rng = np.random.default_rng(0)
    A = rng.integers(2**22, size=(8, 3)) / 2**22
    A, b = np.c_[A, A[:, 0] + A[:, 1]].astype(dtype), rng.normal(size=8).astype(dtype)

    def add(index, stream):
        return stream.add(jnp.asarray(A)[index % 8][None], jnp.asarray(b)[index % 8][None])

    found = solved(jax.jit(lambda: lax.fori_loop(0, 10**6, add, Stream(N, dtype=dtype)))())
    assert found.rank == 3 and relative_error(found.x, minimiser(A, b)) < allowed


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_forgetting_weighs_the_old_rows_and_never_underflows(dtype):
    A, b, stream = small(dtype)
    forget = jax.jit(
        lambda stream, factor, times: lax.fori_loop(0, times, lambda _, s: s.forget(factor), stream)
    )
    weights = np.r_[np.full(9, 0.3**2), np.ones(9)]
    both = np.r_[A, A[::-1]], np.r_[b, b]
    found = solved(forget(stream, 0.3, 2).merge(row_by_row(A[::-1], b)), 0.1)
    assert relative_error(found.x, minimiser(*both, weights=weights, ridge=0.1)) < 100 * eps(dtype)
    faded = forget(stream, 0.01, 5000)
    assert relative_error(solved(faded).x, minimiser(A, b)) < 1e4 * eps(dtype)
    assert_array_equal(solved(faded, 1.0).x, 0)
    assert relative_error(solved(stream.forget(1e-310)).x, minimiser(A, b)) < 100 * eps(dtype)
    for old in (faded, forget(stream, 0.0, 1)):
        found = solved(old.merge(row_by_row(A[::-1], b)))
        assert relative_error(found.x, minimiser(A[::-1], b)) < 100 * eps(dtype)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ridges_bounds_equalities_and_the_posterior_are_those_of_the_rows(dtype):
    (A, b), weights = system(9, N, dtype=dtype, k=2), np.arange(9, dtype=dtype)
    stream, allowed = row_by_row(5 * A, b, weights), 300 * eps(dtype)
    A, root = 5 * A, np.sqrt(double(weights))[:, None]
    for ridge in (np.array([0.1, 3]), np.array([[0], [1e-2], [3], [1e15]])):
        each = np.broadcast_to(ridge, (N, 2)).T
        expected = [
            penalised(A, c, own, weights=double(weights)) for c, own in zip(b.T, each, strict=True)
        ]
        assert relative_error(stream.solve(ridge=ridge).x.T, expected) < allowed
    found = stream.solve(bounds=(0, np.inf))
    expected = [scipy.optimize.nnls(root * A, root[:, 0] * c) for c in b.T]
    assert relative_error(found.x.T, [x for x, _ in expected]) < allowed
    assert_allclose(found.residual_norm, [misfit for _, misfit in expected], rtol=allowed)
    C, d = np.ones((1, N)), np.ones(1)
    expected = [constrained(A, c, C, d, ridge=0.5, weights=double(weights)) for c in b.T]
    assert relative_error(stream.solve(equality=(C, d), ridge=0.5).x.T, expected) < allowed
    found = jax.jit(lambda stream: members(stream.forget(0.5).posterior(ridge=0.2), A))(stream)
    assert_members(found, gaussian_members(A, b, A, 0.2, weights / 2), allowed)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("has_ridge", "bounds"), [(False, None), (True, None), (True, (-0.2, 9))])
def test_gradients_through_a_scan_are_right_while_the_rank_is_growing(has_ridge, bounds):
    rng, m = np.random.default_rng(0), 6
    at = *system(m, N), rng.uniform(0.5, 2, m), np.array(0.8), np.array(0.1 * has_ridge)

    def loss(at):
        def step(stream, row):
            stream = stream.forget(at[3]).add(*(part[None] for part in row))
            found = stream.solve(ridge=at[4] if has_ridge else None, bounds=bounds)
            return stream, jnp.sin(found.x).sum() + found.residual_norm**2

        return lax.scan(step, Stream(N, dtype=at[0].dtype), at[:3])[1].sum()

    def exact(at, total=0):
        for count in range(1, m + 1):
            A, b, weights = (part[:count] for part in at[:3])
            root = np.sqrt(weights * at[3] ** np.arange(count)[::-1])
            A, b = root[:, None] * A, root * b
            rows = np.r_[A, np.sqrt(at[4] * has_ridge) * np.eye(N)], np.pad(b, (0, N))
            x = (
                minimiser(*rows)
                if bounds is None
                else scipy.optimize.lsq_linear(*rows, bounds, "bvls", 1e-15).x
            )
            total += np.sin(x).sum() + np.sum((b - A @ x) ** 2)
        return total

    direction, given = random_like(rng, at), at if has_ridge else jax.tree.map(np.float32, at)
    slope = pairing(jax.jit(jax.grad(loss))(given), direction)
    assert_allclose(slope, along(exact, at, direction, step=1e-5), rtol=1e-6 if has_ridge else 1e-4)


def test_standard_errors_keep_their_digits_with_fewer_rows_than_columns():
    (A, b, _), weights = small(), np.float32(np.arange(9) < 2)
    found = jax.jit(lambda s: s.posterior(ridge=1e-4).standard_errors)(row_by_row(A, b, weights))
    assert relative_error(found, gaussian_members(A, b, A, 1e-4, weights)["standard_errors"]) < 1e-4


def test_masked_rows_leave_the_gradient_alone_however_far_the_others_have_faded():
    A, b, _ = small()

    def total(b):
        stream = Stream(N, dtype=A.dtype).add(A, b).forget(1e-100)
        return solved(stream.add(1e3 * A, b, np.zeros(9, A.dtype))).x.sum()

    assert relative_error(jax.jit(jax.grad(total))(b), np.linalg.pinv(double(A)).sum(0)) < 1e-5


def test_a_bad_batch_fails_later_solves_by_name_and_leaves_the_stream_before_it():
    A, b, stream = small()
    add, forget, ones = jax.jit(Stream.add), jax.jit(Stream.forget), np.ones(9, np.float32)
    for spoilt, cause in [
        (add(stream, A * np.nan, b, ones), "the A of a batch"),
        (add(stream, A, b * np.inf, ones), "the b of a batch"),
        (add(stream, A, b, -ones), "the weights of a batch"),
        (add(stream, np.float32(1e-40) * A, b, ones), "a batch that was added holds numbers below"),
        (forget(stream, -1.0), "a factor given to forget"),
    ]:
        spoilt = stream.merge(forget(add(spoilt, A, b, ones), 0.0))
        assert solved(spoilt).status == Status.NONFINITE and np.isnan(solved(spoilt).x).all()
        with pytest.raises(eqx.EquinoxRuntimeError, match=cause):
            spoilt.solve()
    assert relative_error(jax.jit(lambda: stream.solve().x)(), minimiser(A, b)) < 1e-6


def test_a_wrong_width_dtype_or_partner_is_an_error_at_once():
    A, b, stream = small()
    newer = eqx.tree_at(lambda stream: stream.version, stream, jnp.int32(2))
    for call, error, message in [
        (lambda: stream.add(A[:, :3], b), ValueError, r"Give it the shape \(m, 4\)"),
        (lambda: stream.add(A, b[:, None]), ValueError, r"Give it the shape \(9,\)"),
        (lambda: stream.add(A, b, np.ones(3)), ValueError, "weights has the shape"),
        (lambda: stream.add(double(A), b), TypeError, "dtype=float64"),
        (lambda: stream.add(A, 1j * b), TypeError, "b has the dtype complex64"),
        (lambda: stream.forget(-1.0), ValueError, "factor is -1.0"),
        (lambda: stream.merge(Stream(N)), ValueError, "same n, k and dtype"),
        (lambda: Stream(N, dtype=int), ValueError, "a floating dtype"),
        (newer.solve, ValueError, "has the format 2"),
        (lambda: stream.solve().certificate.verify(A, b), ValueError, "has no rows"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert solved(newer).status == Status.NONFINITE


@pytest.mark.thorough
def test_vmap_keeps_a_stream_for_each_item():
    A, b, _ = small()
    streams = jax.vmap(lambda b: Stream(N, dtype=A.dtype).add(A, b))(np.stack([b, 2 * b]))
    assert relative_error(jax.vmap(solved)(streams).x, np.outer([1, 2], minimiser(A, b))) < 1e-6
    with pytest.raises(ValueError, match="a batch of streams"):
        streams.solve()


STORED = np.array([[1.0, 2], [3, 5], [-1, 0.5]]), np.array([1.0, 2, 4]), np.array([1.0, 2, 0.5])
STORED_DTYPES = np.float32, np.float64, np.complex64


def test_the_stored_streams_open_and_go_on():
    """The file holds, for each dtype, `Stream(2, dtype=dtype).add(*STORED).forget(0.75)`."""
    empty = [Stream(2, dtype=dtype) for dtype in STORED_DTYPES]
    streams = eqx.tree_deserialise_leaves(Path(__file__).parents[1] / "stored_streams.eqx", empty)
    A, b, weights = STORED
    expected = gaussian_members(np.r_[A, A[:1]], np.r_[b, 7], A, 0.5, np.r_[0.75 * weights, 1])
    go_on = jax.jit(lambda stream: stream.add(np.int32(A[:1]), np.int32([7])).posterior(ridge=0.5))
    for stream, dtype in zip(streams, STORED_DTYPES, strict=True):
        found = go_on(stream)
        assert relative_error(found.solution.x, expected["x"]) < 1e-6
        if dtype != np.complex64:
            assert_allclose(found.log_evidence, expected["log_evidence"], rtol=1e-6)
