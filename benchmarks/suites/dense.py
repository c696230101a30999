"""Training steps and solves on dense matrices."""

from functools import cache, partial

import numpy as np
from jax import Array

import tajax
from benchmarks import problems
from benchmarks.real_matrices import REAL_MATRICES, real_system
from benchmarks.references import dense_checks, norm
from benchmarks.solvers import DENSE, gelsy, in_float64, lsmr, lsqr, over_stack, step_through
from benchmarks.workload import Check, Suite, Workload, jitted, on_host, tolerances

_EPSILON = 0.001
_WIDE = "normal, float64"


def step(A: np.ndarray, b: np.ndarray, ridge: float | None = None) -> Workload:
    cotangent = problems.cotangent_like((*A.mT.shape[:-1], *b.shape[A.ndim - 1 :]))
    checks, cutoff = dense_checks(A, b, cotangent, ridge or 0.0)
    solvers = DENSE
    if A.ndim == 3:
        # lineax QR's gradient makes batched LAPACK calls at once, which deadlock on two threads.
        solvers = {name: over_stack(one) for name, one in DENSE.items() if name != "lineax QR"}
    arguments = A, b, cotangent, cutoff, ridge
    steps = {name: jitted(step_through(one), *arguments) for name, one in solvers.items()}
    wide = step_through(over_stack(in_float64) if A.ndim == 3 else in_float64)
    return Workload(checks, steps | {_WIDE: jitted(wide, *arguments, x64=True)}, A.nbytes)


def solve(A: np.ndarray, b: np.ndarray) -> Workload:
    checks, cutoff = dense_checks(A, b)
    return Workload(checks, _direct_solvers(A, b, cutoff))


def _direct_solvers(A: np.ndarray, b: np.ndarray, cutoff: float) -> dict:
    each = over_stack if A.ndim == 3 else lambda solver: solver
    solvers = {name: jitted(each(one), A, b, cutoff, None) for name, one in DENSE.items()}
    if A.dtype == np.float32:
        solvers[_WIDE] = jitted(each(in_float64), A, b, cutoff, None, x64=True)
    return solvers if A.ndim == 3 else solvers | {"SciPy gelsy": on_host(gelsy, A, b, cutoff)}


def real(name: str, small: bool) -> tuple[np.ndarray, np.ndarray]:
    A, b = (array.astype(np.float32) for array in real_system(name))
    if not small:
        return A, b
    m, n = (48, 12) if A.shape[0] >= A.shape[1] else (12, 48)
    return A[:m, :n], b[:m, :1]


def synthetic(
    small: bool,
    shape: tuple[int, ...],
    columns: int | None,
    half_rank: bool = False,
    **spectrum: float,
) -> tuple[np.ndarray, np.ndarray]:
    if small:
        m, n = shape[-2:]
        shape = (*(4 for _ in shape[:-2]), *((48, 12) if m >= n else (12, 48)))
        columns = columns and 1
    rank = min(shape[-2:]) // 2 if half_rank else None
    return problems.dense_system(shape, columns, rank=rank, **spectrum)


def _episodes(small: bool) -> Workload:
    """Few-shot learning: each episode fits five examples of each of five classes."""
    features, labels = real_system("ReLU features")
    rng, members = np.random.default_rng(0), [np.flatnonzero(column) for column in labels.T]
    rows = [
        np.concatenate([rng.choice(members[c], 5, replace=False) for c in rng.permutation(10)[:5]])
        for _ in range(2 if small else 32)
    ]
    targets = np.tile(np.identity(5, np.float32).repeat(5, axis=0), (len(rows), 1, 1))
    return step(features[np.array(rows), : 48 if small else None].astype(np.float32), targets, 1.0)


def _deficient_in_float64(small: bool) -> Workload:
    """A product of thin factors, since a float32 matrix has full rank in float64."""
    m, n = (48, 12) if small else (2000, 1000)
    left, b = (array.astype(float) for array in problems.dense_system((m, n // 2), None))
    return solve(left @ problems.dense_system((n // 2, n), None, condition=1)[0].astype(float), b)


def _public(name: str, small: bool) -> Workload:
    A = problems.public_matrix("pores_1" if small else name).toarray().astype(np.float32)
    return solve(A, np.random.default_rng(0).standard_normal(len(A), np.float32))


@cache  # the three kinds share an SVD
def _paper_systems(n: int, distribution: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    return {kind: (A, b) for kind, A, b in problems.paper_systems(n, distribution)}


def _to_epsilon(A: Array, b: Array) -> Array:
    return tajax.solve(A, b, atol=_EPSILON).x


def _family(distribution: str, kind: str, small: bool) -> Workload:
    A, b = _paper_systems(40 if small else 1000, distribution)[kind]
    solvers = _direct_solvers(A, b, float(np.finfo(float).eps) * len(A))
    solvers["tajax"] = jitted(_to_epsilon, A, b)
    if kind != "general":  # where they take thousands of steps
        solvers["SciPy LSQR"] = on_host(lsqr, A, b, **tolerances(1e-7))
        solvers["lineax LSMR"] = jitted(lsmr, A, b, **tolerances(1e-7))
    return Workload([Check("residual", lambda x: norm(A @ x - b), _EPSILON)], solvers)


REAL = Suite(
    "A training step on real matrices",
    "Network features, bases, a kernel and raw tables, from `benchmarks/real_matrices.py`. "
    "κ runs from 1e2 to beyond 1e9, and several have dead or dependent columns.",
    {name: partial(lambda name, small: step(*real(name, small)), name) for name in REAL_MATRICES},
)
STEPS = Suite(
    "Other training steps",
    "Synthetic matrices have κ = 30. A single one has 10 right-hand sides, and a stack goes "
    "through `vmap`.",
    {
        "ReLU features, ridge 1e-3": lambda small: step(*real("ReLU features", small), 1e-3),
        "32 episodes of 25 × 512, ridge 1": _episodes,
        "1,024 systems of 64 × 16": lambda small: step(*synthetic(small, (1024, 64, 16), None)),
        "2048 × 512": lambda small: step(*synthetic(small, (2048, 512), 10)),
        "2048 × 512, rank 256": lambda small: step(*synthetic(small, (2048, 512), 10, True)),
        "128 × 1024": lambda small: step(*synthetic(small, (128, 1024), 10)),
        "growth: 4,000 × 128": lambda small: step(*synthetic(small, (4000, 128), 10)),
        "growth: 40,000 × 128": lambda small: step(*synthetic(small, (40_000, 128), 10)),
    },
)
SOLVES = Suite(
    "Dense solves",
    "No gradient. κ is 30, or 100 with 256 right-hand sides. The named matrices are made dense, "
    "have κ from 2e4 to 2e6, and get a Gaussian b.",
    {
        "100,000 systems of 8 × 3": lambda small: solve(*synthetic(small, (100_000, 8, 3), None)),
        "1,000,000 × 20": lambda small: solve(*synthetic(small, (1_000_000, 20), None)),
        "2000 × 1000, 256 sides": lambda small: solve(
            *synthetic(small, (2000, 1000), 256, condition=100)
        ),
        "2000 × 1000, rank 500, 256 sides": lambda small: solve(
            *synthetic(small, (2000, 1000), 256, True, condition=100)
        ),
        "2000 × 1000, rank 500, float64": _deficient_in_float64,
    }
    | {name: partial(_public, name) for name in ("illc1033", "bcsstk01", "pores_1", "494_bus")},
)
FAMILIES = Suite(
    "The paper's six families",
    "1000 × 1000 in float64, solved to ‖Ax − b‖ ≤ 0.001 as in the paper. The error is that "
    "residual, so a right x need not have the least norm.",
    {
        f"{distribution}, {kind}": partial(_family, distribution, kind)
        for distribution in problems.DISTRIBUTIONS
        for kind in problems.KINDS
    },
)
