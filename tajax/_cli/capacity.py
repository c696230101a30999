"""Refusing what this machine's memory could not hold, before anything is allocated."""

import os
from contextlib import suppress
from pathlib import Path
from typing import IO

from tajax._cli.errors import InputError

BYTES_PER_NUMBER = 8  # float64
# A solve holds at least this many vectors as long as a side of A, for each right-hand side.
_WORKING_VECTORS = 16
# Assumed where the system does not say how much memory it has (Windows): 1 TiB.
_FALLBACK_MEMORY = 2**40
# Where Linux states a container's limit, in versions 2 and 1 of its control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Bytes read between two checks.
_CHUNK_BYTES = 2**24


def check_fits(rows: int, columns: int, right_hand_sides: int = 1) -> None:
    """Refuse a size that no solve on this machine could hold."""
    vectors = _WORKING_VECTORS * max(right_hand_sides, 1)
    if vectors * (rows + columns) * BYTES_PER_NUMBER > memory_bytes():
        batch = f" with {right_hand_sides:,} right-hand sides" if right_hand_sides > 1 else ""
        raise InputError(f"a size of {rows:,} x {columns:,}{batch} is {_too_large()}")


def check_claim(size: int, claim: str) -> None:
    """Refuse a header whose `claim`, a clause of the message, would take `size` bytes."""
    if size > memory_bytes():
        raise InputError(f"{claim}: that is {_too_large()}, or the header is wrong")


def read_rest(stream: IO[bytes]) -> bytes:
    """All that is left of a stream. Neither a pipe nor gzip says beforehand how much that is."""
    chunks, room = [], memory_bytes() // 2  # joining the chunks makes a second copy
    while chunk := stream.read(_CHUNK_BYTES):
        chunks.append(chunk)
        room -= len(chunk)
        if room < 0:
            raise InputError(f"the content is {_too_large()}")
    return b"".join(chunks)


def memory_bytes() -> int:
    """The machine's memory, or a container's share of it."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return _FALLBACK_MEMORY
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            memory = min(memory, int(Path(limit).read_bytes()))
    return memory


def _too_large() -> str:
    return f"too large for this machine's {memory_bytes() / 2**30:.3g} GiB of memory"
