"""The time to trace, lower and compile the first training step."""

import jax

from benchmarks import lineax_solvers
from benchmarks.results import Record
from benchmarks.solvers import jax_lstsq, tajax_default, with_gradients
from benchmarks.suites.training import workloads
from benchmarks.timing import in_fresh_process, time_once

_SOLVERS = {
    "tajax": ("tajax", tajax_default),
    "lineax LSMR": ("peer", lineax_solvers.lsmr),
    "jnp.linalg.lstsq": ("side", jax_lstsq),
}


def compile_time(small: bool) -> Record:
    workload = workloads(small)[0]
    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in workload.arrays()]
    entries = [
        {"solver": name, "role": role, "runs": 1, "right": True}
        | in_fresh_process(_compile_once, name, shapes)
        for name, (role, _) in _SOLVERS.items()
    ]
    title = f"compiling the gradient, {workload.title}"
    return {"rows": [{"title": title, "target": {"at_least": 1, "aim": 2}, "entries": entries}]}


def _compile_once(name: str, shapes: list[jax.ShapeDtypeStruct]) -> Record:
    jax.config.update("jax_enable_compilation_cache", False)
    jax.jit(lambda x: x + 1)(1.0)  # starts the backend, which is no solver's cost
    function = jax.jit(with_gradients(_SOLVERS[name][1]))
    tracing, traced = time_once(lambda: function.trace(*shapes, 0.0))
    lowering, lowered = time_once(traced.lower)
    compiling, _ = time_once(lowered.compile)
    parts = {"trace": tracing, "lower": lowering, "compile": compiling}
    return {"seconds": sum(parts.values())} | parts
