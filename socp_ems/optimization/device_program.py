"""The devices and the tariff over a horizon, compiled once."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.case.wiring import Injection, Wiring
from socp_ems.devices.base import Carrier
from socp_ems.devices.scope import Formulation, Scope, Situation
from socp_ems.devices.view import State, View, Window
from socp_ems.modelling.problem import Problem
from socp_ems.modelling.program import Instance, Program
from socp_ems.optimization.task import Scales

OVERLAP = 1e-5  # of a pair's full range


@dataclass(frozen=True)
class Pairs:
    """Columns that may not both be positive: (first, second) x pair."""

    columns: np.ndarray
    surcharge: np.ndarray  # NaN where the one that loses is held at zero instead
    group: np.ndarray  # the device of each pair

    def overlap(self, x: np.ndarray) -> np.ndarray:
        return x[self.columns].min(axis=0) > OVERLAP

    def add_binaries(self, problem: Problem, chosen: np.ndarray) -> np.ndarray:
        """Give the chosen pairs a binary for their direction. Returns its columns."""
        first, second = self.columns[:, chosen]
        is_first = problem.add_columns(np.zeros(len(first)))
        for columns, sign, b in ((first, -1.0, 0.0), (second, 1.0, 1.0)):
            rows = problem.add_rows(np.full(len(first), b))
            problem.put(rows, columns, 1.0)
            problem.put(rows, is_first, sign)
        return is_first


class DeviceProgram:
    def __init__(self, wiring: Wiring, scales: Scales, steps: int) -> None:
        case, typical = wiring.case, scales.typical
        timeline, meters = case.signals.timeline, case.circuit.meters
        even = timeline.ticks_per_decision == timeline.ticks_per_step
        self._wiring = wiring
        written = Formulation(
            steps,
            timeline.step_seconds / 3600 if even else None,
            lambda owner, field: abs(float(typical.fields[typical.row_of[owner, field], 0])),
            timeline.steps_within,
        )
        model = written.model
        ports = model.variable(len(scales.port_kva), steps)
        for number, meter in enumerate(meters):
            case.tariff.formulate(Scope(written, meter.name, TARIFF), scales.port_kva[number] * ports[number])
        for device in case.devices:
            device.formulate(Scope(written, device.name))
        for number, control in enumerate(wiring.controls, start=len(meters)):
            model.require(scales.port_kva[number] * ports[number] == written.injections[control])
        for members in written.pools.values():
            amount, allowance = (cp.sum(list(part)) for part in zip(*members, strict=True))
            model.require(amount <= allowance, -amount <= allowance)

        for balance, terms in written.balances.items():
            vented = 0.0
            if balance[0] == Carrier.HEAT:  # a unit that may not stop yet must get rid of its heat
                vented = Scope(written, TARIFF).shortfall(1.0, per_hour=True)
            model.require(cp.sum(list(terms.values())) == vented)

        self.program = program = Program(model)
        self.ports = program.columns(ports)
        self.binaries = np.concatenate([np.zeros(0, int), *map(program.columns, written.binaries)])
        by_step = [program.columns(binary) for binary in written.binaries if binary.size == steps]
        self.step_binaries = np.array(by_step, int).reshape(-1, steps)
        self.switches = np.array([program.columns(on) for on in written.switches], int).reshape(-1, steps)
        self._exclusives = written.exclusives
        self._pair_columns = np.hstack(
            [[program.columns(e.first), program.columns(e.second)] for e in written.exclusives]
        )

    def instance(
        self, window: Window, states: dict[str, State], injection: Injection, price_scale: float
    ) -> tuple[Instance, Pairs]:
        meters = zip(
            self._wiring.case.circuit.meters, _meter_reach(self._wiring, window, injection), strict=True
        )
        states = states | {meter.name: {**states[meter.name], "reach_kw": reach} for meter, reach in meters}
        mean_price = np.average(View(window, TARIFF, {})["buy"], weights=window.clock.hours)
        peers = self._wiring.case.peers(states)
        situation = Situation(window, states | {TARIFF: {}}, price_scale, mean_price, peers)
        held = np.full((2, len(window)), np.nan)
        surcharge = np.hstack(
            [item.surcharge(situation) if item.surcharge else held for item in self._exclusives]
        )
        group, matters = np.arange(surcharge.shape[1]) // len(window), surcharge[0] != 0
        pairs = Pairs(self._pair_columns[:, matters], surcharge[:, matters], group[matters])
        return self.program.instance(situation), pairs


def _meter_reach(wiring: Wiring, window: Window, injection: Injection) -> np.ndarray:
    """Meter x (import, export) x step: bounds that no power flow passes.

    Where selling pays more than buying, tighter bounds give a tighter relaxation.
    """
    feeder, reach = wiring.feeder, wiring.reach_kw(window)
    links = injection.weights[None] * reach[wiring.link_control].T[:, :, None]

    def total(at_links: np.ndarray, at_nodes: np.ndarray) -> np.ndarray:
        return feeder.base_kva * (wiring.areas @ (wiring.link_nodes @ at_links + at_nodes))

    most, least = (
        total(links.real.max(axis=0), injection.fixed.real),
        total(links.real.min(axis=0), injection.fixed.real),
    )
    if feeder.size > feeder.roots or feeder.shunt.any() or feeder.voltage_dependent:
        leaks = np.abs(feeder.shunt) + np.pad(np.abs(feeder.parent_current.alpha), (feeder.roots, 0))
        if len(feeder.held_nodes):  # their reactive power causes losses without any load
            leaks[feeder.held_nodes] += 0.01 / np.maximum(np.abs(feeder.impedance).sum(), 1e-3)
        gross = total(np.abs(links).max(axis=0), np.abs(injection.fixed) + 2 * leaks[:, None])
        most, least = most + gross, least - (0.5 if feeder.voltage_dependent else 0.05) * gross
    return np.maximum(np.stack([most, -least], axis=1), 0.0)
