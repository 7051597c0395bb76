"""Whether a move of a tap or a bank keeps the present step's limits better, or for less, than the powers alone."""

from collections.abc import Callable

import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.devices.commands import P_KW, POSITION
from socp_ems.devices.grid.positioned import Positioned
from socp_ems.devices.view import View
from socp_ems.optimization.least_move import ACTS_ABOVE
from socp_ems.powerflow.limits import Bounds
from socp_ems.system.response import DeviceResponse

MAX_MOVES = 12


def excess_of(devices: DeviceResponse, controls: np.ndarray, bounds: Bounds | None = None) -> np.ndarray:
    """For each column of `controls`: how far the limits are broken in all, in tolerances. Infinite without a flow."""
    system, now = devices.system, devices.now
    flow = system.power_flow.solve(system.injections.at(now).demand(controls), tolerance=1e-8)
    excess = (bounds or system.bounds(now)).excess(system.limits.values(flow))[system.limits.controllable]
    return np.where(flow.solved, np.maximum(excess - ACTS_ABOVE, 0.0).sum(axis=0), np.inf)


def secure_positions(
    devices: DeviceResponse,
    planned: np.ndarray,
    movable: list[Positioned],
    secure: Callable[[np.ndarray], np.ndarray],
    bounds: Bounds | None = None,
) -> np.ndarray:
    """The cheapest controls among those that break the limits least. `secure` moves the powers, at given positions.

    It takes the one step that helps most, again and again. A kWh that is moved counts at the price of buying.
    """
    best = secure(planned)
    if not movable:
        return best
    injections, views = devices.system.injections, devices.site.views
    own = [injections.control_of[device.name, POSITION] for device in movable]
    here = np.array([views[device.name].state[POSITION] for device in movable])
    low, high = np.array([device.within_reach(views[device.name]) for device in movable]).T[:, :, None]
    active = np.array([control == P_KW for _, control in injections.controls])
    per_kw = abs(View(devices.now, TARIFF, {}).now("buy")) * devices.now.clock.hours[0]

    def rank(controls: np.ndarray) -> tuple[float, float]:
        cost = np.abs(controls[own] - here) @ [device.cost_per_step for device in movable]
        excess = np.floor(excess_of(devices, controls[:, None], bounds)[0] / ACTS_ABOVE)
        return excess, cost + per_kw * np.abs(controls - planned)[active].sum()

    steps, trial = np.hstack([np.zeros((len(own), 1)), np.eye(len(own)), -np.eye(len(own))]), planned
    for _ in range(MAX_MOVES):
        trials = np.repeat(trial[:, None], steps.shape[1], axis=1)
        trials[own] = np.clip(trials[own] + steps, low, high)
        held = devices.system.islands.held(devices.now, injections.at(devices.now), trials)
        if not (chosen := (excess := excess_of(devices, held, bounds)).argmin()):
            break
        trial = trials[:, chosen]
        best = min(best, secure(trial) if excess[chosen] or devices.system.case.islands else trial, key=rank)
    return best
