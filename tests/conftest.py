"""Every test runs with 64-bit numbers on, and with strict dtype and rank promotion."""

import gc
import os
from collections import Counter
from pathlib import Path

import jax
import pytest
import scipy.linalg  # noqa: F401  (loaded now, so that the limit on threads reaches its BLAS)
import threadpoolctl
from hypothesis import settings
from hypothesis.internal.conjecture import providers

# Nearly all of the suite's time is compilation, which these flags cut to a half or a quarter. Set
# XLA_FLAGS yourself, even to nothing, to test the code that XLA generates by default.
_QUICK_COMPILE = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    _QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
else:  # each loop that calls no library becomes one kernel
    _QUICK_COMPILE += " --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=9999999"
os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILE)

# Each worker has one core, which the idle BLAS threads of another would take by spinning.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpoolctl.threadpool_limits(1, "blas")
# Tracing makes millions of objects that live on in JAX's caches, and each collection visits them.
gc.set_threshold(200_000, 100, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Hypothesis also draws the constants that it finds in the source of whatever has been imported, so
# its examples would change with every edit, and with the order in which the workers take tests.
providers._get_local_constants = providers.Constants
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run the slowest cases too")


def pytest_collection_modifyitems(config, items):
    """Leave out a `thorough` test's cases beyond its first `after`, unless they are asked for."""
    named = config.option.keyword or any("::" in argument for argument in config.args)
    if named or config.option.thorough:
        return
    seen, kept, left_out = Counter(), [], []
    for item in items:
        mark = item.get_closest_marker("thorough")
        seen[item.function] += 1
        beyond = mark is not None and seen[item.function] > mark.kwargs.get("after", 0)
        (left_out if beyond else kept).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


@pytest.fixture(scope="session")
def data():
    """The folder of public matrices and certified fits."""
    folder = os.environ.get("TAJAX_TEST_DATA")
    if not folder:
        pytest.skip("TAJAX_TEST_DATA does not name the folder with matrices/ and strd.json")
    return Path(folder)


@pytest.fixture(autouse=True)
def _room_for_more_programs():
    """Drop compiled programs before they use up Linux's 65,530 memory maps, where XLA aborts."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
