"""The README's figures, from the saved results."""

import statistics

from benchmarks.tables import duration, error_text, ratio, table, times_text
from benchmarks.workload import Record

_PEERS = "lineax SVD", "lstsq"
_FEATURES, _COMPILING = "ReLU features", "compiling a step, 2000 × 500"


def headline(result: Record) -> str:
    """A table of the real matrices' steps, and how many of them are judged by their residual."""
    real, names = result["suites"]["real"], ("tajax", *_PEERS)
    compiling = result["suites"]["calls"][_COMPILING]["solvers"]

    def error(name: str) -> str:
        entry = real[_FEATURES]["solvers"][name]
        return error_text(entry["errors"]["x"]) + (
            "" if entry["right"] else ", with a wrong gradient"
        )

    def speeds(row: Record) -> list[float]:
        own = row["solvers"]["tajax"]["seconds"]
        return [*(row["solvers"][name]["seconds"] / own for name in _PEERS), ratio(row, "seconds")]

    right = [str(sum(row["solvers"][name]["right"] for row in real.values())) for name in names]
    columns, count = list(zip(*map(speeds, real.values()), strict=True)), len(real)
    means, worst = (
        [times_text(of(one)) for one in columns] for of in (statistics.geometric_mean, min)
    )
    rows = [
        [f"right, of the {count}", *right, ""],
        ["error of x on ReLU features, 1797 × 512", *map(error, names), ""],
        ["speed on those features", "", *map(times_text, speeds(real[_FEATURES]))],
        [f"speed on the {count}, geometric mean", "", *means],
        [f"speed on the worst of the {count}", "", *worst],
        [_COMPILING, *(duration(compiling[name]["seconds"]) for name in names), ""],
    ]
    header = [
        "",
        "tajax",
        "lineax SVD",
        "`jnp.linalg.lstsq`",
        "the fastest of six peers that is right",
    ]
    errors = [
        row["solvers"]["tajax"]["errors"]["x"] for row in real.values() if "x" in row["allowed"]
    ]
    return (
        f"{table(header, rows)}\n\n{count - len(errors)} of the {count} have no gap in their "
        "singular values, so no one x is right, and they are judged only by\ntheir residual. "
        f"On the other {len(errors)}, tajax's x is right to {error_text(max(errors))}.\n"
    )
