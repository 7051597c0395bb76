"""The problem of one horizon, and its solution."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from socp_ems.devices.view import Window
from socp_ems.formulations.travel import Travel
from socp_ems.modelling.problem import ConicProblem
from socp_ems.powerflow.limits import Bounds
from socp_ems.powerflow.regulation import Setting
from socp_ems.powerflow.solver import Flow
from socp_ems.system.injections import Injection
from socp_ems.system.power_system import PowerSystem

COST_TOLERANCE = 1e-5  # a relative change of cost below this is not worth another solve


class Scales:
    """The usual size of things, from which variables and penalties take their units."""

    def __init__(self, system: PowerSystem, typical: Window) -> None:
        feeder, injection = system.feeder, system.injections.at(typical)
        control_kva = np.abs(system.injections.reach_kw(typical)).max(axis=1, initial=0.0)
        own = np.abs(injection.fixed_at_nodes[:, 0]) + system.injections.link_nodes @ (
            np.abs(injection.weights[:, 0]) * control_kva[system.injections.link_control]
        )
        node_kva = feeder.usual_kva(own)
        self.site_kva = float(node_kva[: feeder.slacks].sum()) or 1.0
        self.node_kva = np.maximum(node_kva, feeder.least_shares * self.site_kva)
        self.control_kva = np.maximum(control_kva, 1e-3 * self.site_kva)
        self.control_kva[system.injections.position_controls] = 1.0
        self.power_kva = np.concatenate([self.node_kva[: feeder.slacks], self.control_kva])
        self.limit_kva = system.limits.kva_per_unit(self.node_kva)
        self.typical = typical


@dataclass(frozen=True)
class Problem:
    """One horizon. `conic` holds the devices and the tariff; a network model adds the rest."""

    conic: ConicProblem
    power_columns: np.ndarray  # the columns of each meter's power, then of each control, x step
    system: PowerSystem
    scales: Scales
    window: Window
    injection: Injection
    bounds: Bounds
    margin: np.ndarray | None  # limit x step: how far to stay clear, if that is affordable
    price_scale: float
    thorough: bool = False  # a single plan, not one of many in a loop: worth a lower bound and further solves
    rolling: bool = False  # it will be made again after its first step
    restarts: int = 0  # the most further starts, in search of a better local optimum than the nearest
    # The columns of each step's share of protection, and what full protection takes from each limit.
    chosen_protection: tuple[np.ndarray, np.ndarray] | None = None
    ceiling: np.ndarray | None = (
        None  # limit x step, where limits cannot all be kept: the most that each may be
    )
    travel: Travel | None = None  # if the network has tap changers or capacitor banks that move
    limit_weight: np.ndarray | float = 1.0  # by step: a factor on the penalties of limits
    _last_flow: list[Any] = field(default_factory=list)  # a cache, which changes no result

    @property
    def cost_scale(self) -> float:
        """The cost of running the whole site for a step at the largest price."""
        return self.price_scale * self.scales.site_kva * float(self.window.clock.hours.max())

    @property
    def meter_columns(self) -> np.ndarray:
        return self.power_columns[: self.system.feeder.slacks]

    def negligible(self, objective: float) -> float:
        share = COST_TOLERANCE * (0.2 if self.thorough else 1.0)
        return share * max(abs(objective), 0.01 * self.cost_scale * len(self.window))

    def powers(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The meters' kW and the controls in a solution."""
        powers, slacks = x[self.power_columns] * self.scales.power_kva[:, None], self.system.feeder.slacks
        if len(own := self.system.injections.position_controls):
            pinned = self.injection.pinned
            powers[slacks + own] = np.rint(powers[slacks + own]) + 0.0 if pinned is None else pinned
        return powers[:slacks], powers[slacks:]

    def pinned(self, controls: np.ndarray) -> "Problem":
        """With the positions of these controls, whatever the controls of its solutions say."""
        if not self.travel:
            return self
        injection = replace(self.injection, pinned=controls[self.system.injections.position_controls])
        return replace(self, injection=injection, _last_flow=[])

    @property
    def setting(self) -> Setting | None:
        """That of its pinned positions."""
        regulation, pinned = self.system.balanced.feeder.regulation, self.injection.pinned
        return (
            regulation.at(pinned - regulation.initial[:, None]) if regulation and pinned is not None else None
        )

    def with_positions(self, x: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The cone program holds each position where it starts, and nothing in it depends on that."""
        x = x.copy()
        x[self.power_columns[self.system.feeder.slacks + self.system.injections.position_controls]] = (
            positions
        )
        return x

    def grid_kw(self, flow: Flow) -> np.ndarray:
        return flow.supplied(self.system.feeder.slacks).real * self.system.feeder.base_kva

    def flow(self, controls: np.ndarray) -> Flow:
        """A solve usually starts at or near where the one before ended, so the last flow is kept."""
        if not (self._last_flow and np.array_equal(controls, self._last_flow[0])):
            last = self._last_flow[1] if self._last_flow else None
            start = (last.voltage, last.pv_q) if last and last.solved.all() else None
            flow = self.system.power_flow.solve(self.injection.demand(controls), start)
            self._last_flow[:] = controls.copy(), flow
        return self._last_flow[1]


@dataclass(frozen=True)
class Prediction:
    """What a network model says will happen, for the validator to hold against the AC flow."""

    vm_pu: np.ndarray  # bus x step
    loading_percent: np.ndarray  # branch end x step
    gap_percent: np.ndarray  # equation (16) of He et al.


@dataclass(frozen=True)
class Solution:
    x: np.ndarray
    flow: Flow  # the AC flow at its setpoints
    objective: float  # with the penalties of missed needs and limits
    bound: float  # no schedule has a lower objective; -inf if that is not known
    meter_price: np.ndarray  # meter x step, per kW
    limit_price: np.ndarray  # limit x step, per unit of the limit
    predict: Callable[[slice], Prediction]
    converged: bool = True  # the model and the AC flow agree


def rank(solution: Solution) -> tuple[bool, float]:
    """The lowest is best."""
    return not solution.converged, solution.objective
