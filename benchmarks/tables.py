"""Results as Markdown tables."""

from collections.abc import Iterable, Sequence

from benchmarks.results import Record
from benchmarks.verdicts import Verdict, fastest_peer


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table without its empty columns."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    if not columns:
        return ""
    names, *lines = zip(*columns, strict=True)
    return "\n".join(f"| {' | '.join(line)} |" for line in [names, ["---"] * len(names), *lines])


def duration(seconds: float) -> str:
    for unit, size in [("s", 1.0), ("ms", 1e-3)]:
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-6:.3g} µs"


def verdict_table(verdicts: Iterable[Verdict]) -> str:
    words = {True: "met", False: "**missed**", None: ""}
    aim_words = {True: ": reached", False: ": not reached", None: ""}
    return table(
        ["workload", "measured", "target", "verdict", "aim"],
        (
            [v.workload, v.measured, v.target, words[v.met], v.aim + aim_words[v.aim_met]]
            for v in verdicts
        ),
    )


def suite_tables(result: Record) -> str:
    """Every measurement of a suite."""
    if "systems" in result:
        return _memory_table(result["systems"])
    if "series" in result:
        return "\n\n".join(_series_table(series) for series in result["series"])
    return "\n\n".join(_row_table(row) for row in result["rows"])


def _row_table(row: Record) -> str:
    peer = fastest_peer(row)
    parts = ("trace", "lower", "compile")
    lines = [
        [
            entry["solver"],
            "**fastest right peer**" if entry is peer else entry["role"].replace("tajax", ""),
            ("over " if entry.get("cut_short") else "") + duration(entry["seconds"]),
            *(duration(entry[part]) if part in entry else "" for part in parts),
            _error(entry, "error"),
            _error(entry, "gradient_error"),
            _rightness(entry),
            f"{entry['steps']:,}" if entry.get("steps") else "",
            f"{entry['tolerance']:.1e}" if entry.get("tolerance") else "",
        ]
        for entry in row["entries"]
    ]
    header = ["solver", "role", "time", *parts, "error", "gradient error", "right"]
    allowed = f" Right means an error of at most {row['allowed']:.1e}." if "allowed" in row else ""
    return f"**{row['title']}.**{allowed}\n\n" + table([*header, "steps", "tolerance"], lines)


def _error(entry: Record, key: str) -> str:
    if key not in entry:
        return ""
    if entry.get("raised"):
        return "it raised"
    return "not finite" if entry[key] is None else f"{entry[key]:.1e}"


def _rightness(entry: Record) -> str:
    if "error" not in entry:
        return ""
    return "yes" if entry["right"] else "cut short" if entry.get("cut_short") else "no"


def _series_table(series: Record) -> str:
    def cell(entry: Record) -> str:
        wrong = "" if entry["right"] else ", not right"
        return f"{duration(entry['seconds'])} ({_error(entry, 'error')}{wrong})"

    solvers = [entry["solver"] for entry in series["rows"][0]["entries"]]
    lines = ([row["title"], *map(cell, row["entries"])] for row in series["rows"])
    return f"**{series['title']}.** Time (error).\n\n" + table(["size", *solvers], lines)


def _memory_table(systems: list[Record]) -> str:
    return table(
        ["system", "entries", "prepare", "solve", "steps", "a step", "error", "peak memory"],
        (
            [
                system["title"],
                f"{system['entries']:,}",
                duration(system["prepare_seconds"]),
                duration(system["seconds"]),
                str(system["steps"]),
                duration(system["step_seconds"]),
                _error(system, "error"),
                f"{system['peak_bytes'] / 1e9:.2f} GB",
            ]
            for system in systems
        ),
    )
