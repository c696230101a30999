"""`python -m benchmarks.report`: rewrite the generated parts of a page from the saved results."""

import argparse
import re
from pathlib import Path

from benchmarks import results
from benchmarks.chart import draw_chart
from benchmarks.results import Record
from benchmarks.suites import SUITES
from benchmarks.tables import suite_tables, verdict_table
from benchmarks.verdicts import suite_verdicts

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
_BLOCK = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def write_report(page: Path) -> None:
    """Fill each marked block of `page`, and draw the chart beside it."""
    measured = {name: result for name in SUITES if (result := results.load(name))}
    blocks = {name: suite_tables(result) for name, result in measured.items()}
    if measured:
        chart = page.with_suffix(".png")
        draw_chart(list(measured.values()), chart)
        verdicts = [verdict for result in measured.values() for verdict in suite_verdicts(result)]
        blocks["summary"] = verdict_table(verdicts)
        blocks["chart"] = f"![Speed against each target, and time against size]({chart.name})"
        blocks["environment"] = _environments(measured)

    def fill(match: re.Match[str]) -> str:
        return f"{match[1]}\n{blocks.get(match[2], 'Not measured yet.')}\n\n{match[3]}"

    page.write_text(_BLOCK.sub(fill, page.read_text(encoding="utf-8")), encoding="utf-8")


def _environments(measured: dict[str, Record]) -> str:
    suites: dict[str, list[str]] = {}
    for name, result in measured.items():
        warning = " **A smoke run, at tiny sizes.**" if result["small"] else ""
        suites.setdefault(results.describe(result["environment"]) + warning, []).append(name)
    if len(suites) == 1:
        return next(iter(suites))
    return "\n".join(f"- {', '.join(names)}: {text}" for text, names in suites.items())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__)
    parser.add_argument("page", nargs="?", type=Path, default=PAGE)
    write_report(parser.parse_args().page)
