"""The islands of a case on its feeder: what belongs to each, and in which steps it is one."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from socp_ems.case.case import Case
from socp_ems.case.islands import Island
from socp_ems.devices.base import Device
from socp_ems.devices.commands import FORMS_GRID, IN_ISLAND, P_KW, Q_KVAR
from socp_ems.devices.view import State, Window
from socp_ems.powerflow.limits import Bounds, Limits
from socp_ems.powerflow.solver import Flow, PowerFlow
from socp_ems.system.injections import Injection, InjectionMap
from socp_ems.system.meters import Meters

PLAN_TOLERANCE = 1e-4  # of an island's size: an imbalance below this, in a plan, is the solvers' rounding
HOLDER_ROUNDS = 6


class Islands:
    def __init__(
        self, case: Case, power_flow: PowerFlow, limits: Limits, injections: InjectionMap, meters: Meters
    ) -> None:
        self._case, self._power_flow, self._limits = case, power_flow, limits
        self._injections, self._meters = injections, meters

    def formed(self, window: Window) -> list[tuple[Island, np.ndarray]]:
        """Those that are islands in some step of the window, each with a flag for every step."""
        cut_off = self._meters.cut_off(window)
        return [(i, cut_off[i.meters[0]]) for i in self._case.islands if cut_off[i.meters[0]].any()]

    @cached_property
    def members(self) -> dict[str, list[Device]]:
        """By holder: the devices that feed or draw in its island."""
        injections, devices = self._injections, self._case.electric_devices
        members = {}
        for island in self._case.islands:
            inside = set(injections.link_control[self._meters.link_areas[list(island.meters)].any(axis=0)])
            members[island.holder.name] = [
                d for d in devices if injections.control_of[d.name, P_KW] in inside
            ]
        return members

    def balances(self, window: Window) -> np.ndarray:
        """Limit x step: the limits of zero on a meter that stand for the balance of an island."""
        return self._meters.cut_off(window)[self._limits.area] & self._limits.on_meter[:, None]

    def for_plans(self, bounds: Bounds, window: Window, meter_kva: np.ndarray) -> Bounds:
        """With a tolerance on each balance that grows with the island. The plant takes up that much."""
        if not self._case.islands:
            return bounds
        wider = np.maximum(bounds.tolerance, PLAN_TOLERANCE * meter_kva[self._limits.area, None])
        return replace(bounds, tolerance=np.where(self.balances(window), wider, bounds.tolerance))

    def plan_states(self, window: Window, states: dict[str, State]) -> dict[str, State]:
        """The states of the islands' units, with what their equations need to know of the window."""
        told: dict[str, State] = {}
        for island, steps in self.formed(window):
            holder, members = island.holder.name, self.members[island.holder.name]
            told |= {d.name: states[d.name] | {IN_ISLAND: True} for d in members if d.category == "storage"}
            told[holder] = told.get(holder, states[holder]) | {FORMS_GRID: steps}
        return told

    def imbalance_kva(self, island: Island, demand: np.ndarray, flow: Flow) -> np.ndarray:
        """The complex power that it lacks in each column. Where the flow has no solution, losses are left out."""
        feeder = self._injections.feeder
        supplied = flow.supplied(feeder.slacks)
        if not flow.solved.all():
            supplied = np.where(flow.solved, supplied, self._meters.areas @ feeder.terminals.at_nodes(demand))
        return feeder.base_kva * supplied[list(island.meters)].sum(axis=0)

    def held(self, window: Window, injection: Injection, controls: np.ndarray) -> np.ndarray:
        """The controls with each holder taking up the whole imbalance, whatever its limits."""
        controls, formed, control_of = controls.copy(), self.formed(window), self._injections.control_of
        for _ in range(HOLDER_ROUNDS if formed else 0):
            flow = self._power_flow.solve(demand := injection.demand(controls))
            for island, steps in formed:
                lacking, name = steps * self.imbalance_kva(island, demand, flow), island.holder.name
                controls[control_of[name, P_KW]] += lacking.real
                if (name, Q_KVAR) in control_of:
                    controls[control_of[name, Q_KVAR]] += lacking.imag
        return controls
