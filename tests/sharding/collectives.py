"""What a compiled program exchanges between devices, read from its HLO."""

import math
import re
from typing import NamedTuple

_COLLECTIVE = re.compile(
    r" = (?P<result>.*?) (?P<kind>all-reduce|all-gather|all-to-all|reduce-scatter|"
    r"collective-permute|collective-broadcast|ragged-all-to-all)(-start)?\("
)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_SOURCE = re.compile(r'op_name="([^"]*)"')


class Collective(NamedTuple):
    """One exchange. Its arrays are those that it leaves on each device."""

    kind: str
    shapes: list[tuple[int, ...]]
    bytes: int
    source: str

    @property
    def largest(self):
        """The entries of its largest array."""
        return max(math.prod(shape) for shape in self.shapes)

    @property
    def in_a_step(self):
        """Whether it lies in a loop over steps."""
        return "/steps/while/" in self.source


def collectives(compiled):
    found = []
    for line in compiled.as_text().splitlines():
        if match := _COLLECTIVE.search(line):
            shapes, size = [], 0
            for bits, lengths in _ARRAY.findall(match["result"]):
                shapes.append(tuple(int(length) for length in lengths.split(",") if length))
                size += math.prod(shapes[-1]) * int(bits or 8) // 8
            source = _SOURCE.search(line)
            found.append(Collective(match["kind"], shapes, size, source[1] if source else ""))
    return found


def in_steps(found):
    """The exchanges of one step of every loop over steps that the program holds."""
    return [collective for collective in found if collective.in_a_step]
