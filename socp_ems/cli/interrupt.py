"""Ctrl-C in a long command."""

from collections.abc import Iterator
from contextlib import contextmanager

import typer

INTERRUPTED = 130


@contextmanager
def explaining_interrupt() -> Iterator[None]:
    """Print the notes, on how to go on, that the interrupted work has added."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        typer.echo(" ".join(["Stopped.", *getattr(interrupt, "__notes__", ())]), err=True)
        raise typer.Exit(INTERRUPTED) from None
