"""How far the forecast's error could move each limited value."""

import numpy as np

from socp_ems.case.uncertainty import FORECAST, Uncertainty
from socp_ems.control.forecast_provider import Forecast
from socp_ems.optimization.robust.deviations import UncertainWindow
from socp_ems.powerflow.limits import Kind
from socp_ems.system.power_system import PowerSystem

MAX_VOLTAGE_MARGIN_PU = 0.1
INTERVALS = Uncertainty(load=FORECAST, solar=FORECAST)


def margins(system: PowerSystem, forecast: Forecast, controls: np.ndarray, can_curtail: bool) -> np.ndarray:
    """Limit x step, from the AC flow at `controls` at the corners of the intervals.

    With `can_curtail`, more sun than expected needs no margin where the real-time layer can shed it.
    """
    window, limits = forecast.window, system.limits
    uncertain = UncertainWindow(system, INTERVALS, window, forecast.interval)
    deviations = uncertain.electrical(controls, {}, can_curtail)
    demand = system.injections.at(window).demand(controls)
    flow = system.power_flow.solve(deviations.with_corners(demand), tolerance=1e-6)
    solved = flow.solved.reshape(-1, len(window))
    values = limits.values(flow).reshape(len(limits), *solved.shape)
    margin = np.where(solved[1:] & solved[:1], values[:, 1:] - values[:, :1], 0.0).max(axis=1, initial=0.0)
    voltage = limits.kind <= Kind.MAX_VM
    margin[voltage] = np.minimum(margin[voltage], MAX_VOLTAGE_MARGIN_PU)
    return margin
