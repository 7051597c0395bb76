"""Customers' meters in a plan.

    g[t] = fixed[t] - Σ share[t] P[t]          over the devices behind the meter
    -export_limit[t] <= g[t] <= import_limit[t]

Each tariff bills its own g. Where values change within a step, the limits leave room for the worst interval.
"""

import numpy as np

from socp_ems.devices.builder import DeviceModel, ModelBuilder, once
from socp_ems.devices.commands import P_KW, PLANNED_KW
from socp_ems.devices.view import View, Window
from socp_ems.formulations.problem import Scales
from socp_ems.modelling.model import Expression
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.swings import account_swing_kw, swing_of

LIMIT_PENALTY = 20.0  # times that of a need, which makes it that of a limit of the network


def formulate_customers(
    written: DeviceModel, system: PowerSystem, scales: Scales, powers: Expression, finer: bool
) -> list[Expression]:
    """Returns the kW of all customers of each source. `powers` are those of `Problem.power_columns`."""
    accounts, peers = system.accounts, {device.name: device for device in system.case.devices}
    totals: list[Expression] = [0.0] * accounts.sources
    if not accounts.customers:
        return totals
    row_of = {
        name: accounts.sources + n for (name, key), n in system.injections.control_of.items() if key == P_KW
    }
    typical_kw, classes = (
        np.abs(accounts.fixed_kw(scales.typical)[:, 0]),
        system.case.draws.load_class.to_numpy(),
    )
    shares = once(accounts.shares)

    def fed(name: str) -> Expression:
        return scales.power_kva[row_of[name]] * powers[row_of[name]]

    for number, own in enumerate(accounts.customers, start=accounts.sources):
        builder = ModelBuilder(written, own.name, own.owner)
        size_kw = typical_kw[number] + sum(scales.power_kva[row_of[name]] for name in own.devices)
        size_kw = max(float(size_kw), 1e-3 * scales.site_kva)
        kw = builder.variable(size_kw)
        parts = [fed(name) for name in own.devices] + [
            builder.times(lambda view, name=name, n=number: shares(view.window)[name][n], fed(name))  # type: ignore[misc]
            for name in dict.fromkeys(classes[own.rows])
            if name
        ]
        builder.require(sum(parts, kw) == builder.given(lambda view: view.state["fixed_kw"]))
        builder.command(PLANNED_KW, kw)
        own.tariff.formulate(builder, kw, size_kw, finer)
        if own.tariff.has_limits:
            _limit(builder, kw, [fed(name) for name in own.devices if peers[name].can_curtail], size_kw)
        totals[accounts.source_of[number - accounts.sources]] += kw
    return totals


def _limit(builder: ModelBuilder, kw: Expression, curtailable: list[Expression], size_kw: float) -> None:
    """The customer's controller curtails the peaks of the sun, so those need no room."""
    beyond = builder.shortfall(size_kw, LIMIT_PENALTY, per_hour=True)
    builder.require(
        kw <= builder.given(lambda view: view.state["bounds_kw"][0]) + beyond,
        -kw <= builder.given(lambda view: view.state["bounds_kw"][1]) + beyond,
        -sum(curtailable, kw) <= builder.given(lambda view: view.state["bounds_kw"][2]) + beyond,
    )


def customer_range_kw(system: PowerSystem, window: Window) -> np.ndarray:
    """(Most, least) x customer x step."""
    ends = np.repeat(system.injections.reach_kw(window).T[:, :, None], len(window), axis=2)
    return np.array([system.accounts.nominal_kw(window, controls) for controls in ends])


def customer_states(system: PowerSystem, window: Window, peaks_kw: np.ndarray) -> dict[str, dict]:
    """The numbers of one solve. `peaks_kw` (account x step) is how far import rises above each step's mean."""
    accounts = system.accounts
    if not accounts.customers:
        return {}
    own = slice(accounts.sources, None)
    far_kw = 2 * np.abs(customer_range_kw(system, window)).max(axis=0) + 1.0  # stands in for no limit
    import_kw, export_kw = accounts.limits_kw(window)
    bounds = np.minimum(
        [import_kw - peaks_kw[own], export_kw, export_kw - _dips_kw(system, window)[own]], far_kw
    )
    return {
        customer.name: {"fixed_kw": fixed_kw, "bounds_kw": bounds[:, number]}
        for number, (customer, fixed_kw) in enumerate(
            zip(accounts.customers, accounts.fixed_kw(window)[own], strict=True)
        )
    }


def _dips_kw(system: PowerSystem, window: Window) -> np.ndarray:
    """Account x step: how far export rises above the step's mean, without the plants that can be curtailed."""
    if not window.certain or (fine := window.intervals) is None:
        return np.zeros((len(system.accounts), len(window)))
    swing_kw, fed_kw = (
        account_swing_kw(system, window.spread(), fine),
        swing_of(system.case, window.spread(), fine),
    )
    for device in system.case.electric_devices:
        if device.can_curtail:
            swing_kw[system.accounts.of[device.name]] += fed_kw[device.name]
    starts = np.searchsorted(window.step_of_interval, np.arange(len(window)))
    return -np.minimum.reduceat(swing_kw, starts, axis=1)


def mean_prices(system: PowerSystem, window: Window) -> dict[str, float]:
    """Of buying, for each customer and each device behind its meter."""
    prices: dict[str, float] = {}
    for own in system.accounts.customers:
        buy = own.tariff.prices(View(window, own.owner, {}))[0]
        prices |= dict.fromkeys((own.name, *own.devices), float(np.average(buy, weights=window.clock.hours)))
    return prices
