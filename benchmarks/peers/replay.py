"""The judge: what a schedule really costs and does, by pandapower's AC power flow alone."""

import copy
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from .days import Day
from .limits import keeps_limits, worst_loading

# As a share of a device's power or capacity: room for a solver's tolerance, and no more.
DEVICE_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Replay:
    cost: float  # meter bills plus battery wear; meaningless if a step has no power flow
    vm_min_pu: float
    vm_max_pu: float
    max_loading_percent: float
    secure: bool  # each step has a power flow, within the limits
    broken_rules: list[str]
    meter_kw: pd.DataFrame  # time x ext_grid index; positive is bought
    vm_pu: pd.DataFrame  # time x bus index

    @property
    def devices_ok(self) -> bool:
        return not self.broken_rules


def replay(day: Day, p_kw: pd.DataFrame, q_kvar: pd.DataFrame | None = None) -> Replay:
    """Run setpoints (time x device name; positive feeds the grid) through one power flow per step."""
    names = [device["name"] for device in day.devices]
    p_kw = p_kw.loc[day.index, names]
    q_kvar = 0.0 * p_kw if q_kvar is None else q_kvar.loc[day.index, names]
    if not np.isfinite([p_kw.to_numpy(float), q_kvar.to_numpy(float)]).all():
        raise ValueError("The schedule has missing or infinite setpoints")

    net = copy.deepcopy(day.net)
    sgens = [pp.create_sgen(net, device["bus"], p_mw=0.0) for device in day.devices]
    meters, voltages, loadings, secure = [], [], [], True
    for step in range(len(day.index)):
        day.set_step(net, step)
        net.sgen.loc[sgens, "p_mw"] = p_kw.iloc[step].to_numpy(float) / 1e3
        net.sgen.loc[sgens, "q_mvar"] = q_kvar.iloc[step].to_numpy(float) / 1e3
        secure &= _solve(net) and keeps_limits(net)
        meters.append(1e3 * net.res_ext_grid.p_mw.fillna(0))
        voltages.append(net.res_bus.vm_pu.copy())
        loadings.append(worst_loading(net))

    meter_kw, vm_pu = pd.DataFrame(meters, day.index), pd.DataFrame(voltages, day.index)
    bills = day.buy @ meter_kw.clip(lower=0).sum(axis=1) + day.sell @ meter_kw.clip(upper=0).sum(axis=1)
    wear = sum(battery["wear_per_kwh"] * p_kw[battery["name"]].abs().sum() for battery in day.batteries)
    return Replay(
        cost=float((bills + wear) * day.step_hours),
        vm_min_pu=float(vm_pu.min().min()),
        vm_max_pu=float(vm_pu.max().max()),
        max_loading_percent=float(max(loadings)),
        secure=secure,
        broken_rules=_broken_rules(day, p_kw, q_kvar),
        meter_kw=meter_kw,
        vm_pu=vm_pu,
    )


def _solve(net: pp.pandapowerNet) -> bool:
    """Whether there is a power flow. At angles near 60 degrees, the default start from a DC flow misses it."""
    for angles in (True, False):
        with suppress(pp.LoadflowNotConverged):
            pp.runpp(net, numba=False, max_iteration=30, calculate_voltage_angles=angles)
            return True
    return False


def _broken_rules(day: Day, p_kw: pd.DataFrame, q_kvar: pd.DataFrame) -> list[str]:
    broken = []
    for device in day.devices:
        p, q = p_kw[device["name"]].to_numpy(float), q_kvar[device["name"]].to_numpy(float)
        if "available_kw" in device:
            available = np.asarray(device["available_kw"])
            size_kw = max(available.max(), 1.0)
            excess = {"gives more than is available": (p - available) / size_kw, "consumes": -p / size_kw}
        else:
            size_kw = device["power_kw"]
            excess = _battery_excess(device, p, day.step_hours)
        if device.get("rating_kva"):
            excess["exceeds its kVA rating"] = np.hypot(p, q) / device["rating_kva"] - 1
        else:
            excess["gives reactive power without a rating"] = np.abs(q) / size_kw
        broken += [f"{device['name']} {rule}" for rule, by in excess.items() if np.max(by) > DEVICE_TOLERANCE]
    return broken


def _battery_excess(battery: dict[str, Any], p_kw: np.ndarray, step_hours: float) -> dict[str, np.ndarray]:
    """Follows the net power, as a real battery does, so that charging while discharging shows as overfill."""
    drawn_kw = np.where(p_kw > 0, p_kw / battery["discharge_efficiency"], p_kw * battery["charge_efficiency"])
    soc = battery["soc_initial"] - np.cumsum(drawn_kw) * step_hours / battery["capacity_kwh"]
    return {
        "exceeds its power": np.abs(p_kw) / battery["power_kw"] - 1,
        "falls below soc_min": battery["soc_min"] - soc,
        "rises above soc_max": soc - battery["soc_max"],
        "ends emptier than it began": battery["soc_initial"] - soc[-1:],
    }
