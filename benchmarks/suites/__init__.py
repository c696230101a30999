"""The workloads. Each suite is a function that takes `small` and returns what it measured."""

import jax

from benchmarks.results import Record, environment
from benchmarks.suites import calls, compiling, dense, growth, memory, sparse, training

# With each suite, whether 64-bit numbers are on. Float32 runs without, as it does for most users.
SUITES = {
    "families": (dense.families, True),
    "batch": (dense.batch, False),
    "training": (training.training, False),
    "compile": (compiling.compile_time, False),
    "prepared": (calls.prepared, False),
    "eager": (calls.eager, False),
    "step": (calls.triangle_step, True),
    "grid": (sparse.grid, True),
    "public": (sparse.public, True),
    "memory": (memory.memory, True),
    "growth": (growth.growth, True),
}


def run_suite(name: str, small: bool) -> Record:
    suite, x64 = SUITES[name]
    jax.config.update("jax_enable_x64", x64)
    return {"small": small, "environment": environment()} | suite(small)
