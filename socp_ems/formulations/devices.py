"""The devices and the tariff over a horizon, compiled once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.case.settings import Settings
from socp_ems.devices.base import Device
from socp_ems.devices.builder import DeviceModel, ModelBuilder, Situation
from socp_ems.devices.checked_builder import formulate
from socp_ems.devices.commands import METER_KW, POSITION
from socp_ems.devices.registry import is_built_in
from socp_ems.devices.view import State, View, Window
from socp_ems.errors import InputError, some
from socp_ems.formulations.customers import (
    customer_range_kw,
    customer_states,
    formulate_customers,
    mean_prices,
)
from socp_ems.formulations.problem import Scales
from socp_ems.formulations.site_rules import (
    close_balances,
    expected_by_rule,
    formulate_by_rule,
    hold_position,
    limit_storage,
    share_ratings,
)
from socp_ems.modelling.affine import AffineModel
from socp_ems.modelling.model import Model
from socp_ems.modelling.problem import ConicProblem
from socp_ems.modelling.program import Instance, Program
from socp_ems.system.injections import Injection
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.swings import account_swing_kw
from socp_ems.tariffs.swing import Swing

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

    def add_binaries(self, conic: ConicProblem, chosen: np.ndarray) -> np.ndarray:
        """Give the chosen pairs a binary for their direction. Returns its columns."""
        first, second = self.columns[:, chosen]
        is_first = conic.add_columns(np.zeros(len(first)))
        for columns, sign, b in ((first, -1.0, 0.0), (second, 1.0, 1.0)):
            rows = conic.add_rows(np.full(len(first), b))
            conic.put(rows, columns, 1.0)
            conic.put(rows, is_first, sign)
        return is_first


class DeviceProgram:
    def __init__(
        self,
        system: PowerSystem,
        scales: Scales,
        steps: int,
        short_steps: int,
        even: bool,
        finer: bool,
        sized: Sequence[tuple[str, str]] = (),
    ) -> None:
        """Up to `short_steps` are shorter than a whole one, and if `even` all are whole.

        If `finer`, the intervals of the steps are known. `sized` names the sizes to choose, each with its device.
        """
        case, typical = system.case, scales.typical
        timeline, meters = case.signals.timeline, case.network.sources
        self._system = system
        written = DeviceModel(
            steps,
            timeline.step_seconds / 3600 if even else None,
            lambda owner, field: abs(float(typical.fields[typical.row_of[owner, field], 0])),
            lambda hours: timeline.steps_within(hours, short_steps),
            timeline.row_seconds,
            *objective_weights(case.settings),
            _model_for(case.devices),
        )
        model = written.model
        powers = model.variable(len(scales.power_kva), steps)
        written.shares = {size: model.variable(1) for size in sized}
        of_customers = formulate_customers(written, system, scales, powers, finer)
        for number, meter in enumerate(meters):
            size_kw = scales.power_kva[number]
            rest_kw = size_kw * powers[number] - of_customers[number]
            case.tariff.formulate(ModelBuilder(written, meter.name, TARIFF), rest_kw, size_kw, finer)
        for device in case.devices:
            builder = ModelBuilder(written, device.name)
            if POSITION in device.controls:
                hold_position(
                    builder, device, powers[len(meters) + system.injections.control_of[device.name, POSITION]]
                )
                continue
            if device.by_rule:
                formulate_by_rule(builder, device)
                continue
            formulate(written, device)
            if device.tracks_meter:
                meter_number = system.meters.area_of[device.name]
                builder.command(METER_KW, scales.power_kva[meter_number] * powers[meter_number])
        for name, use in written.waiting:
            use(written.published[name])
        for number in range(len(system.accounts)):
            limit_storage(written, system, number, scales.power_kva[number if number < len(meters) else 0])
        for number, control in enumerate(system.injections.controls, start=len(meters)):
            if control[1] != POSITION:
                model.require(scales.power_kva[number] * powers[number] == written.injections[control])
        share_ratings(written, case.hybrids)
        for members in written.pools.values():
            amount, allowance = (sum(part) for part in zip(*members, strict=True))
            model.require(amount <= allowance, -amount <= allowance)
        close_balances(written, scales.site_kva)

        self.program = program = _compiled(model, case.devices)
        self.power_columns = program.columns(powers)
        self.binaries = np.concatenate([np.zeros(0, int), *map(program.columns, written.binaries)])
        by_step = [program.columns(binary) for binary in written.binaries if binary.size == steps]
        self.step_binaries = np.array(by_step, int).reshape(-1, steps)
        on_off = [program.columns(on) for on in written.on_off_states]
        self.on_off_states = np.array(on_off, int).reshape(-1, steps)
        self.tracked = {key: program.columns(variable) for key, variable in written.tracked.items()}
        self.share_columns = np.array([program.columns(share)[0] for share in written.shares.values()], int)
        self.last_peaks = {name: (program.columns(v)[-1], kw) for name, (v, kw) in written.peaks.items()}
        self._exclusives = written.exclusives
        self._pair_columns = np.hstack(
            [[program.columns(e.first), program.columns(e.second)] for e in written.exclusives]
        )

    def instance(
        self, window: Window, states: dict[str, State], injection: Injection, price_scale: float
    ) -> tuple[Instance, Pairs]:
        reaches, swings = _meter_reach(self._system, window, injection), _swings(self._system, window)
        more = customer_states(self._system, window, np.array([swing.peak_kw for swing in swings]))
        states = states | {
            name: {**states[name], "reach_kw": reach, "swing": swing, **more.get(name, {})}
            for name, reach, swing in zip(self._system.accounts.names, reaches, swings, strict=True)
        }
        buy = self._system.case.tariff.prices(View(window, TARIFF, {}))[0]
        mean_price = np.average(buy, weights=window.clock.hours)
        peers = self._system.case.peers(states)
        states = states | self._system.islands.plan_states(window, states)
        states = states | {TARIFF: {}} | expected_by_rule(self._system, window, states)
        situation = Situation(
            window, states, price_scale, mean_price, peers, mean_prices(self._system, window)
        )
        held = np.full((2, len(window)), np.nan)
        surcharge = np.hstack(
            [item.surcharge(situation) if item.surcharge else held for item in self._exclusives]
        )
        pairs = Pairs(self._pair_columns, surcharge, *np.divmod(np.arange(surcharge.shape[1]), len(window)))
        return self.program.instance(situation), pairs.where(surcharge[0] != 0)


def _model_for(devices: list[Device]) -> Model:
    """A user's device may use all of cvxpy."""
    built_in = all(device.by_rule or is_built_in(type(device).formulate) for device in devices)
    return AffineModel() if built_in else Model()


def _compiled(model: Model, devices: list[Device]) -> Program:
    try:
        return Program(model)
    except InputError as error:  # a cone or an integer that the solvers cannot take
        own = (f"{type(d).__name__} '{d.name}'" for d in devices if not is_built_in(type(d).formulate))
        raise InputError(f"`formulate` of {some(own)}: {error}") from None


def objective_weights(settings: Settings) -> tuple[float, float]:
    """Of costs, and of the energy through the meters."""
    if settings.objective == "worst":
        return -1.0, 0.0
    share = {"cost": 0.0, "self_reliance": 1.0, "mix": settings.self_reliance_weight}[settings.objective]
    return max(1 - share, TIE_BREAKER), share


def _swings(system: PowerSystem, window: Window) -> list[Swing]:
    """By account."""
    accounts = system.accounts
    billed = np.ones((len(accounts), len(window)), bool)
    billed[: accounts.sources] = ~system.meters.cut_off(window)  # the units of an island take up its swings
    if window.certain and (fine := window.intervals) is not None:
        swings_kw = account_swing_kw(system, window.spread(), fine) * billed[:, window.step_of_interval]
        spreads = [np.subtract(*own.prices(accounts.view(fine, n))) for n, own in enumerate(accounts.tariffs)]
        return [
            Swing.of_intervals(window.step_of_interval, kw, spread * fine.clock.hours)
            for kw, spread in zip(swings_kw, spreads, strict=True)
        ]
    peaks_kw = np.zeros(billed.shape)
    if window.heaviest is not None:
        peaks_kw = np.maximum(account_swing_kw(system, window, window.heaviest), 0.0) * billed
    return [Swing.of_peaks(kw) for kw in peaks_kw]


def _meter_reach(system: PowerSystem, window: Window, injection: Injection) -> np.ndarray:
    """Account x (import, export) x step: bounds that no power flow passes.

    Where selling pays more than buying, tighter bounds give a tighter relaxation.
    """
    feeder, reach = system.feeder, system.injections.reach_kw(window)
    links = injection.weights[None] * reach[system.injections.link_control].T[:, :, None]

    def total(at_links: np.ndarray, in_areas: np.ndarray) -> np.ndarray:
        return feeder.base_kva * (system.meters.link_areas @ at_links + in_areas)

    fixed = system.meters.areas @ injection.fixed_at_nodes.real
    most, least = total(links.real.max(axis=0), fixed), total(links.real.min(axis=0), fixed)
    if not feeder.is_lossless:
        gross = total(
            np.abs(links).max(axis=0),
            system.meters.areas @ np.abs(injection.fixed_at_nodes) + 2 * feeder.area_leaks[:, None],
        )
        most, least = most + gross, least - (0.5 if feeder.voltage_dependent else 0.05) * gross
    if system.accounts.customers:
        most, least = map(system.accounts.split, (most, least), customer_range_kw(system, window))
    reach_kw = np.maximum(np.stack([most, -least], axis=1), 0.0)
    if feeder.has_joint_sources:  # any of them may carry its whole island, and what circulates without load
        together = feeder.island[:, None] == feeder.island
        joint, circulating_kw = (
            together.sum(axis=1) > 1,
            feeder.base_kva * feeder.circulating,
        )
        of_sources = reach_kw[: feeder.slacks]
        of_sources[joint] = (together @ of_sources.max(axis=1) + 3 * circulating_kw[:, None])[joint, None]
    return reach_kw
