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
    batch = f" with {right_hand_sides:,} right-hand sides" if right_hand_sides > 1 else ""
    size = vectors * (rows + columns) * BYTES_PER_NUMBER
    check_claim(size, f"the size is {rows:,} x {columns:,}{batch}", otherwise="")


def check_claim(size: int, claim: str, otherwise: str = ", or the header is wrong") -> None:
    """Refuse a file if `claim`, a clause of the message, would take `size` bytes."""
    if size > (memory := memory_bytes()):
        room = f"this machine's {memory / 2**30:.3g} GiB of memory"
        raise InputError(f"{claim}: that is too large for {room}{otherwise}")


def read_rest(stream: IO[bytes]) -> bytes:
    """All that is left of a stream. Neither a pipe nor gzip says beforehand how much that is."""
    chunks = []
    while chunk := stream.read(_CHUNK_BYTES):
        chunks.append(chunk)
        size = 2 * sum(map(len, chunks))  # joining the chunks makes a second copy
        check_claim(size, f"reading the content takes {size:,} bytes or more", otherwise="")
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
