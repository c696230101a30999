"""Every test runs with 64-bit numbers on, and with strict dtype and rank promotion."""

import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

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
