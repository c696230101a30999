"""The command line's one job: read, solve, write and report."""

import argparse
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import jax
import numpy as np

import tajax
from tajax._cli import report
from tajax._cli.arguments import DECIMAL_MARKS, METHODS, parse_arguments
from tajax._cli.demo import run_demo
from tajax._cli.errors import InputError
from tajax._cli.formats.contents import Matrix
from tajax._cli.reading import Bounds, Source, read_bounds, read_system
from tajax._cli.writing import check_output, write_solution

# 130 is what a shell reports for a command ended by Ctrl-C.
SUCCESS, FAILED, UNUSABLE_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run `python -m tajax` and return its exit status."""
    jax.config.update("jax_enable_x64", True)
    try:
        options = parse_arguments(argv)
        with jax.default_device(_device_with_doubles()):
            if options.A is not None:
                return _solve_files(options)
            return SUCCESS if run_demo() else _fail(FAILED, "the demonstration failed a check")
    except InputError as error:
        return _fail(UNUSABLE_INPUT, str(error))
    except MemoryError:
        return _fail(FAILED, "out of memory")
    except jax.errors.JaxRuntimeError as error:
        return _fail(FAILED, f"JAX could not run the solve: {error}")
    except KeyboardInterrupt:
        return _fail(INTERRUPTED, "interrupted")


def _device_with_doubles() -> str | None:
    """A TPU has no float64, so the CPU stands in."""
    if (jax.config.values["jax_platforms"] or "").startswith("tpu"):  # which may hide the CPU
        jax.config.update("jax_platforms", "cpu")
    return "cpu" if jax.default_backend() == "tpu" else jax.config.values["jax_default_device"]


def _solve_files(options: argparse.Namespace) -> int:
    if options.output:
        given = (options.A, options.b, options.lower, options.upper)
        check_output(options.output, [each.path for each in given if isinstance(each, Source)])
    decimal = DECIMAL_MARKS.get(options.decimal)
    A, b, b_given, notes = inputs = read_system(options.A, options.b, decimal)
    bounds, notes_on_bounds = read_bounds(options.lower, options.upper, inputs, decimal)

    started = time.perf_counter()
    with _ctrl_c_ends_process():
        solution = _solve(A, b, bounds, options)
    seconds = time.perf_counter() - started

    if not np.all(solution.converged):
        unwritten = f" {options.output} was not written." if options.output else ""
        return _fail(FAILED, report.describe_failure(solution, b) + unwritten)
    if options.output:
        write_solution(options.output, np.asarray(solution.x))
    lines = [
        ("A", report.describe_matrix(A)),
        ("b", report.describe_matrix(b) if b_given else "all ones, since none was given"),
        *(("read", note) for note in notes + notes_on_bounds),
        *report.describe_solution(solution, b, ridge=options.ridge, bounded=bounds is not None),
        ("time", f"{seconds:.2f} s, compilation included"),
        *report.describe_x(np.asarray(solution.x)),
        ("x", f"written to {options.output}" if options.output else "not saved: use --output FILE"),
    ]
    print(report.align(lines))
    return SUCCESS


def _solve(
    A: Matrix, b: np.ndarray, bounds: Bounds | None, options: argparse.Namespace
) -> tajax.Solution:
    try:
        solution = tajax.solve(
            A,
            b,
            method=METHODS[options.method]() if options.method else None,
            rtol=options.rtol,
            atol=options.atol or 0.0,
            max_steps=options.max_steps,
            ridge=options.ridge,
            radius=options.radius,
            bounds=bounds,
            on_failure="ignore",  # so that a failure can be told in one line
            progress=sys.stderr.isatty(),
        )
    except ValueError as error:  # options that do not go together
        raise InputError(str(error)) from None
    return jax.block_until_ready(solution)


@contextmanager
def _ctrl_c_ends_process() -> Iterator[None]:
    """KeyboardInterrupt cannot stop a compiled loop: Python would wait at exit for it to finish."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _fail(status: int, message: str) -> int:
    print("tajax:", " ".join(message.splitlines()), file=sys.stderr)
    return status
