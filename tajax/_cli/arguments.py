"""The command line's options."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import tajax
from tajax._cli.errors import InputError
from tajax._cli.formats.numerals import parse_real
from tajax._cli.reading import Source

METHODS = {
    "conjugate": tajax.ConjugateTriangle,
    "rounded": tajax.RoundedTriangle,
    "triangle": tajax.Triangle,
}
DECIMAL_MARKS = {"point": ".", "comma": ","}
_BOUND_OPTIONS = ("--lower", "--upper")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """The options in `argv`. One that was not given is None."""
    parser = _Parser(
        prog="python -m tajax",
        description="Find the x of least norm that minimises |Ax - b|, in double precision. "
        "With no file, run a demonstration that checks itself.",
        epilog="Exit status: 0 on success, 1 if the solve failed, 2 for a bad file or option.",
    )
    add = parser.add_argument
    add(
        "A",
        nargs="?",
        type=Source.parse,
        help="the matrix: a text table, or a Matrix Market, .npy, .npz or .mat file. "
        "FILE:NAME picks one of several arrays",
    )
    add(
        "b",
        nargs="?",
        type=Source.parse,
        help="the right-hand side, or one a column (default: the b in A's file, or all ones)",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write x to .npy, .csv, .txt, .mtx or .mtx.gz",
    )
    add("--rtol", type=_amount, help="relative tolerance (default: as tight as float64 allows)")
    add("--atol", type=_amount, help="stop once |Ax - b| is this small (default: 0)")
    add("--max-steps", type=_count, metavar="N", help="step limit (default: by size and method)")
    add("--ridge", type=_amount, help="minimise |Ax - b|^2 + RIDGE |x|^2")
    add("--radius", type=_amount, help="keep |x| at most this")
    for option, side in zip(_BOUND_OPTIONS, ("least", "most"), strict=True):
        limit = f"keep each entry of x at {side} this: a number, or a file with one for each"
        add(option, type=_bound, metavar="BOUND", help=limit)
    add("--method", choices=METHODS, help="default: chosen by the kind and shape of A")
    add("--decimal", choices=DECIMAL_MARKS, help="the decimal mark, where a table reads either way")
    add("--version", action="version", version=f"tajax {tajax.__version__}")
    options = parser.parse_intermixed_args(_join_bounds(sys.argv[1:] if argv is None else argv))
    if options.A is None and any(value is not None for value in vars(options).values()):
        parser.error("options need a matrix file; the demonstration takes none")
    if options.radius is not None and (options.lower, options.upper) != (None, None):
        parser.error("--radius does not go with --lower or --upper")
    return options


def _join_bounds(argv: Sequence[str]) -> list[str]:
    """Write --lower -1e-3 as --lower=-1e-3, since argparse takes that number for an option."""
    joined: list[str] = []
    for word in argv:
        if joined and joined[-1] in _BOUND_OPTIONS and parse_real(word) is not None:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _bound(text: str) -> float | Source:
    number = parse_real(text)
    if number is None:
        return Source.parse(text)
    if math.isnan(number):
        raise argparse.ArgumentTypeError(f"{text!r} should be a number or a file")
    return number


def _amount(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} should be a finite number, 0 or more")


def _count(text: str) -> int:
    steps = _amount(text)
    if not steps.is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} should be a whole number")
    return int(steps)
