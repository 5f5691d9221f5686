"""The errors that users see as a message instead of a traceback."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from itertools import islice


class RapnetError(Exception):
    """Something kept rapnet from doing its job. The message says what."""

    exit_code = 1


class InputError(RapnetError):
    """A file, option or address that the user gave cannot be used."""

    exit_code = 2


def name_some(names: Collection[str], most: int = 8) -> str:
    """List names in a message that must stay readable for a cell of any size."""
    shown = ", ".join(islice(names, most))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def suggest(word: str, choices: Iterable[str]) -> str:
    """The fix for a misspelt word: the nearest choice, or else the choices."""
    known = list(choices)
    nearest = get_close_matches(word, known[:1000], n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {name_some(known, 16)}"


def printable(text: str) -> str:
    """Escape control characters, so that text from a file or a peer cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
