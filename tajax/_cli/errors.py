"""What the command line refuses, each in one line."""

import os

import numpy as np

# A solve holds at least this many vectors as long as a side of A, for each right-hand side.
_WORKING_VECTORS = 16
# Assumed where the system does not say how much memory it has (Windows): 1 TiB.
_FALLBACK_MEMORY = 2**40


class InputError(Exception):
    """A file or an option that cannot be used. The message is all that the user sees."""


def check_fits(rows: int, columns: int, right_hand_sides: int = 1) -> None:
    """Refuse a size that no solve on this machine could hold, before anything is allocated."""
    vector_bytes = (rows + columns) * np.dtype(np.float64).itemsize
    memory = _physical_memory()
    if _WORKING_VECTORS * vector_bytes * max(right_hand_sides, 1) > memory:
        batch = f" with {right_hand_sides:,} right-hand sides" if right_hand_sides > 1 else ""
        raise InputError(
            f"a size of {rows:,} x {columns:,}{batch} is too large for this machine's "
            f"{memory / 2**30:.0f} GiB of memory"
        )


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return _FALLBACK_MEMORY
