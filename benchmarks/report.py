"""`python -m benchmarks.report`: write the saved results into the manual and the README."""

import re
import statistics
import sys
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks import results
from benchmarks.headline import headline
from benchmarks.suites import SUITES
from benchmarks.tables import ratio, ratio_text, suite_table
from benchmarks.workload import Record

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
README = PAGE.parents[1] / "README.md"
_GENERATED = re.compile(r"(?<=<!-- generated -->\n).*(?=<!-- end -->)", re.S)


def write_report(result: Record, page: Path = PAGE) -> None:
    """Replace the page's generated part, and draw the chart beside it."""
    measured = {
        name: {title: saved[title] for title in suite.rows if title in saved}
        for name, suite in SUITES.items()
        if (saved := result["suites"].get(name))
    }
    chart = page.with_suffix(".png")
    _draw_chart(
        {name: measured[name] for name in measured if SUITES[name].cost == "seconds"}, chart
    )
    parts = [
        results.describe(result["environment"]),
        f"![The time of the fastest right peer over tajax's, on each workload]({chart.name})",
    ]
    for name, rows in measured.items():
        suite = SUITES[name]
        ratios = [one for row in rows.values() if (one := ratio(row, suite.cost))]
        caption = f"Suite `{name}`. {suite.caption}"
        if name == "real" and ratios:
            mean = statistics.geometric_mean(ratios)
            caption += f" The geometric mean of the {len(ratios)} ratios is {mean:.2f}×."
        parts.append(f"### {suite.title}\n{caption}\n\n{suite_table(rows, suite.cost)}")
    _replace_generated(page, "\n\n".join(parts) + "\n\n")


def _replace_generated(page: Path, text: str) -> None:
    page.write_text(_GENERATED.sub(lambda _: text, page.read_text(encoding="utf-8")), "utf-8")


def _draw_chart(measured: dict[str, dict[str, Record]], path: Path) -> None:
    """A bar for each row, from 1 to its ratio, under the title of its suite."""
    lines: list[tuple[str, Record | None]] = []
    for name, rows in measured.items():
        lines += [(SUITES[name].title, None), *rows.items()]
    figure = Figure(figsize=(9, 1 + 0.18 * len(lines)), layout="constrained")
    ax = figure.subplots()
    for place, (_, row) in enumerate(lines):
        if row is not None:
            if found := ratio(row, "seconds"):
                ax.barh(place, found - 1, left=1, color="#0072B2" if found >= 1 else "#D55E00")
            style = {"va": "center", "size": 8, "transform": ax.get_yaxis_transform()}
            ax.text(1.01, place, ratio_text(row, "seconds"), **style)
    ax.axvline(1, color="black", linewidth=0.6)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:.3g}×")
    ax.set_yticks(range(len(lines)), [title.replace("`", "") for title, _ in lines], size=8)
    for label, (_, row) in zip(ax.get_yticklabels(), lines, strict=True):
        label.set_fontweight("bold" if row is None else "normal")
    ax.tick_params(left=False)
    ax.grid(axis="x", alpha=0.25)
    ax.use_sticky_edges = False
    ax.set(ylim=(len(lines), -1), xlabel="the fastest right peer's time over tajax's")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    if (saved := results.load(results.SPEED)) is None:
        sys.exit("There are no results yet. Run `python -m benchmarks --save` first.")
    write_report(saved)
    _replace_generated(README, headline(saved))
