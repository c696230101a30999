"""Every test runs with 64-bit numbers on, and with strict dtype and rank promotion."""

import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# Nearly all of the suite's time is compilation, which these flags cut to a half or a quarter. Set
# XLA_FLAGS yourself, even to nothing, to test the code that XLA generates by default.
_QUICK_COMPILE = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    _QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILE)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public matrices and certified fits."""
    folder = os.environ.get("TAJAX_TEST_DATA")
    if not folder:
        pytest.skip("TAJAX_TEST_DATA does not name the folder with matrices/ and strd.json")
    return Path(folder)
