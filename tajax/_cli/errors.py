"""What the command line refuses, each in one line."""

# Characters of a faulty line or cell that a message quotes.
_QUOTED_CHARACTERS = 60


class InputError(Exception):
    """A file or an option that cannot be used. The message is all that the user sees."""


def quote(text: str) -> str:
    """A piece of a file, short and in ASCII, so that it cannot upset a terminal."""
    text = text.strip()
    return ascii(text[:_QUOTED_CHARACTERS] + "..." * (len(text) > _QUOTED_CHARACTERS))
