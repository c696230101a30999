"""JAX fixes its devices when it starts, so these tests run in a process of their own."""

import pytest

from tests.sharding.test_sharding import run_together


@pytest.mark.thorough
def test_each_device_solves_its_own_system(tmp_path):
    command = ["-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/manual_axes/on_a_grid.py"]
    (output,) = run_together(tmp_path, 4, command)
    assert "passed" in output and "skipped" not in output
