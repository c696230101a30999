"""How the benchmarks judge and report. No time is asserted."""

import re

import numpy as np
import pytest

from benchmarks import results
from benchmarks.contest import Contest
from benchmarks.paper.claims import race
from benchmarks.problems import dense_system, grid_system
from benchmarks.references import Reference, dense_reference, grid_solution
from benchmarks.report import PAGE, write_report
from benchmarks.solvers import Answer
from benchmarks.suites import SUITES
from benchmarks.verdicts import fastest_peer, row_verdict, speedup, suite_verdicts


def entry(solver, role, seconds, right=True):
    return {"solver": solver, "role": role, "seconds": seconds, "right": right, "error": 1e-7}


def row(seconds=1.0, right=True, **target):
    entries = [
        entry("tajax", "tajax", seconds, right),
        entry("wrong", "peer", 0.1, right=False),
        entry("beside", "side", 0.2),
        entry("slow", "peer", 9.0),
        entry("quick", "peer", 4.0),
    ]
    return {"title": "a row", "allowed": 1e-6, "target": target, "entries": entries}


def test_the_ratio_is_to_the_fastest_peer_that_is_right():
    assert fastest_peer(row())["solver"] == "quick"
    assert speedup(row()) == 4


def test_a_target_needs_a_right_answer_as_well_as_speed():
    assert row_verdict(row(at_least=2)).met
    assert not row_verdict(row(at_least=5)).met
    assert not row_verdict(row(right=False, at_least=2)).met
    assert row_verdict(row(7.0, at_most=2)).met
    assert not row_verdict(row(9.0, at_most=2)).met
    assert not row_verdict(row(at_least=2, aim=3, ahead_of="beside")).aim_met


def test_the_mean_is_geometric():
    result = {"rows": [row(4.0), row(0.25)], "mean": {"title": "mean", "at_least": 5}}
    assert suite_verdicts(result)[-1][1:4] == ("4.00×", "5×", False)


def test_a_peer_with_a_wrong_gradient_is_not_right():
    ones = np.ones(2)
    contest = Contest("", Reference(ones, 1e-6, (ones, ones)))
    found = contest.enter("peer", "peer", lambda _: Answer(ones, None, (ones, np.nan * ones)))
    assert (found["error"], found["gradient_error"], found["right"]) == (0, None, False)


def test_a_solver_that_raises_loses_its_row_and_no_more():
    def failing(tolerance):
        raise RuntimeError("too few steps")

    contest = Contest("", Reference(np.ones(1), 1e-6))
    assert contest.enter_tuned("peer", "peer", failing, 1e-6)["raised"]
    assert fastest_peer(contest.row) is None


@pytest.mark.parametrize("guess", [1e-1, 1e-14])
def test_a_peer_gets_about_the_loosest_tolerance_that_is_right(guess):
    contest = Contest("", Reference(np.ones(1), 1e-6))
    found = contest.enter_tuned("peer", "peer", lambda tol: Answer(np.ones(1) + 300 * tol), guess)
    assert 0.5e-6 <= found["error"] <= 1e-6


def test_the_reference_gradient_matches_a_finite_difference_at_deficient_rank():
    rng = np.random.default_rng(0)
    left, right, turn, tilt = (rng.standard_normal((size, 2)) for size in (6, 4, 6, 4))
    b, push, cotangent = rng.standard_normal(6), rng.standard_normal(6), rng.standard_normal(4)

    def loss(t):
        A = (left + t * turn) @ (right + t * tilt).T
        return cotangent @ np.linalg.lstsq(A, b + t * push, rcond=1e-10)[0]

    in_A, in_b = dense_reference(left @ right.T, b, 2, cotangent).gradients
    slope = np.vdot(in_A, turn @ right.T + left @ tilt.T) + np.vdot(in_b, push)
    assert slope == pytest.approx((loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-6)


def test_the_systems_and_the_grid_reference_match_an_svd():
    values = np.linalg.svd(dense_system((8, 6), 1, condition=100, rank=3)[0], compute_uv=False)
    np.testing.assert_allclose(values, [1, 0.1, 0.01, 0, 0, 0], atol=1e-6)
    A, b = grid_system(5, 2)
    np.testing.assert_allclose(grid_solution(A, b, 5), np.linalg.lstsq(A.toarray(), b)[0])


def test_a_run_that_missed_epsilon_never_wins():
    runs = [
        {"solver": "own", "seconds": 1.0, "reached": False},
        {"solver": "rival", "seconds": 2.0, "reached": True},
    ]
    assert race("", runs, "own", "rival").held is False


def test_the_report_publishes_a_lost_row_and_leaves_the_prose(tmp_path, monkeypatch):
    monkeypatch.setenv("TAJAX_RESULTS", str(tmp_path))
    result = {"small": False, "environment": results.environment(), "rows": [row(8.0, at_least=1)]}
    results.save("batch", result)
    page = tmp_path / "page.md"
    page.write_text("Before.\n<!-- generated: summary -->\nstale\n<!-- end -->\nAfter.\n")
    write_report(page)
    text = page.read_text(encoding="utf-8")
    assert text.startswith("Before.\n") and text.endswith("After.\n") and "stale" not in text
    assert "| a row | 0.50× quick | 1× | **missed** |" in text
    write_report(page)
    assert page.read_text(encoding="utf-8") == text


def test_the_page_has_a_block_for_every_suite():
    blocks = re.findall(r"<!-- generated: (\w+) -->", PAGE.read_text(encoding="utf-8"))
    assert sorted(blocks) == sorted([*SUITES, "summary", "chart", "environment"])
