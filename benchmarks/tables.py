"""Measured rows as text: a Markdown table for the manual, and a listing for the terminal."""

import statistics
from collections.abc import Iterable, Sequence

from benchmarks.workload import Record, is_over


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def duration(seconds: float) -> str:
    for unit, size in [("µs", 1e-6), ("ms", 1e-3)]:
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def best_peer(row: Record, cost: str) -> str | None:
    """The cheapest peer that is right."""
    solvers = row["solvers"]
    peers = [name for name in solvers if solvers[name]["right"] and not name.startswith("tajax")]
    return min(peers, key=lambda name: solvers[name][cost], default=None)


def ratio(row: Record, cost: str) -> float | None:
    """The best peer's cost over tajax's. There is none unless both are right."""
    peer = best_peer(row, cost)
    if peer is None or not row["solvers"].get("tajax", {}).get("right"):
        return None
    return _over_tajax(row, peer, cost)


def ratio_text(row: Record, cost: str) -> str:
    if (found := ratio(row, cost)) is not None:
        return times_text(found)
    own = row["solvers"].get("tajax")
    if own is None or "failed" in own:
        return "tajax failed" if own else "none"
    return "no peer is right" if own["right"] else "tajax is wrong"


def suite_table(rows: dict[str, Record], cost: str) -> str:
    """A row for each workload and a column for each solver."""
    names = _solver_names(rows)
    lines = [
        [
            title + (" †" if "residual" in row["allowed"] else ""),
            ratio_text(row, cost),
            *(_cell(row, name, cost) for name in names),
        ]
        for title, row in rows.items()
    ]
    return table(["workload", "ratio", *names], lines)


def listing(row: Record, cost: str) -> str:
    """Each solver's cost, that over tajax's, and all its errors."""
    lines = []
    for name, entry in row["solvers"].items():
        if "failed" in entry:
            lines.append(f"  {name:24} failed: {entry['failed']}")
            continue
        over = _over_tajax(row, name, cost)
        notes = [f"{check} {error_text(error)}" for check, error in entry["errors"].items()]
        notes += [f"at {entry['setting']:.4g}"] if "setting" in entry else []
        lines.append(
            f"  {name:24} {_amount(row, name, cost):>8} {times_text(over) if over else '':>7}"
            f"  {'right' if entry['right'] else 'WRONG'}  {', '.join(notes)}"
        )
    allowed = ", ".join(f"{check} {error_text(limit)}" for check, limit in row["allowed"].items())
    return "\n".join([*lines, f"  ratio: {ratio_text(row, cost)}. Allowed: {allowed}"])


def means(rows: dict[str, Record], cost: str) -> str:
    """The ratios over several rows: to the best peer, and to each solver, right or not."""
    columns = {"the best right peer": [ratio(row, cost) for row in rows.values()]}
    for name in _solver_names(rows):
        columns[name] = [_over_tajax(row, name, cost) for row in rows.values()]
    return "\n".join(
        f"  {name:24} geometric mean {times_text(statistics.geometric_mean(ratios))}, "
        f"least {times_text(min(ratios))}, over {len(ratios)} of {len(rows)} rows"
        for name, column in columns.items()
        if name != "tajax" and (ratios := [one for one in column if one])
    )


def _solver_names(rows: dict[str, Record]) -> list[str]:
    return list(dict.fromkeys(name for row in rows.values() for name in row["solvers"]))


def _over_tajax(row: Record, name: str, cost: str) -> float | None:
    other, own = (row["solvers"].get(one, {}).get(cost) for one in (name, "tajax"))
    return other / own if other and own else None


def _cell(row: Record, name: str, cost: str) -> str:
    """The cost, with the first error or, for a wrong answer, the first that is too large."""
    entry = row["solvers"].get(name)
    if entry is None or "failed" in entry:
        return "failed" if entry else ""
    errors, amount = entry["errors"], _amount(row, name, cost)
    first = next(iter(errors))
    if entry["right"]:
        mark = "**" if name == best_peer(row, cost) else ""
        return f"{mark}{amount}{mark} ({error_text(errors[first])})"
    fault = next((one for one in errors if is_over(errors[one], row["allowed"][one])), first)
    return f"~~{amount}~~ ({'' if fault == first else fault + ' '}{error_text(errors[fault])})"


def _amount(row: Record, name: str, cost: str) -> str:
    amount = row["solvers"][name][cost]
    return duration(amount) if cost == "seconds" else f"{amount / row['bytes_of_A']:.1f} A"


def times_text(ratio: float) -> str:
    return f"{ratio:.0f}×" if ratio >= 10 else f"{ratio:#.2g}×"


def error_text(error: float | None) -> str:
    return "NaN" if error is None else f"{error:.1e}".replace("e-0", "e-") if error else "0"
