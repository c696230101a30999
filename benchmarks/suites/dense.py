"""Dense solves: the paper's six families, and many right-hand sides."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import lineax_solvers, solvers
from benchmarks.contest import Contest, Role
from benchmarks.problems import DISTRIBUTIONS, dense_system, paper_systems
from benchmarks.references import Residual, dense_reference
from benchmarks.results import Record
from benchmarks.timing import compiled

DIRECT: dict[str, tuple[Role, solvers.Solver]] = {
    "jnp.linalg.lstsq": ("peer", solvers.jax_lstsq),
    "lineax SVD": ("peer", lineax_solvers.svd),
    "lineax QR": ("side", lineax_solvers.qr),
    "bare Cholesky": ("floor", solvers.cholesky),
}

_EPSILON = 0.001
# On hundreds of right-hand sides, this few steps of an iterative peer outlast a whole SVD.
_BATCH_STEPS = 8


def enter_direct(
    contest: Contest,
    *arrays: np.ndarray,
    wrap: Callable = lambda f: f,
    roles: tuple[Role, ...] = ("peer", "side", "floor"),
) -> None:
    """Enter JAX's direct solvers."""
    for name, (role, solver) in DIRECT.items():
        if role in roles:
            contest.enter(name, role, compiled(wrap(solver), *arrays))


def families(small: bool) -> Record:
    n, rows, own = 40 if small else 1000, [], solvers.tajax_with()
    for distribution in DISTRIBUTIONS:
        for kind, A, b in paper_systems(n, distribution):
            title = f"{distribution}, {kind}, n = {n}"
            contest = Contest(title, Residual(A, b, _EPSILON), at_least=1)
            contest.enter("tajax", "tajax", compiled(own, A, b), _EPSILON)
            enter_direct(contest, A, b)
            contest.enter_tuned("lineax LSMR", "peer", compiled(lineax_solvers.lsmr, A, b), 5e-8)
            contest.enter("SciPy gelsy", "side", partial(solvers.gelsy, A, b))
            contest.enter("SciPy LSQR", "side", partial(solvers.lsqr_to_residual, A, b), _EPSILON)
            rows.append(contest.row)
    return {"rows": rows, "mean": {"title": "the six families, geometric mean", "at_least": 3}}


def batch(small: bool) -> Record:
    m, n, columns = (40, 20, 4) if small else (2000, 1000, 256)
    forms = {
        "as a matrix": solvers.tajax_default,
        "by vmap": solvers.by_columns(solvers.tajax_default),
    }
    lsmr, rows = lineax_solvers.lsmr_within(_BATCH_STEPS), []
    for rank, at_least in [(n, 2), (n // 2, 1)]:
        A, b = dense_system((m, n), columns, condition=100, rank=rank)
        reference = dense_reference(A, b, rank)
        # Both of tajax's forms meet the same peers, so those are timed once.
        others = Contest("", reference)
        enter_direct(others, A, b)
        others.enter("SciPy gelsy", "side", partial(solvers.gelsy, A, b))
        for name, role, run in [
            ("lineax LSMR", "peer", compiled(lsmr, A, b)),
            ("SciPy LSQR", "side", partial(solvers.lsqr, A, b, max_steps=_BATCH_STEPS)),
        ]:
            entry = others.enter(name, role, run, 1e-6)
            entry["cut_short"] = not entry["right"]
        for form, solver in forms.items():
            title = f"{m} × {n}, rank {rank}, {columns} right-hand sides {form}"
            contest = Contest(title, reference, at_least=at_least)
            contest.enter("tajax", "tajax", compiled(solver, A, b))
            contest.row["entries"] += others.row["entries"]
            rows.append(contest.row)
    return {"rows": rows}
