"""The suites, in the order in which they run and are reported."""

from benchmarks.suites import bounds, calls, deblurring, dense, memory, models, ridges, sparse

SUITES = {
    "real": dense.REAL,
    "steps": dense.STEPS,
    "memory": memory.MEMORY,
    "solves": dense.SOLVES,
    "families": dense.FAMILIES,
    "ridges": ridges.RIDGES,
    "bounds": bounds.BOUNDS,
    "models": models.MODELS,
    "sparse": sparse.SPARSE,
    "deblurring": deblurring.DEBLURRING,
    "calls": calls.CALLS,
}
