"""The devices and the tariff over a horizon, compiled once."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.case.settings import Settings
from socp_ems.case.swings import meter_swing_kw
from socp_ems.case.wiring import Injection, Wiring
from socp_ems.devices import Battery
from socp_ems.devices.scope import Formulation, Scope, Situation
from socp_ems.devices.swing import Swing
from socp_ems.devices.view import State, View, Window
from socp_ems.modelling.problem import Problem
from socp_ems.modelling.program import Instance, Program
from socp_ems.optimization.site_rules import (
    close_balances,
    expected_by_rule,
    formulate_by_rule,
    limit_storage,
)
from socp_ems.optimization.task import Scales

TIE_BREAKER = 1e-3  # the weight that costs keep under the objective of self-reliance
OVERLAP = 1e-5  # of a pair's full range


@dataclass(frozen=True)
class Pairs:
    """Columns that may not both be positive: (first, second) x pair."""

    columns: np.ndarray
    surcharge: np.ndarray  # NaN where the one that loses is held at zero instead
    group: np.ndarray  # the device of each pair
    step: np.ndarray

    def where(self, keep: np.ndarray) -> "Pairs":
        return Pairs(self.columns[:, keep], self.surcharge[:, keep], self.group[keep], self.step[keep])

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
    def __init__(self, wiring: Wiring, scales: Scales, steps: int, short_steps: int, finer: bool) -> None:
        """Up to `short_steps` are shorter than a whole one. If `finer`, the intervals of the steps are known."""
        case, typical = wiring.case, scales.typical
        timeline, meters = case.signals.timeline, case.circuit.meters
        self._wiring = wiring
        written = Formulation(
            steps,
            None if short_steps else timeline.step_seconds / 3600,
            lambda owner, field: abs(float(typical.fields[typical.row_of[owner, field], 0])),
            lambda hours: timeline.steps_within(hours, short_steps),
            timeline.row_seconds,
            *_weights(case.settings),
        )
        model = written.model
        ports = model.variable(len(scales.port_kva), steps)
        for number, meter in enumerate(meters):
            size_kw = scales.port_kva[number]
            case.tariff.formulate(Scope(written, meter.name, TARIFF), size_kw * ports[number], size_kw, finer)
        for device in case.devices:
            scope = Scope(written, device.name)
            if device.by_rule:
                formulate_by_rule(scope, device)
                continue
            device.formulate(scope)
            if isinstance(device, Battery) and device.pid is not None:
                meter_number = wiring.area_of[device.name]
                scope.command("meter_kw", scales.port_kva[meter_number] * ports[meter_number])
        for name, use in written.waiting:
            use(written.published[name])
        for number in range(len(meters)):
            limit_storage(written, wiring, number, scales.port_kva[number])
        for number, control in enumerate(wiring.controls, start=len(meters)):
            model.require(scales.port_kva[number] * ports[number] == written.injections[control])
        for members in written.pools.values():
            amount, allowance = (cp.sum(list(part)) for part in zip(*members, strict=True))
            model.require(amount <= allowance, -amount <= allowance)
        close_balances(written, scales.site_kva)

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
        reaches, swings = _meter_reach(self._wiring, window, injection), _swings(self._wiring, window)
        states = states | {
            meter.name: {**states[meter.name], "reach_kw": reach, "swing": swing}
            for meter, reach, swing in zip(self._wiring.case.circuit.meters, reaches, swings, strict=True)
        }
        buy = self._wiring.case.tariff.prices(View(window, TARIFF, {}))[0]
        mean_price = np.average(buy, weights=window.clock.hours)
        peers = self._wiring.case.peers(states)
        states = states | {TARIFF: {}} | expected_by_rule(self._wiring, window, states)
        situation = Situation(window, states, price_scale, mean_price, peers)
        held = np.full((2, len(window)), np.nan)
        surcharge = np.hstack(
            [item.surcharge(situation) if item.surcharge else held for item in self._exclusives]
        )
        pairs = Pairs(self._pair_columns, surcharge, *np.divmod(np.arange(surcharge.shape[1]), len(window)))
        return self.program.instance(situation), pairs.where(surcharge[0] != 0)


def _weights(settings: Settings) -> tuple[float, float]:
    """Of costs, and of the energy through the meters."""
    if settings.objective == "worst":
        return -1.0, 0.0
    share = {"cost": 0.0, "self_reliance": 1.0, "mix": settings.self_reliance_weight}[settings.objective]
    return max(1 - share, TIE_BREAKER), share


def _swings(wiring: Wiring, window: Window) -> list[Swing]:
    if window.certain and (fine := window.intervals) is not None:
        price = np.subtract(*wiring.case.tariff.prices(View(fine, TARIFF, {}))) * fine.clock.hours
        swings_kw = meter_swing_kw(wiring, window.spread(), fine)
        return [Swing.of_intervals(window.step_of_interval, kw, price) for kw in swings_kw]
    peaks_kw = np.zeros((wiring.feeder.roots, len(window)))
    if window.heaviest is not None:
        peaks_kw = np.maximum(meter_swing_kw(wiring, window, window.heaviest), 0.0)
    return [Swing.of_peaks(kw) for kw in peaks_kw]


def _meter_reach(wiring: Wiring, window: Window, injection: Injection) -> np.ndarray:
    """Meter x (import, export) x step: bounds that no power flow passes.

    Where selling pays more than buying, tighter bounds give a tighter relaxation.
    """
    feeder, reach = wiring.feeder, wiring.reach_kw(window)
    links = injection.weights[None] * reach[wiring.link_control].T[:, :, None]

    def total(at_links: np.ndarray, in_areas: np.ndarray) -> np.ndarray:
        return feeder.base_kva * (wiring.link_areas @ at_links + in_areas)

    fixed = wiring.areas @ injection.fixed_at_nodes.real
    most, least = total(links.real.max(axis=0), fixed), total(links.real.min(axis=0), fixed)
    if feeder.size > feeder.roots or feeder.shunt.any() or feeder.voltage_dependent:
        gross = total(
            np.abs(links).max(axis=0),
            wiring.areas @ (np.abs(injection.fixed_at_nodes) + 2 * feeder.leaks[:, None]),
        )
        most, least = most + gross, least - (0.5 if feeder.voltage_dependent else 0.05) * gross
    return np.maximum(np.stack([most, -least], axis=1), 0.0)
