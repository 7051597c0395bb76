"""Likely mistakes that show once a case is built: sizes against the net's ratings, prices, and the sun."""

from collections.abc import Iterator

import numpy as np

from socp_ems.case.case import TARIFF, Case
from socp_ems.devices.parameters import Role
from socp_ems.devices.view import View, Window
from socp_ems.powerflow.limits import Kind
from socp_ems.system.power_system import PowerSystem

FAR_OFF = 30  # between right, and wrong by a factor of 1,000
OVERLOAD_PERCENT = 300
COLLAPSE_PU = 0.25
PRICE_RANGE = (0.002, 3.0)  # per kWh, in currencies of about a euro
NOON_RANGE = (10.5, 15.0)  # of the local clock, anywhere in a zone and with daylight saving
MAX_STEPS = 3000


def case_warnings(case: Case, first: int, end: int) -> Iterator[str]:
    """For a run over the ticks from `first` to `end`."""
    edges = np.unique(np.linspace(first, end, MAX_STEPS).astype(int))
    system, window = PowerSystem(case), case.signals.window(edges)
    consumes = case.draws.index.get_level_values("table") == "load"
    load_kw = consumes @ case.drawn_kva.real @ window.columns
    yield from _loads(case, load_kw)
    yield from _elements_against_ratings(system, window, edges)
    yield from _devices(system, window, float(np.abs(load_kw).max()))
    yield from _bands(case)
    for owner in case.tariffs:
        yield from _prices(View(window, owner, {}), "tariff" if owner == TARIFF else f"{owner}.tariff")
    yield from _sun(case)


def _loads(case: Case, load_kw: np.ndarray) -> Iterator[str]:
    peak, rated = np.abs(load_kw).max(), 1e3 * case.network.loads.p_mw.sum()
    if rated > 0 and peak > 0 and not 1 / (5 * FAR_OFF) < peak / rated < FAR_OFF:
        yield (
            f"The loads peak at {peak:,.4g} kW, but their p_mw in the net adds up to {rated:,.4g} kW. "
            "Check the unit of their series: W, kW or MW."
        )
    if (load_kw < 0).mean() > 0.9:
        yield "The loads are negative, so they feed the grid. Check their sign: scale = -1 turns it."


def _overloaded(system: PowerSystem, demand: np.ndarray) -> np.ndarray:
    """For each column, whether the net is far beyond its ratings."""
    limits = system.limits
    with np.errstate(all="ignore"):
        flow = system.power_flow.solve(demand)
        values = limits.values(flow)
        beyond = (values[limits.kind == Kind.LOADING] > OVERLOAD_PERCENT).any(axis=0)
        return (
            ~flow.solved | beyond | (np.abs(values[limits.kind == Kind.MAX_VM] - 1) > COLLAPSE_PU).any(axis=0)
        )


def _elements_against_ratings(system: PowerSystem, window: Window, edges: np.ndarray) -> Iterator[str]:
    drawn_kw = np.asarray(system.case.drawn_kva.real.sum(axis=0)).ravel() @ window.columns
    step = int(np.abs(drawn_kw).argmax())
    peak = system.case.signals.window(edges[step : step + 2])
    if _overloaded(system, system.injections.at(peak).fixed)[0]:
        yield (
            f"At {system.case.signals.timeline.times[edges[step]]:%Y-%m-%d %H:%M}, the loads and sgens "
            f"{'draw' if drawn_kw[step] > 0 else 'feed'} {abs(drawn_kw[step]):,.0f} kW, far beyond what "
            "the net can carry. Check their unit: W, kW or MW."
        )


def _devices(system: PowerSystem, window: Window, peak_load_kw: float) -> Iterator[str]:
    feeder, placed = system.feeder, [device for device in system.case.devices if device.bus is not None]
    if not placed:
        return
    sizes = [max(device.reach_kw(View(window, device.name, {})), key=abs) for device in placed]
    alone = np.zeros((len(feeder.terminals), len(placed)), complex)
    alone[
        [feeder.terminals.of_device(d.name, d.bus) for d in placed if d.bus is not None],
        np.arange(len(placed)),
    ] = sizes
    overloads = _overloaded(system, -alone / feeder.base_kva)
    mean_load_kw = peak_load_kw / max(len(system.case.network.loads), 1)
    for device, size, overload in zip(placed, np.abs(sizes), overloads, strict=True):
        start = f"devices.{device.name} reaches {size:,.6g} kW"
        if overload:
            yield f"{start}, far beyond what the net can carry at bus {device.bus}. Is that a value in W?"
        elif len(system.case.network.buses) == 1 and size > 10 * FAR_OFF * peak_load_kw > 0:
            yield f"{start}, beside a peak load of {peak_load_kw:,.4g} kW. Check both units: W, kW or MW."
        elif 0 < size < mean_load_kw / (5 * FAR_OFF):
            yield f"{start}, beside a peak load of {peak_load_kw:,.0f} kW. Check both units: W, kW or MW."
        yield from (f"devices.{device.name} {warning}" for warning in device.warnings())


def _bands(case: Case) -> Iterator[str]:
    for device in case.positioned:
        band = (case.network.phases or case.network).adjustables[device.name].band
        if device.by_rule and np.isinf(band.high) and np.ptp(device.position_range):
            yield f"{device.name} measures the voltage of a source, so it never moves. Check its side or measured_bus."
        if device.by_rule and (width := band.high - band.low) < band.step:
            size, unit = (case.network.base_kva, "kvar") if band.reactive else (1.0, "pu")
            unit = "V" if device.name in case.controllers else unit
            yield (
                f"{device.name} has a band of {size * width:.4g} {unit}, and one move changes {size * band.step:.4g}. "
                "It will hunt. Widen the band."
            )


def _prices(tariff: View, label: str) -> Iterator[str]:
    for key in ("buy", "sell"):
        usual = float(np.median(np.abs(tariff[key])))
        if usual > PRICE_RANGE[1]:
            yield (
                f"{label}.{key} is about {usual:,.4g} per kWh. If that is per MWh or in cents, say so in the "
                "unit of its series, or divide it."
            )
        elif 0 < usual < PRICE_RANGE[0]:
            yield f"{label}.{key} is about {usual:.2g} per kWh. Was a price per kWh declared as per MWh?"
    if (tariff["sell"] > tariff["buy"]).all():
        yield f"{label}.sell is always above {label}.buy. Check that they are not swapped, and their units."


def _sun(case: Case) -> Iterator[str]:
    signals = case.signals
    if signals.timeline.tick_seconds > 3600:  # too coarse to tell day from night
        return
    for label, role, values, span in zip(
        signals.labels, signals.roles, signals.values, signals.spans, strict=True
    ):
        ticks = slice(*span)
        power = np.maximum(values[ticks], 0.0)
        if role != Role.SOLAR or len(power) < signals.timeline.ticks_per_day or not power.any():
            continue
        hours = signals.timeline.hour_of_day[ticks] + signals.timeline.tick_seconds / 7200
        noon = np.angle(power @ np.exp(2j * np.pi * hours / 24)) * 12 / np.pi % 24
        at_night = power[(hours < 3) | (hours > 23)].sum() / power.sum()
        if not NOON_RANGE[0] <= noon <= NOON_RANGE[1]:
            yield (
                f"The sun of '{label}' is highest at {int(noon):02d}:{int(noon % 1 * 60):02d} in "
                f"{signals.timeline.tz}. Check the `tz` of the series and of the run."
            )
        elif at_night > 0.02:
            yield f"'{label}' gives {at_night:.0%} of its solar energy around midnight. Check its column."
