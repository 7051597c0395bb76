"""The errors that socp-ems raises on purpose, and wording that they share."""

from collections.abc import Iterable
from difflib import get_close_matches


class EmsError(Exception):
    """The base of every error that socp-ems raises on purpose. The CLI exits with status 1."""


class InputError(EmsError, ValueError):
    """Bad input. The message names the file, the field and the remedy. The CLI exits with status 2."""


class SolverError(EmsError):
    """A solver gave no usable answer, even with careful settings."""


def suggest(word: object, choices: Iterable[object]) -> str:
    """A sentence that names the closest choice, or else lists the choices."""
    names = [str(choice) for choice in choices]
    close = get_close_matches(str(word), names, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {some(names, most=20)}."


def some(items: Iterable[object], most: int = 8) -> str:
    """A comma-separated list, cut short when it is long."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
