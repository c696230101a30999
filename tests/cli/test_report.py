from types import SimpleNamespace

import numpy as np
import pytest

from tajax import Status
from tajax._cli.report import describe_failure, describe_solution, describe_x

SOLVED, LEAST_SQUARES, ON_BOUNDARY, STALLED, NONFINITE = 0, 1, 2, 4, 5


def solution(codes, x, residual, radius, steps, rank=-1, condition=1.0):
    return SimpleNamespace(
        status=Status(np.array(codes)),
        converged=np.array(codes) <= ON_BOUNDARY,
        x=np.array(x),
        residual_norm=np.array(residual),
        certificate=SimpleNamespace(radius=np.array(radius)),
        steps=np.array(steps),
        rank=np.array(rank),
        condition=np.array(condition),
    )


def test_a_batch_is_told_in_counts_and_ranges_and_its_bound_is_rounded_down():
    batch = solution(
        [SOLVED, ON_BOUNDARY, SOLVED], [[0, 2.0, 1]], [0, 1.0, 0], [0, 2.99999, 0.5], [0, 1200, 3]
    )
    assert describe_solution(batch, np.array([[0, 4.0, 1]])) == [
        ("status", "SOLVED for 2 of 3 right-hand sides: x solves Ax = b, to the tolerance"),
        (
            "status",
            "ON_BOUNDARY for 1 of 3 right-hand sides: "
            "x is the best within the radius, and the radius binds",
        ),
        ("residual", "|Ax - b| = 0 to 1, which is 0 to 0.25 of |b|"),
        ("norm", "|x| = 0 to 2"),
        (
            "certificate",
            "proves for 1 of 3 right-hand sides "
            "that Ax = b has no exact solution of norm below 2.999",
        ),
        ("steps", "0 to 1,200"),
    ]


@pytest.mark.parametrize(
    ("rank", "condition", "ridge", "expected"),
    [
        (1200, 34567.0, None, ["1,200", "about 3.5e+04"]),
        (2, 3.0, 0.1, ["2, ridge included", "about 3, ridge included"]),
        (-1, 12.0, None, [None, "about 12 or more"]),
        (-1, 1.0, None, [None, None]),
    ],
)
def test_the_rank_and_condition_are_told_as_far_as_known(rank, condition, ridge, expected):
    solved = solution(SOLVED, [1.0], 0.0, 0.0, 1, rank, condition)
    report = dict(describe_solution(solved, np.ones(1), ridge))
    assert [report.get("rank"), report.get("condition")] == expected


def test_a_long_or_wide_x_is_cut_down_to_its_ends():
    lines = describe_x(100.0 * np.arange(20)[:, None] + np.arange(7)[None, :])
    assert len(lines) == 11
    assert lines[0] == ("x[0]", "0     1     ...  5     6")
    assert lines[5] == ("...", "10 more")
    assert lines[-1] == ("x[19]", "1900  1901  ...  1905  1906")


def test_signs_and_complex_entries_are_printed():
    assert describe_x(np.array([1 / 3, -2e-9])) == [("x[0]", " 0.33333333"), ("x[1]", "-2e-09")]
    assert describe_x(np.array([1 - 2j])) == [("x[0]", "1-2j")]


def test_norms_of_huge_numbers_do_not_overflow():
    huge = solution(LEAST_SQUARES, [3e200, 4e200], 1e200, 0.0, 2)
    report = dict(describe_solution(huge, np.array([6e200, 8e200])))
    assert report["norm"] == "|x| = 5e+200"
    assert report["residual"].endswith("0.1 of |b|")


def test_a_failed_batch_is_told_by_its_first_failure():
    batch = solution(
        [SOLVED, STALLED, NONFINITE], [[1, 1, 1]], [0, 1, np.nan], [0, 0, 0], [1, 7, 0]
    )
    line = describe_failure(batch, np.array([[1.0, 2.0, 3.0]]))
    assert "2 of 3 right-hand sides, first column 2 (STALLED at step 7" in line
    assert "0.5 of |b|" in line
