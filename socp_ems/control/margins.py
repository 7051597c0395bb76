"""How far the forecast's error could move each limited value."""

import numpy as np

from socp_ems.case.signals import Signals
from socp_ems.case.wiring import Wiring
from socp_ems.control.outlook import Forecast
from socp_ems.devices.parameters import Role
from socp_ems.devices.view import View
from socp_ems.grid.limits import Kind

MOST_VOLTAGE_MARGIN_PU = 0.1


def margins(
    wiring: Wiring, signals: Signals, forecast: Forecast, edges: np.ndarray, can_curtail: bool
) -> np.ndarray:
    """Limit x step, from the AC flow at the two ends of the forecast intervals: heaviest load, and lightest.

    With `can_curtail`, more sun than expected needs no margin where the real-time layer can shed it.
    """
    expected, limits = forecast.window, wiring.limits
    draws = np.isin(signals.roles, (Role.LOAD, Role.HEAT))[:, None]
    idle = np.zeros((len(wiring.controls), len(expected)))
    demands = [wiring.injection(expected).fixed]
    for columns in (
        np.where(draws, forecast.high, forecast.low),
        np.where(draws, forecast.low, forecast.high),
    ):
        window, controls = signals.window(edges, columns), idle.copy()
        for device in wiring.case.electric_devices:
            swing = device.swing_kw(View(expected, device.name, {}), View(window, device.name, {}))
            shed = can_curtail and getattr(device, "curtailable", False)
            controls[wiring.control_of[device.name, "p_kw"]] = np.minimum(swing, 0.0) if shed else swing
        demands.append(wiring.injection(window).demand(controls))
    flow = wiring.sweep.run(np.hstack(demands), tolerance=1e-6)
    shape = (len(limits), len(demands), len(expected))
    values = limits.values(flow).reshape(shape)
    change = values[:, 1:] - values[:, :1]
    # The plan decides which way a current flows, so a change either way may add to it.
    loading = limits.kind == Kind.LOADING
    currents = limits.probes[loading].read(flow.voltage, flow.current).reshape(-1, *shape[1:])
    change[loading] = np.abs(currents[:, 1:] - currents[:, :1])
    solved = flow.solved.reshape(shape[1:])
    margin = np.where(solved[1:] & solved[:1], change, 0.0).max(axis=1, initial=0.0)
    voltage = limits.kind <= Kind.MAX_VM
    margin[voltage] = np.minimum(margin[voltage], MOST_VOLTAGE_MARGIN_PU)
    return margin
