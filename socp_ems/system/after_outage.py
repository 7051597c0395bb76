"""The AC flow and the limits of one configuration, by what each item draws: balanced, or phase by phase."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from socp_ems.case.phases import with_phases
from socp_ems.io.networks.contents import Contents
from socp_ems.io.networks.pandapower_net.convert import network_of
from socp_ems.io.networks.pandapower_net.phases import find_phases
from socp_ems.network.matrices import incidence
from socp_ems.network.switching import Configuration, label
from socp_ems.powerflow.limits import Kind
from socp_ems.powerflow.phases.feeder import PhaseFeeder
from socp_ems.powerflow.phases.flow import PhaseFlow, PhasePowerFlow
from socp_ems.powerflow.phases.limits import PhaseLimits
from socp_ems.powerflow.phases.terminals import PhaseTerminals
from socp_ems.powerflow.switched import State
from socp_ems.powerflow.terminals import Terminals

if TYPE_CHECKING:
    from socp_ems.system.switched import SwitchedSystem

TOLERANCE_PU = 1e-8


class AfterOutage(Protocol):
    """Powers are item x column, in kVA. Limits have the form value <= bound."""

    kind: np.ndarray  # of each limit
    balances: np.ndarray  # the limits that stand for the balance of an island

    def solve(self, kva: np.ndarray, start: Any = None) -> Any:
        """A state, which says which columns are `solved`. `start` is one that is near."""

    def values(self, state: Any) -> np.ndarray:
        """Limit x column."""

    def bounds(self, contract: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With their tolerances."""

    def slopes(self, state: Any, limits: np.ndarray) -> np.ndarray:
        """2 x limit x item x column, as in `formulations.emergency.Linearised`."""

    def on_curves(self, state: Any, kva: np.ndarray) -> np.ndarray:
        """`kva` with what the inverters that follow a curve really draw."""


class Balanced:
    def __init__(self, system: "SwitchedSystem", state: Configuration) -> None:
        self._system, self._flow = system, (flow := system.flow(state))
        size, slacks = system.network.size, len(flow.forest.slacks)
        self.kind = np.repeat(list(Kind), [size, size, len(system.network.max_percent), 0, *[slacks] * 4])
        self.balances = flow.first_meter + np.flatnonzero(np.tile(np.arange(slacks) >= flow.forest.grids, 4))

    def solve(self, kva: np.ndarray, start: State | None = None) -> State:
        return self._flow.solve(self._system.demand(kva), start, TOLERANCE_PU)

    def values(self, state: State) -> np.ndarray:
        return self._flow.values(state)

    def bounds(self, contract: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._flow.bounds(contract)

    def slopes(self, state: State, limits: np.ndarray) -> np.ndarray:
        return self._flow.slopes(state, limits)[:, :, self._system.node]

    def on_curves(self, state: State, kva: np.ndarray) -> np.ndarray:
        system = self._system
        demand, terminals = system.demand(kva), system.network.terminals
        changed = _on_curves(system, terminals, demand, np.abs(state.voltage), kva)
        return changed * system.connected(self._flow)[:, None]


class ByPhase:
    """The net is read again in this configuration, which takes a hundred times as long as `Balanced`."""

    balances = np.zeros(0, int)

    def __init__(self, system: "SwitchedSystem", state: Configuration) -> None:
        case, net, connected = system.case, system.net_in(state), system.connected(system.flow(state))
        devices = [device for device in system.devices if connected[system.item_of[device.name]]]
        curves = {d.name: case.network.curves[d.name] for d in devices if d.name in case.network.curves}
        network = replace(network_of(net), curves=curves)
        # Any name makes it solve the phases, even if all that is left on them is balanced.
        lost = ", ".join(map(label, state.lost))
        found = find_phases(net, network, [f"{system.purpose}: after the loss of {lost}, net"])
        contents = Contents(network, {}, origins=case.origins, find_phases=lambda *_: found)
        network = with_phases(devices, network, contents)[1]
        self._feeder = feeder = PhaseFeeder(network)
        self._flow, self._limits = PhasePowerFlow(feeder), PhaseLimits(feeder, bool(case.tariff.outages))
        self.kind, self.values, self._items = (
            self._limits.kind,
            self._limits.values,
            np.flatnonzero(connected),
        )
        keys = [*case.draws.index, *(system.inverter_of.get(name, name) for name in system.item_of)]
        self._terminal = np.array([feeder.terminals.number[keys[item]] for item in self._items], int)
        self._gather = incidence(self._terminal, len(feeder.terminals)) / feeder.base_kva
        self._system, self._count, self._demand = system, len(keys), np.zeros(0)

    def solve(self, kva: np.ndarray, start: PhaseFlow | None = None) -> PhaseFlow:
        self._demand = self._gather @ kva[self._items]
        return self._flow.solve(self._demand, (start.voltage, start.pv_q) if start else None, TOLERANCE_PU)

    def bounds(self, contract: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bounds = self._limits.bounds(contract[1], contract[0], contract[2] == 0)
        return bounds.bound, bounds.tolerance

    def slopes(self, state: PhaseFlow, limits: np.ndarray) -> np.ndarray:
        """`state` is that of the last `solve`."""
        own, count = self._limits, len(state.solved)
        slopes, columns = np.zeros((2, len(limits), self._count, count), complex), np.arange(count)
        for number, limit in enumerate(limits.tolist()):
            chosen = np.full(count, limit)
            gradients = [own.gradient(state, chosen, columns, np.ones(count))]
            gradients += [-1j * gradients[0]] * bool(own.kind[limit] == Kind.LOADING)
            for axis, gradient in enumerate(gradients):
                at_terminals = self._flow.adjoint(self._demand, state, gradient, 1e-4)
                slopes[axis, number, self._items] = (
                    at_terminals[self._terminal].conj() / self._feeder.base_kva
                )
        return slopes

    def on_curves(self, state: PhaseFlow, kva: np.ndarray) -> np.ndarray:
        return _on_curves(self._system, self._feeder.terminals, self._demand, np.abs(state.voltage), kva)


def _on_curves(
    system: "SwitchedSystem",
    terminals: Terminals | PhaseTerminals,
    demand: np.ndarray,
    vm: np.ndarray,
    kva: np.ndarray,
) -> np.ndarray:
    kva, taken = kva.copy(), terminals.taken(demand, vm)
    for name, terminal in terminals.inverters.items():
        kva[system.item_of[name]] += system.base_kva * (taken[terminal] - demand[terminal])
    return kva
