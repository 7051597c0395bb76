"""The reserve of an island: room on its units for what a plan cannot foresee.

In each step and direction, every unit gets a move (ΔP, ΔQ) that it could make from its setpoint:

    least on <= P ± ΔP <= most on,  likewise for Q,  |(P + ΔP, Q + ΔQ)| <= rating,  Σ ΔP >= need,  Σ ΔQ >= need

A battery must also have the charge, or the room, to keep up ΔP for the step. Reserve that is lacking has the price
of a margin, so it never makes a plan shed load.
"""

from dataclasses import dataclass, replace

import numpy as np

from socp_ems.case.islands import Island
from socp_ems.devices.backup import Backup, backups_of
from socp_ems.devices.base import Headroom
from socp_ems.devices.builder import SHORTFALL_PENALTY
from socp_ems.devices.commands import P_KW, Q_KVAR, RUNNING
from socp_ems.devices.commitment import Stoppable
from socp_ems.devices.view import View
from socp_ems.formulations.devices import DeviceProgram
from socp_ems.formulations.problem import Problem
from socp_ems.formulations.soft_limits import MARGIN_PENALTY
from socp_ems.modelling.problem import ConicProblem, Row
from socp_ems.powerflow.limits import Kind
from socp_ems.system.islands import PLAN_TOLERANCE
from socp_ems.system.swings import meter_swing_kw

LEAST_RESERVE = 2 * PLAN_TOLERANCE  # of the island's size, so that rounding starts no unit and sheds no load
# A stored kWh is reserve in every step. All of them together must be worth less than any need.
CHARGE_PENALTY = 0.8 * SHORTFALL_PENALTY - MARGIN_PENALTY
KINDS = {1.0: (Kind.MAX_P, Kind.MAX_Q), -1.0: (Kind.MIN_P, Kind.MIN_Q)}


def with_reserve(problem: Problem, devices: DeviceProgram) -> Problem:
    """The margins of each island's meters become its reserve."""
    islands, window = problem.system.islands, problem.window
    if not (formed := islands.formed(window)):
        return problem
    conic = problem.conic.copy()
    for island, flags in formed:
        steps, size_kva = np.flatnonzero(flags), problem.scales.node_kva[list(island.meters)].sum()
        writer = _Writer(conic, problem, devices, steps, size_kva)
        units = [unit for unit in backups_of(islands.members[island.holder.name]) if not unit.by_rule]
        rooms = [
            [_room(unit, View(window.step(step), unit.name, {})) for step in steps.tolist()] for unit in units
        ]
        for sign in KINDS:
            totals = writer.totals(_need(problem, island, sign)[:, steps] + LEAST_RESERVE * size_kva)
            for unit, own in zip(units, rooms, strict=True):
                writer.add_unit(unit, own, sign, totals)
    margin = None if problem.margin is None else np.where(islands.balances(window), 0.0, problem.margin)
    return replace(problem, conic=conic, margin=margin)


def _room(unit: Backup, now: View) -> Headroom:
    if isinstance(unit, Stoppable):
        return unit.running_room(now)
    return unit.emergency_room(now) if unit.reservoir else unit.headroom(now) or Headroom((0.0, 0.0))


def _need(problem: Problem, island: Island, sign: float) -> np.ndarray:
    """(kW, kvar) x step: the forecast's error, and how far the load strays from its mean within a step."""
    system, window, meters = problem.system, problem.window, list(island.meters)
    need, inside = np.zeros((2, len(window))), np.isin(system.limits.area, meters)
    if problem.margin is not None:
        need += [problem.margin[inside & (system.limits.kind == kind)].sum(axis=0) for kind in KINDS[sign]]
    peak = np.zeros(len(window))
    if window.intervals is not None:
        swing = meter_swing_kw(system, window.spread(), window.intervals)[meters].sum(axis=0)
        np.maximum.at(peak, window.step_of_interval, sign * swing)
    if window.heaviest is not None:
        peak = np.maximum(peak, sign * meter_swing_kw(system, window, window.heaviest)[meters].sum(axis=0))
    need[0] += peak
    return need


@dataclass(frozen=True)
class _Writer:
    """Its rows and columns are in units of the island's size, with one entry for each of its `steps`."""

    conic: ConicProblem
    problem: Problem
    devices: DeviceProgram
    steps: np.ndarray
    size_kva: float

    @property
    def _hours(self) -> np.ndarray:
        return self.problem.window.clock.hours[self.steps]

    def _lacking(self, rows: np.ndarray, penalty: np.ndarray) -> None:
        cost = penalty * self.problem.price_scale * self.size_kva * self._hours
        columns = self.conic.add_columns(np.broadcast_to(cost, rows.shape))
        self.conic.bound(columns, 0.0, None)
        self.conic.put(rows, columns, -1.0)

    def totals(self, need: np.ndarray) -> np.ndarray:
        """The rows Σ Δ + lacking >= need, for P and for Q."""
        rows = self.conic.add_rows(-need / self.size_kva)
        self._lacking(rows, np.array(MARGIN_PENALTY))
        return rows

    def _put(self, rows: np.ndarray, control: tuple[str, str], factor: float) -> None:
        problem = self.problem
        number = problem.system.feeder.slacks + problem.system.injections.control_of[control]
        unit = problem.scales.power_kva[number] / self.size_kva
        self.conic.put(rows, problem.power_columns[number, self.steps], factor * unit)

    def add_unit(self, unit: Backup, rooms: list[Headroom], sign: float, totals: np.ndarray) -> None:
        conic, name, side = self.conic, unit.name, int(sign > 0)
        on = self.devices.tracked.get((name, RUNNING))
        ends = {P_KW: [room.p_kw[side] for room in rooms]}
        if unit.gives_reactive_power and not rooms[0].kvar_per_kw:
            ends[Q_KVAR] = [room.q_kvar[side] for room in rooms]
        moves = conic.add_columns(np.zeros((len(ends), len(self.steps))))
        for (power, end), move, total in zip(ends.items(), moves, totals, strict=False):
            most = sign * np.array(end) / self.size_kva
            rows = conic.add_rows(most * (on is None))
            if on is not None:
                conic.put(rows, on[self.steps], -most)
            self._put(rows, (name, power), sign)
            conic.put(rows, move, 1.0)
            conic.put(total, move, -1.0)
        shared = unit.shared_inverter
        # Downward, the ranges say nearly as much, and a cone is many rows in the integer search.
        if (kva := shared[1] if shared else rooms[0].kva) and Q_KVAR in ends and sign > 0:
            b = np.tile([kva / self.size_kva, 0.0, 0.0], (len(self.steps), 1))
            tails = conic.add_rows(b, np.array([Row.HEAD, Row.TAIL, Row.TAIL])).T[1:]
            for power, move, rows in zip(ends, moves, tails, strict=True):
                self._put(rows, (name, power), 1.0)
                conic.put(rows, move, 1.0)
            if shared:
                self._put(tails[0], (shared[0], P_KW), 1.0)
        if unit.reservoir:
            self._back_by_charge(unit, moves[0], sign)

    def _back_by_charge(self, unit: Backup, move: np.ndarray, sign: float) -> None:
        """ΔP Δt <= η_d (soc - soc_min) capacity upward, and η_c ΔP Δt <= (soc_max - soc) capacity downward."""
        store, problem = unit.reservoir, self.problem
        assert store
        efficiency = store.discharge_efficiency if sign > 0 else 1 / store.charge_efficiency
        per_soc = sign * efficiency * store.capacity_kwh / self._hours / self.size_kva
        rows = self.conic.add_rows(-per_soc * (store.soc_min if sign > 0 else store.soc_max))
        self.conic.put(rows, self.devices.tracked[unit.name, "soc"][self.steps], -per_soc)
        self.conic.put(rows, move, 1.0)
        later = min(MARGIN_PENALTY, CHARGE_PENALTY / len(self.steps))
        self._lacking(rows, np.where(problem.rolling & (self.steps == 0), MARGIN_PENALTY, later))
