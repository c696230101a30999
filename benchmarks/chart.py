"""The chart of docs/performance.md: each row against its target, and time against size."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from benchmarks.results import Record
from benchmarks.verdicts import least_speedup, row_verdict, speedup

_OUTCOMES = {
    True: ("target met", "#0072B2"),
    False: ("target missed", "#D55E00"),
    None: ("counts toward a mean", "#999999"),
}
_RIVAL_COLOURS = ("#E69F00", "#CC79A7", "#009E73", "#999999")


def draw_chart(results: list[Record], path: Path) -> None:
    rows = [row for result in results for row in result.get("rows", [])]
    series = [one for result in results for one in result.get("series", [])]
    heights = [1.2 + 0.26 * len(rows), 3.6 if series else 0.01]
    figure = Figure(figsize=(10, sum(heights)), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=heights)
    _draw_speedups(top.subplots(), rows)
    for index, one in enumerate(series):
        _draw_series(bottom.add_subplot(1, len(series), index + 1), one)
    handles = [Patch(color=colour, label=label) for label, colour in _OUTCOMES.values()]
    handles.append(Line2D([], [], color="black", marker="|", ms=12, ls="", label="target"))
    top.legend(handles=handles, loc="outside upper right", ncols=len(handles), frameon=False)
    figure.savefig(path, dpi=90)


def _draw_speedups(ax: Axes, rows: list[Record]) -> None:
    for place, row in enumerate(rows):
        ratio, target, verdict = speedup(row), least_speedup(row), row_verdict(row)
        if ratio is not None:
            ax.barh(place, ratio - 1, left=1, height=0.7, color=_OUTCOMES[verdict.met][1])
        if target is not None:
            ax.plot(target, place, "|", color="black", ms=12, mew=2)
        label = verdict.measured if ratio is None else f"{ratio:.2f}×"
        ax.text(1.01, place, label, va="center", size=9, transform=ax.get_yaxis_transform())
    ax.axvline(1, color="black", lw=0.6)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:.3g}×")
    ax.use_sticky_edges = False
    ax.set_yticks(range(len(rows)), [row["title"] for row in rows], size=9)
    ax.set(ylim=(len(rows), -1), xlabel="the peer's time over tajax's (right is faster)")


def _draw_series(ax: Axes, series: Record) -> None:
    unknowns = [row["unknowns"] for row in series["rows"]]
    by_solver = zip(*(row["entries"] for row in series["rows"]), strict=True)
    for entries, colour in zip(by_solver, (_OUTCOMES[True][1], *_RIVAL_COLOURS), strict=False):
        seconds = [entry["seconds"] for entry in entries]
        right = [entry["right"] for entry in entries]
        ax.loglog(unknowns, seconds, "o-", markevery=right, c=colour, label=entries[0]["solver"])
        ax.loglog(unknowns, seconds, "x", markevery=[not flag for flag in right], c=colour)
    ax.set(title=series["title"], xlabel="unknowns", ylabel="seconds")
    ax.legend(frameon=False, fontsize=9)
