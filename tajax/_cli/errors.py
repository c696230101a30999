"""What the command line refuses, and how a line of its text quotes a file."""

from collections.abc import Sequence

# Characters of a faulty line or cell that a message quotes.
_QUOTED_CHARACTERS = 60
# Names or line numbers that a message lists.
_LISTED = 8


class InputError(Exception):
    """A file or an option that cannot be used. The message is all that the user sees."""


def quote(text: str) -> str:
    """A piece of a file, short and in ASCII, so that it cannot upset a terminal."""
    text = text.strip()
    return ascii(text[:_QUOTED_CHARACTERS] + "..." * (len(text) > _QUOTED_CHARACTERS))


def listing(items: Sequence[object]) -> str:
    """The first few, and a count of the rest."""
    more = f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(map(str, items[:_LISTED])) + more
