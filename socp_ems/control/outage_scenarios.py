"""The series against which a plan's reserve for outages is tried."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from socp_ems.control.forecast_provider import Forecast
from socp_ems.devices.parameters import Role
from socp_ems.optimization.switching.preventive import Scenario
from socp_ems.optimization.switching.ride_through import RideThrough


def outage_scenarios(
    ride: RideThrough, edges: np.ndarray, expect: Callable[[np.ndarray], Forecast], with_margins: bool
) -> list[Scenario]:
    """The forecast. With margins, its heavy end, and its light end too if some generation cannot be curtailed."""
    system, further = ride.system, ride.further_edges(edges[-1])
    signals, forecast = system.case.signals, expect(np.append(edges, further[1:]))
    windows = [forecast.window.intervals or forecast.window]
    if with_margins and forecast.interval is not None:
        draws = np.array([role in (Role.LOAD, Role.HEAT) for role in signals.roles])[:, None]
        low, high = forecast.interval
        ends = [np.where(draws, high, low)]
        fixed = len(system.is_load) - system.is_load.sum() - len(system.backups)
        ends += [np.where(draws, low, high)] * bool(fixed)
        step = np.searchsorted(forecast.window.clock.seconds, windows[0].clock.seconds, side="right") - 1
        columns = [windows[0].columns + (end - forecast.window.columns)[:, step] for end in ends]
        windows = [replace(windows[0], columns=own, fields=signals.fields(own)) for own in columns]
    count = int(np.searchsorted(windows[0].clock.seconds, signals.timeline.seconds[edges[-1]]))
    return [
        Scenario(window.in_steps(slice(count)), window.in_steps(slice(count, None))) for window in windows
    ]
