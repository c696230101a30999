"""How the benchmarks judge and report, and a smoke run. No time is asserted."""

import json
import shutil

import jax
import numpy as np
import pytest
import scipy.optimize

from benchmarks import results
from benchmarks.__main__ import main, select
from benchmarks.headline import headline
from benchmarks.paper.claims import CLAIMS, share_won
from benchmarks.paper.lineup import WITH_ILU
from benchmarks.problems import dense_system, grid_system
from benchmarks.real_matrices import real_system
from benchmarks.references import clear_rank, dense_checks, near
from benchmarks.report import PAGE, README, write_report
from benchmarks.suites import SUITES
from benchmarks.suites.bounds import bounded_gradients
from benchmarks.suites.sparse import grid_solution
from benchmarks.tables import ratio, suite_table
from benchmarks.workload import Workload, is_over, measure, on_host, tolerances

ONES = np.ones(2)
NEAR_ONES = [near("x", ONES, 1e-6)]


def entry(seconds, error=1e-7):
    return {"seconds": seconds, "bytes": 80, "right": error < 1e-6, "errors": {"x": error}}


def row(own):
    solvers = {
        "tajax": own,
        "tajax, otherwise": entry(0.2),
        "wrong": entry(0.1, error=0.5),
        "slow": entry(9.0),
        "quick": entry(4.0),
    }
    return {"allowed": {"x": 1e-6}, "bytes_of_A": 8, "solvers": solvers}


def passes(checks, *arrays):
    pairs = zip(checks, arrays, strict=True)
    return not any(is_over(check.error(array), check.allowed) for check, array in pairs)


def central_difference(function, point, step=1e-6):
    nudges = step * np.identity(point.size).reshape(-1, *point.shape)
    slopes = [function(point + nudge) - function(point - nudge) for nudge in nudges]
    return np.reshape(slopes, point.shape) / (2 * step)


def test_the_ratio_is_to_the_fastest_peer_that_is_right():
    assert ratio(row(entry(1.0)), "seconds") == 4
    assert ratio(row(entry(1.0, error=0.5)), "seconds") is None
    assert suite_table({"a row": row(entry(8.0))}, "seconds").splitlines()[-1] == (
        "| a row | 0.50× | 8 s (1.0e-7) | 200 ms (1.0e-7) | ~~100 ms~~ (5.0e-1) | 9 s (1.0e-7) "
        "| **4 s** (1.0e-7) |"
    )


def test_a_wrong_gradient_or_an_exception_costs_only_that_solver_its_place():
    def failing():
        raise RuntimeError("too few steps")

    solvers = {
        "failing": on_host(failing),
        "nan": on_host(lambda: (ONES, np.nan * ONES)),
        "right": on_host(lambda: (ONES, ONES)),
    }
    found = measure(Workload([*NEAR_ONES, near("gradient", ONES, 1e-6)], solvers))["solvers"]
    assert [one["right"] for one in found.values()] == [False, False, True]
    assert found["failing"]["failed"] == "RuntimeError: too few steps"
    assert found["nan"]["errors"] == {"x": 0, "gradient": None}


def test_the_solvers_take_turns():
    order = []

    def solver(name):
        if order[-1:] != [name]:
            order.append(name)
        return ONES

    measure(Workload(NEAR_ONES, {name: on_host(solver, name) for name in "ab"}))
    assert "".join(order).startswith("ababab")


@pytest.mark.parametrize("guess", [1e-1, 1e-14])
def test_a_solver_gets_the_loosest_tolerance_that_is_right(guess):
    solver = on_host(lambda tolerance: ONES + 500 * tolerance, **tolerances(guess))
    found = measure(Workload(NEAR_ONES, {"peer": solver}), timed=False)["solvers"]["peer"]
    assert found["setting"] == pytest.approx(1e-9)


@pytest.mark.parametrize(("shape", "ridge"), [((6, 3), 0), ((3, 6), 0), ((6, 3), 2), ((3, 6), 2)])
def test_the_reference_gradients_match_finite_differences(shape, ridge):
    rng = np.random.default_rng(0)
    A, b, cotangent = (rng.standard_normal(size) for size in (shape, *shape))

    def solve(A, b):
        rows = np.vstack([A, ridge**0.5 * np.identity(shape[1])])
        return np.linalg.lstsq(rows, np.r_[b, np.zeros(shape[1])])[0]

    in_A = central_difference(lambda A: cotangent @ solve(A, b), A)
    in_b = central_difference(lambda b: cotangent @ solve(A, b), b)
    checks, _ = dense_checks(A, b, cotangent, ridge)
    assert passes(checks, solve(A, b), in_A, in_b)
    assert not passes(checks, solve(A, b), 1.001 * in_A, in_b)


def test_the_reference_gradients_with_bounds_match_finite_differences():
    rng = np.random.default_rng(0)
    A, b, cotangent = (rng.standard_normal(shape) for shape in [(8, 5), (8, 1), (5, 1)])
    x, in_A, in_b, _ = bounded_gradients(A, b, cotangent)
    assert 0 < np.count_nonzero(x) < 5

    def loss(A, b):
        return cotangent[:, 0] @ scipy.optimize.nnls(A, b[:, 0])[0]

    np.testing.assert_allclose(in_A, central_difference(lambda A: loss(A, b), A), atol=1e-7)
    np.testing.assert_allclose(in_b, central_difference(lambda b: loss(A, b), b), atol=1e-7)


def test_a_raw_table_must_get_the_coefficients_that_the_usual_cutoff_drops():
    A, b = (array.astype(np.float32) for array in real_system("raw house table, one-hot"))
    eps = np.finfo(np.float32).eps
    checks, _ = dense_checks(A, b)
    assert clear_rank(A.astype(float), eps) == 10
    assert passes(checks, np.linalg.lstsq(A.astype(float), b, 1e-12)[0])
    assert not passes(checks, np.linalg.lstsq(A.astype(float), b, eps * len(A))[0])


def test_with_no_gap_any_fine_cutoff_is_right_and_a_coarse_one_is_not():
    A, b = dense_system((200, 40), None, condition=1e9)
    checks, cutoff = dense_checks(A, b)
    fits = [np.linalg.lstsq(A.astype(float), b, cutoff * scale)[0] for scale in (0.1, 1, 1000)]
    assert [passes(checks, x) for x in fits] == [True, True, False]


def test_the_systems_and_the_grid_reference_match_an_svd():
    values = np.linalg.svd(dense_system((8, 6), 1, condition=100, rank=3)[0], compute_uv=False)
    np.testing.assert_allclose(values, [1, 0.1, 0.01, 0, 0, 0], atol=1e-6)
    A, b = grid_system(5, 2)
    np.testing.assert_allclose(grid_solution(A, b, 5), np.linalg.lstsq(A.toarray(), b)[0])


def test_suites_and_rows_are_chosen_by_name():
    assert select(["real"]) == {"real": list(SUITES["real"].rows)}
    assert select(["real/ReLU features"]) == {"real": ["ReLU features"]}
    assert select(["real/wide"]) == {"real": ["wide ReLU features", "wide tanh features"]}
    assert list(select(["growth"])) == ["steps", "sparse"]
    with pytest.raises(ValueError, match="No suite or row"):
        select(["real/growth"])


@pytest.mark.thorough
def test_a_smoke_run_saves_every_solver_and_all_are_right(tmp_path):
    path = tmp_path / "speed.json"
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        for name in ["steps/128 × 1024", "sparse/gradient of a"]:
            assert main([name, "--small", "--save", str(path)]) == 0
    suites = json.loads(path.read_text(encoding="utf-8"))["suites"]
    entries = [e for rows in suites.values() for r in rows.values() for e in r["solvers"].values()]
    assert [one["right"] and one["seconds"] > 0 for one in entries] == [True] * 11


def test_the_page_with_every_row_has_at_most_200_lines_and_keeps_its_prose(tmp_path):
    suites = {name: dict.fromkeys(one.rows, row(entry(8.0))) for name, one in SUITES.items()}
    page = tmp_path / PAGE.name
    shutil.copy(PAGE, page)
    write_report({"environment": results.environment(), "suites": suites}, page)
    text, before = (one.read_text(encoding="utf-8") for one in (page, PAGE))
    assert text.split("<!-- generated -->")[0] == before.split("<!-- generated -->")[0]
    assert text.count("| digit pixels | 0.50× |") == 1
    assert len(text.splitlines()) <= 200
    assert page.with_suffix(".png").exists()


def race(own_seconds, own_reached, seed=0):
    case = {"epsilon": 0.01, "seed": seed}
    return [
        case | {"solver": "Triangle", "seconds": own_seconds, "reached": own_reached},
        case | {"solver": WITH_ILU, "seconds": 2.0, "reached": True},
    ]


def test_the_readmes_figures_are_those_of_the_saved_results():
    assert headline(results.load(results.SPEED)) in README.read_text(encoding="utf-8")


def test_a_run_stopped_by_its_cap_never_wins_and_loses_only_to_a_faster_one():
    assert share_won("Triangle", WITH_ILU, {"runs": race(1.0, False)}) == (0, 1)
    assert share_won("Triangle", WITH_ILU, {"runs": race(3.0, False)}) == (0, 0)


def test_a_claim_holds_only_if_it_does_on_every_seed():
    def verdict(second_seconds):
        runs = race(1.0, True) + race(second_seconds, True, seed=1)
        return CLAIMS[0].verdict({"seeds": 2, "runs": runs, "unsolvable": []})

    assert (verdict(1.0), verdict(3.0)) == ("held", "held on 1, failed on 1")
