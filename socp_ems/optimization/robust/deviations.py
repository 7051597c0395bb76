"""An uncertainty set in one window: how far each load, plant and heat demand may move."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from socp_ems.case.uncertainty import FORECAST, Uncertainty
from socp_ems.devices import Boiler
from socp_ems.devices.base import Carrier
from socp_ems.devices.parameters import Role
from socp_ems.devices.thermal.circuits import following_boiler, heat_loads
from socp_ems.devices.view import View, Window
from socp_ems.errors import InputError
from socp_ems.network.matrices import incidence
from socp_ems.powerflow.phases.feeder import PhaseFeeder
from socp_ems.powerflow.phases.terminals import PhaseTerminals
from socp_ems.powerflow.terminals import Terminals
from socp_ems.system.power_system import PowerSystem

SHARE_OF_ROLE = {Role.LOAD: "load", Role.SOLAR: "solar", Role.GENERATION: "solar", Role.HEAT: "heat"}


@dataclass(frozen=True)
class Deviations:
    """The two ends of each electrical quantity, as per-unit demand at its terminal: end x quantity x step."""

    terminals: Terminals | PhaseTerminals
    terminal: np.ndarray
    ends: np.ndarray
    phase: np.ndarray | None = (
        None  # on a network with phases: 0, 1 or 2 for each quantity, or -1 for several
    )

    @property
    def node(self) -> np.ndarray:
        return self.terminals.node[self.terminal]

    def demand(self, shares: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """For `shares` (quantity x column) from -1, the first end, to 1, the second."""
        added = np.where(shares < 0, -shares * self.ends[0][:, steps], shares * self.ends[1][:, steps])
        return incidence(self.terminal, len(self.terminals)) @ added

    @property
    def corners(self) -> np.ndarray:
        """Corner x quantity, or one entry for all: 1 where it is at its heaviest, and -1 at its lightest.

        Where the phases differ, load on one can raise another's voltage, so each is heavy or light on its own. What
        lies on several follows the majority.
        """
        if self.phase is None or not (self.phase >= 0).any():
            return np.array([[1.0], [-1.0]])
        signs = np.array([[*own, np.sign(sum(own))] for own in product((1.0, -1.0), repeat=3)])
        return np.unique(signs[:, self.phase], axis=0)

    def with_corners(self, demand: np.ndarray) -> np.ndarray:
        """`demand`, then the same steps at each corner."""
        steps, heavy = np.arange(demand.shape[1]), self.heaviest()
        return np.hstack(
            [demand, *(demand + self.demand(sign[:, None] * heavy, steps) for sign in self.corners)]
        )

    def heaviest(self) -> np.ndarray:
        """The shares (quantity x step) at which each quantity draws most."""
        return np.where(self.ends[1].real >= self.ends[0].real, 1.0, -1.0)


@dataclass(frozen=True)
class HeatDeviations:
    """The heat loads of one circuit, in kW (load x step, not negative), and the boiler that follows them."""

    boiler: Boiler
    less: np.ndarray
    more: np.ndarray


def within_budget(gains: np.ndarray, budget: float | None) -> np.ndarray:
    """How far to use each row of `gains`, from 0 to 1, to get most from each column."""
    if budget is None:
        return (gains > 0).astype(float)
    rank = np.argsort(np.argsort(-gains, axis=0, kind="stable"), axis=0, kind="stable")
    return np.clip(budget - rank, 0.0, 1.0) * (gains > 0)


def protection(gains: np.ndarray, budget: float | None) -> np.ndarray:
    """The most that the rows of `gains` can add up to in each column: Bertsimas and Sim's protection."""
    return (gains * within_budget(gains, budget)).sum(axis=0)


class UncertainWindow:
    def __init__(
        self,
        system: PowerSystem,
        uncertainty: Uncertainty,
        window: Window,
        interval: tuple[np.ndarray, np.ndarray] | None,
    ) -> None:
        """`interval` holds the low and the high columns of a forecast."""
        if uncertainty.uses_forecast and interval is None:
            raise InputError(f'uncertainty: "{FORECAST}" needs a forecaster. Use simulate, or give shares.')
        self._system, self._window, case = system, window, system.case
        consumes = case.draws.consumes.to_numpy(bool)
        feeds = case.draws.index.get_level_values("table").isin(("sgen", "asymmetric_sgen"))
        roles = np.array([SHARE_OF_ROLE.get(role, "") for role in case.signals.field_roles], object)
        drawn = case.drawn_kva @ window.columns
        self._drawn = np.zeros((2, *drawn.shape), complex)
        self._ends = []
        for end, sign in enumerate((-1.0, 1.0)):
            fields = window.fields.copy()
            for name, rows in (("load", consumes), ("solar", feeds), ("heat", np.zeros(len(drawn), bool))):
                share, own = getattr(uncertainty, name), roles == name
                if interval is not None and share == FORECAST:
                    self._drawn[end, rows] = (case.drawn_kva @ interval[end] - drawn)[rows]
                    fields[own] = case.signals.fields(interval[end])[own]
                else:
                    self._drawn[end, rows] = sign * share * drawn[rows]
                    fields[own] *= 1 + sign * share
            self._ends.append(replace(window, fields=fields))
        if not system.feeder.network.reactive:
            self._drawn.imag = 0.0

    def electrical(
        self, controls: np.ndarray, curtailed_kw: Mapping[str, np.ndarray], capped: Mapping[str, Any] | bool
    ) -> Deviations:
        """A curtailable plant gives no more than planned where it is `capped`: always, or by name and step."""
        system, case, window = self._system, self._system.case, self._window
        ends, terminals = [self._drawn.copy()], [system.injections.draw_terminal]
        for device in case.electric_devices:
            expected = View(window, device.name, {})
            if device.bus is None:  # demand response scales its loads, and so their errors
                base = np.where(expected["base_kw"] == 0, np.inf, expected["base_kw"])
                members = (case.draws.load_class == device.name).to_numpy()
                ends[0][:, members] *= 1 - controls[system.injections.control_of[device.name, "p_kw"]] / base
                continue
            swing = np.zeros((2, 1, len(window)))
            for end, other in enumerate(self._ends):
                swing[end] = device.swing_kw(expected, View(other, device.name, {}))
            if device.can_curtail:
                held = capped if isinstance(capped, bool) else capped[device.name]
                swing = np.where(held, np.minimum(swing + curtailed_kw.get(device.name, 0.0), 0.0), swing)
            ends.append(-swing)
            terminals.append(np.array([system.injections.terminal_of[device.name]]))
        every = np.concatenate(ends, axis=1) / system.feeder.base_kva
        moves = every.any(axis=(0, 2))
        feeder, terminal = system.feeder, np.concatenate(terminals)[moves]
        phase = feeder.terminal_phases[terminal] if isinstance(feeder, PhaseFeeder) else None
        return Deviations(feeder.terminals, terminal, every[:, moves], phase)

    def quantities(self) -> int:
        """How many loads, plants and heat demands are uncertain."""
        idle = self._system.injections.idle(len(self._window))
        return len(self.electrical(idle, {}, False).node) + sum(len(circuit.more) for circuit in self.heat())

    def heat(self) -> list[HeatDeviations]:
        circuits = []
        for (carrier, name), members in self._system.case.balances.items():
            loads = heat_loads(members)
            low, expected, high = (
                np.array([View(window, load, {})["demand_kw"] for load in loads])
                for window in (self._ends[0], self._window, self._ends[1])
            )
            if carrier == Carrier.HEAT and (high != low).any():
                if (boiler := following_boiler(members)) is None:
                    raise InputError(
                        f"uncertainty.heat: the circuit '{name}' has no boiler that is free of a ramp limit "
                        "to take up the errors. Add one, or set heat = 0."
                    )
                circuits.append(
                    HeatDeviations(boiler, np.maximum(expected - low, 0), np.maximum(high - expected, 0))
                )
        return circuits
