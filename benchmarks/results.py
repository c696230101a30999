"""Result files, with the versions and the hardware that gave them."""

import datetime
import json
import os
import platform
from importlib import metadata
from pathlib import Path

import jax

from benchmarks.workload import Record

FOLDER = Path(__file__).parent / "results"
SPEED, PAPER = FOLDER / "speed.json", FOLDER / "paper.json"

_PACKAGES = ("jax", "jaxlib", "equinox", "lineax", "numpy", "scipy", "optax", "jaxnnls")
# Each of these changes the speed of LAPACK or XLA. Only whether it is set is recorded.
_VARIABLES = (
    "OPENBLAS_CORETYPE",
    "OPENBLAS_L2_SIZE",
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "XLA_FLAGS",
)


def load(path: Path) -> Record | None:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else None


def save(path: Path, result: Record) -> None:
    """Write a result, with five digits in each float."""
    rounded = json.loads(json.dumps(result), parse_float=lambda text: float(f"{float(text):.5g}"))
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps(rounded, indent=1, ensure_ascii=False, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def environment() -> Record:
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    return {
        "date": datetime.date.today().isoformat(),
        "processor": _processor(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "backend": jax.default_backend(),
        "versions": {"Python": platform.python_version()}
        | {name: installed[name] for name in _PACKAGES if name in installed},
        "variables_set": {name: name in os.environ for name in _VARIABLES},
    }


def describe(environment: Record) -> str:
    """An environment in a sentence or two."""
    versions = ", ".join(f"{name} {version}" for name, version in environment["versions"].items())
    variables = [name for name, is_set in environment["variables_set"].items() if is_set]
    tuning = f"Set: {', '.join(variables)}." if variables else "No BLAS or XLA tuning was set."
    return (
        "{processor}, {cores} cores, {system}, {backend} backend, on {date}".format(**environment)
        + f"; {versions}. {tuning}"
    )


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or "unknown processor"
