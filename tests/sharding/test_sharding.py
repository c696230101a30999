"""JAX fixes its devices when it starts, so every sharded solve runs in a process of its own."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TIMEOUT_SECONDS = 600


def run_together(folder, devices, *commands):
    """Run Python with each list of arguments at once, and return what each printed."""
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    # A proxy would intercept the connection between the processes.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    logs = [folder / f"{index}.log" for index in range(len(commands))]
    with ExitStack() as stack:
        processes = []
        for command, log in zip(commands, logs, strict=True):
            process = subprocess.Popen(
                [sys.executable, *command],
                cwd=ROOT,
                env=environment,
                stdout=stack.enter_context(log.open("w")),
                stderr=subprocess.STDOUT,
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        codes = [process.wait(TIMEOUT_SECONDS) for process in processes]
    outputs = [log.read_text() for log in logs]
    assert not any(codes), "\n".join(outputs)
    return outputs


@pytest.mark.thorough
def test_four_devices_give_the_one_device_answers_without_gathering_A(tmp_path):
    command = ["-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/sharding/on_four_devices.py"]
    (output,) = run_together(tmp_path, 4, command)
    assert "passed" in output and "skipped" not in output


@pytest.mark.thorough
def test_two_processes_give_the_one_device_answers_without_gathering_A(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    commands = [["-m", "tests.sharding.one_of_two", str(port), str(index)] for index in range(2)]
    for index, output in enumerate(run_together(tmp_path, 1, *commands)):
        assert f"process {index} agrees with NumPy" in output
