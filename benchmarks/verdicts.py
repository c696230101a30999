"""From measurements to verdicts: which peer counts, the ratio to it, and whether a target is met.

A row's target may hold `at_least` (a speed-up) or `at_most` (a multiple of the peer's time), a
higher `aim`, and `ahead_of`, a solver that the aim also asks tajax to beat.
"""

import itertools
import statistics
from typing import NamedTuple

from benchmarks.results import Record


class Verdict(NamedTuple):
    workload: str
    measured: str
    target: str
    met: bool | None
    """None where there is no target."""
    aim: str = ""
    aim_met: bool | None = None


def fastest_peer(row: Record) -> Record | None:
    """The quickest peer whose answer is right, gradient included."""
    peers = [entry for entry in row["entries"] if entry["role"] == "peer" and entry["right"]]
    return min(peers, key=lambda entry: entry["seconds"], default=None)


def own_entry(row: Record) -> Record:
    return next(entry for entry in row["entries"] if entry["role"] == "tajax")


def speedup(row: Record) -> float | None:
    """The fastest right peer's time over tajax's. There is none unless both are right."""
    own, peer = own_entry(row), fastest_peer(row)
    return peer["seconds"] / own["seconds"] if peer and own["right"] else None


def row_verdict(row: Record) -> Verdict:
    target, ratio, own, peer = row["target"], speedup(row), own_entry(row), fastest_peer(row)
    if ratio is None:
        measured = "no peer is right" if own["right"] else "tajax is not right"
    elif "at_most" in target:
        measured = f"{1 / ratio:.2f} times the time of {peer['solver']}"
    else:
        measured = f"{ratio:.2f}× {peer['solver']}"

    if "at_most" in target:
        wanted = f"at most {target['at_most']:g}"
    elif "at_least" in target:
        wanted = f"{target['at_least']:g}×"
    else:
        return Verdict(row["title"], measured, "", None)
    verdict = Verdict(row["title"], measured, wanted, (ratio or 0) >= least_speedup(row))
    if "aim" not in target:
        return verdict
    rivals = [entry for entry in row["entries"] if entry["solver"] == target.get("ahead_of")]
    return verdict._replace(
        aim=f"{target['aim']:g}×" + "".join(f", ahead of {rival['solver']}" for rival in rivals),
        aim_met=(ratio or 0) >= target["aim"]
        and all(own["seconds"] < rival["seconds"] for rival in rivals),
    )


def least_speedup(row: Record) -> float | None:
    """The row's target as a speed-up."""
    target = row["target"]
    return 1 / target["at_most"] if "at_most" in target else target.get("at_least")


def suite_verdicts(result: Record) -> list[Verdict]:
    verdicts = [row_verdict(row) for row in result.get("rows", [])]
    if "mean" in result:
        verdicts.append(_mean_verdict(result["rows"], **result["mean"]))
    if "systems" in result:
        verdicts += _memory_verdicts(result["systems"], **result["limits"])
    return verdicts


def _mean_verdict(rows: list[Record], title: str, at_least: float) -> Verdict:
    ratios = [speedup(row) for row in rows]
    if None in ratios:
        return Verdict(title, "a row has no ratio", f"{at_least:g}×", False)
    mean = statistics.geometric_mean(ratios)
    return Verdict(title, f"{mean:.2f}×", f"{at_least:g}×", mean >= at_least)


def _memory_verdicts(systems: list[Record], peak_bytes: float, growth: float) -> list[Verdict]:
    """The middle system is held to `peak_bytes`, and each tenfold step up to `growth`."""
    middle = systems[1]
    verdicts = [
        Verdict(
            f"peak memory, {middle['title']}",
            f"{middle['peak_bytes'] / 1e9:.2f} GB",
            f"under {peak_bytes / 1e9:g} GB",
            middle["right"] and middle["peak_bytes"] < peak_bytes,
        )
    ]
    for smaller, larger in itertools.pairwise(systems):
        for key, what in [("step_seconds", "a step's time"), ("peak_bytes", "peak memory")]:
            ratio = larger[key] / smaller[key]
            title = f"{what}, ten times the entries by {larger['grown_by']}"
            met = larger["right"] and ratio <= growth
            verdicts.append(Verdict(title, f"{ratio:.1f} times", f"at most {growth:g}", met))
    return verdicts
