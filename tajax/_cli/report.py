"""A solve, told in words. The text is ASCII, so that any terminal or pipe can take it."""

import decimal
from collections.abc import Iterable

import numpy as np
import scipy.sparse

from tajax import Solution, Status
from tajax._cli.formats.contents import Matrix

_MEANINGS = {
    Status.SOLVED: "x solves Ax = b, to the tolerance",
    Status.LEAST_SQUARES: "x minimises |Ax - b|, but a residual remains",
    Status.ON_BOUNDARY: "x is the best within the radius, and the radius binds",
}
_ADVICE = {
    Status.MAX_STEPS: "the steps ran out. Raise --max-steps, or loosen --rtol or --atol.",
    Status.STALLED: "rounding allows no more progress. Loosen --rtol, or add a --ridge.",
    Status.NONFINITE: "the numbers overflowed. Scale A or b.",
}
# A lower bound is rounded down for printing, so that it stays true.
_ROUND_DOWN = decimal.Context(prec=4, rounding=decimal.ROUND_FLOOR)
# A longer x is cut down to its ends. These many fit a terminal of 80 columns, if x is real.
_SHOWN_ROWS, _SHOWN_COLUMNS = 10, 4


def align(lines: Iterable[tuple[str, str]]) -> str:
    """Labels in one column and their texts in the next."""
    aligned = "\n".join(f"{label:<13}{text}" for label, text in lines)
    return aligned.encode("ascii", "backslashreplace").decode()


def describe_matrix(matrix: Matrix) -> str:
    """The size, field and storage of A or b."""
    field = "complex" if np.iscomplexobj(matrix) else "real"
    if matrix.ndim == 1:
        return f"length {matrix.size:,}, {field}"
    sparse = isinstance(matrix, scipy.sparse.coo_array)
    storage = f"sparse with {matrix.size:,} entries" if sparse else "dense"
    return f"{matrix.shape[0]:,} x {matrix.shape[1]:,}, {field}, {storage}"


def describe_solution(
    solution: Solution, b: np.ndarray, ridge: float | None = None, bounded: bool = False
) -> list[tuple[str, str]]:
    """Labelled lines on a converged solve. With many right-hand sides, they give ranges."""
    lines = []
    codes, counts = np.unique(np.asarray(solution.status), return_counts=True)
    for status, count in zip(Status(codes), counts, strict=True):
        meaning = _MEANINGS[status]
        if ridge and status != Status.ON_BOUNDARY:
            meaning = f"x minimises |Ax - b|^2 + {ridge:g} |x|^2"
        if bounded and status == Status.ON_BOUNDARY:
            meaning = "x is the best within the bounds, and at least one binds"
        share = f" for {count} of {b.shape[1]} right-hand sides" if b.ndim == 2 else ""
        lines.append(("status", f"{status}{share}: {meaning}"))
    if not lines:
        return [("status", "b has no columns, so there is nothing to solve")]
    certificate = [
        ("certificate", _describe_certificate(solution) + ", within the bounds" * bounded)
    ]
    return [
        *lines,
        ("residual", _describe_residual(np.asarray(solution.residual_norm), _norms(b))),
        ("norm", f"|x| = {_span(_norms(np.asarray(solution.x)), '.6g')}"),
        *(certificate if np.any(solution.status != Status.SOLVED) else []),
        *_describe_conditioning(solution, ridge),
        ("steps", _span(np.asarray(solution.steps), ",")),
    ]


def describe_x(x: np.ndarray) -> list[tuple[str, str]]:
    """x, an entry to a line and a right-hand side to a column, with "..." for what is left out."""
    if x.size == 0:
        return []
    table = x.reshape(len(x), -1)
    rows, columns = _ends(len(table), _SHOWN_ROWS), _ends(table.shape[1], _SHOWN_COLUMNS)
    shown = [row for row in rows if row is not None]
    texts = [
        ["..."] * len(shown) if column is None else _figures(table[shown, column])
        for column in columns
    ]
    lines = [
        (f"x[{row}]", "  ".join(cells).rstrip()) for row, *cells in zip(shown, *texts, strict=True)
    ]
    if None in rows:
        lines.insert(rows.index(None), ("...", f"{len(table) - len(shown):,} more"))
    return lines


def describe_failure(solution: Solution, b: np.ndarray) -> str:
    """One line on the first right-hand side that failed, and what to try."""
    failed = np.flatnonzero(~np.asarray(solution.converged))
    code, steps, residual, b_norm = (
        np.ravel(np.asarray(field))[failed[0]]
        for field in (solution.status, solution.steps, solution.residual_norm, _norms(b))
    )
    status = Status(code)
    which = ""
    if b.ndim == 2:
        which = f" for {len(failed)} of {b.shape[1]} right-hand sides, first column {failed[0] + 1}"
    reached = f" with {_describe_residual(residual, b_norm)}" if np.isfinite(residual) else ""
    return f"the solve failed{which} ({status} at step {steps:,}{reached}): {_ADVICE[status]}"


def _figures(values: np.ndarray) -> list[str]:
    """Texts of one width. Beside a minus sign, a space keeps the first digits in line."""
    sign = " " if np.signbit(values.real).any() else "-"
    texts = [f"{value:{sign}.8g}" for value in values.tolist()]
    return [text.ljust(max(map(len, texts))) for text in texts]


def _ends(length: int, most: int) -> list[int | None]:
    """Every position up to `length`, or `most` of them at the two ends, with None between."""
    if length <= most:
        return [*range(length)]
    return [*range(most // 2), None, *range(length - most // 2, length)]


def _describe_residual(residual: np.ndarray, b_norm: np.ndarray) -> str:
    relative = residual / np.where(b_norm > 0, b_norm, 1)
    return f"|Ax - b| = {_span(residual, '.6g')}, which is {_span(relative, '.2g')} of |b|"


def _describe_conditioning(solution: Solution, ridge: float | None) -> list[tuple[str, str]]:
    """Only a solve that factored A knows its rank. Any other has a lower estimate of condition."""
    rank, condition = np.asarray(solution.rank), np.asarray(solution.condition)
    included = ", ridge included" if ridge else ""
    if np.all(rank >= 0):
        return [
            ("rank", _span(rank, ",") + included),
            ("condition", f"about {_span(condition, '.2g')}{included}"),
        ]
    if condition.max() > 1:
        return [("condition", f"about {condition.max():.2g} or more{included}")]
    return []


def _describe_certificate(solution: Solution) -> str:
    radii = np.ravel(np.asarray(solution.certificate.radius))
    # A bound below |x| adds nothing to the x in hand.
    telling = radii > np.ravel(_norms(np.asarray(solution.x)))
    if not telling.any():
        return "does not rule out an exact solution as short as x"
    bound = float(_ROUND_DOWN.create_decimal(float(radii[telling].min())))
    share = f" for {telling.sum()} of {radii.size} right-hand sides" if radii.size > 1 else ""
    return f"proves{share} that Ax = b has no exact solution of norm below {bound:.4g}"


def _norms(columns: np.ndarray) -> np.ndarray:
    """The norm of each column, with no squares to overflow."""
    return np.hypot.reduce(np.abs(columns), axis=0, initial=0.0)


def _span(values: np.ndarray, spec: str) -> str:
    least, most = format(values.min(), spec), format(values.max(), spec)
    return least if least == most else f"{least} to {most}"
