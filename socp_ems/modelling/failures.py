"""Tells a failure inside a solver from an error in our own code."""

from collections.abc import Iterator
from contextlib import contextmanager

from socp_ems.errors import SolverError


@contextmanager
def inside(solver: str) -> Iterator[None]:
    """Whatever the solver raises is a SolverError. Put nothing but calls of the solver in the block."""
    try:
        yield
    except BaseException as error:
        # A Rust panic is no Exception, and its class cannot be imported. Ctrl-C must pass.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise SolverError(f"{solver} failed with {type(error).__name__}: {error}") from error
