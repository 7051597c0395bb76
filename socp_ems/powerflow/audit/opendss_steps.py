"""Solves steps in OpenDSS, one after the other.

It runs in a child process, and so imports nothing of socp-ems.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from dss import DSSException

# The voltages to earth of a floating delta may jitter by 1e-5 pu for ever, so iterations stand in for the tolerance.
LOOSE = "Set Tolerance=1e-4 MinIterations=40"


def describe(engine: Any, steps: list[list[str]]) -> dict[str, Any]:
    """The volts and amperes after each list of commands, and the order in which OpenDSS lists them."""
    circuit = engine.ActiveCircuit
    solved = [_solve(engine, commands) for commands in steps]
    elements = circuit.PDElements
    sizes = np.multiply(elements.AllNumConductors, elements.AllNumTerminals)
    first = dict(zip(map(str.lower, elements.AllNames), np.cumsum(sizes) - sizes, strict=False))
    return {"solved": solved, "nodes": circuit.AllNodeNames, "first_end": first}


def _solve(engine: Any, commands: list[str]) -> tuple[np.ndarray, np.ndarray] | None:
    """None if it finds no solution, or its controls no rest."""
    engine.Text.Commands("\n".join(commands))
    circuit, solution = engine.ActiveCircuit, engine.ActiveCircuit.Solution
    solution.Hour += 1  # or a bank that has once opened would wait out its dead time for ever
    with suppress(DSSException):
        solution.Solve()
        if not solution.Converged:
            engine.Text.Command = LOOSE
            solution.Solve()
        if solution.Converged:
            return np.asarray(circuit.AllBusVolts), np.asarray(circuit.PDElements.AllCurrents)
    circuit.CtrlQueue.ClearQueue()
    engine.Text.Command = "//"  # hunting controls abort every later solve, until the next command
    solution.SolveDirect()  # a start that the next step can use
    return None
