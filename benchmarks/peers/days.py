"""Days to optimise: a net with its loads, prices and devices, in plain pandas and dicts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

from .arrays import NetArrays, net_arrays
from .feeders import prepared

START = pd.Timestamp("2016-06-14", tz="Europe/Berlin")

# IPOPT's local optima of the AC problem at 24 steps.
REFERENCE_OPTIMA = {
    "plain": 11_844.98,
    "much-solar": 8_907.54,
    "negative-price": 8_739.86,
    "cigre-lv": 2_081.41,
    "oberrhein": 122_196.99,
}

_CASE33_BATTERIES = dict.fromkeys((9, 17, 24, 32), 300)
# The net, battery kW by bus, and PV kWp by bus.
_REFERENCE_SITES = {
    "plain": (pn.case33bw, _CASE33_BATTERIES, {17: 400}),
    "much-solar": (pn.case33bw, _CASE33_BATTERIES, {17: 4000}),
    "negative-price": (pn.case33bw, _CASE33_BATTERIES, {17: 400}),
    "cigre-lv": (pn.create_cigre_network_lv, {16: 60, 19: 60, 35: 40}, {19: 150}),
    "oberrhein": (pn.mv_oberrhein, {190: 2000, 36: 2000}, {190: 3000}),
}


@dataclass(eq=False)
class Day:
    """Frames are time x element index and replace the net's column, so its `scaling` still applies.

    Prices are per kWh. The device dicts hold the keywords of `ems.Battery` and `ems.Solar`.
    """

    name: str
    net: pp.pandapowerNet
    index: pd.DatetimeIndex
    load_p_mw: pd.DataFrame
    load_q_mvar: pd.DataFrame
    buy: np.ndarray
    sell: np.ndarray
    batteries: list[dict[str, Any]]
    solar: list[dict[str, Any]]
    sgen_p_mw: pd.DataFrame | None = None

    @property
    def step_hours(self) -> float:
        return (self.index[1] - self.index[0]) / pd.Timedelta(hours=1)

    @property
    def devices(self) -> list[dict[str, Any]]:
        return self.batteries + self.solar

    @property
    def profiles(self) -> dict[tuple[str, str], pd.DataFrame]:
        profiles = {("load", "p_mw"): self.load_p_mw, ("load", "q_mvar"): self.load_q_mvar}
        if self.sgen_p_mw is not None:
            profiles["sgen", "p_mw"] = self.sgen_p_mw
        return profiles

    @cached_property
    def arrays(self) -> NetArrays:
        """Converted on first use: read it before timing a solver, and vary a day by `dataclasses.replace`."""
        return net_arrays(self)

    def set_step(self, net: pp.pandapowerNet, step: int) -> None:
        """Write one step of the profiles into a copy of the net."""
        for (table, column), frame in self.profiles.items():
            net[table].loc[frame.columns, column] = frame.iloc[step].to_numpy()

    def case(self) -> Any:
        """The same day as an `ems.Case`."""
        import socp_ems as ems

        return ems.Case.from_pandapower(
            self.net,
            self.profiles,
            tariff=ems.Tariff(buy=pd.Series(self.buy, self.index), sell=pd.Series(self.sell, self.index)),
            devices=[ems.Battery(**battery) for battery in self.batteries]
            + [ems.Solar(**plant) for plant in self.solar],
        )


def reference_day(name: str, steps: int = 24) -> Day:
    """One of `REFERENCE_OPTIMA`. More steps divide the same 24 hours more finely."""
    build_net, battery_kw, solar_kwp = _REFERENCE_SITES[name]
    day = _standard_day(name, prepared(build_net()), steps, battery_kw, solar_kwp)
    if name == "negative-price":
        hour = _hours(day.index)
        day.buy = np.where((hour >= 11) & (hour < 15), -0.05, 0.20)
        day.sell = _selling_price(day.buy)
    return day


def _standard_day(
    name: str, net: pp.pandapowerNet, steps: int, battery_kw: dict[int, float], solar_kwp: dict[int, float]
) -> Day:
    index = pd.date_range(START, periods=steps, freq=pd.Timedelta(days=1) / steps)
    hour = _hours(index)
    load_share = 0.6 + 0.3 * np.exp(-((hour - 19) ** 2) / 8)
    sun = pd.Series(np.maximum(0, np.sin(np.pi * (hour - 6) / 12)), index)
    buy = np.select([hour < 8, (hour >= 16) & (hour < 21)], [0.12, 0.35], 0.20)
    return Day(
        name=name,
        net=net,
        index=index,
        load_p_mw=pd.DataFrame(np.outer(load_share, net.load.p_mw), index, net.load.index),
        load_q_mvar=pd.DataFrame(np.outer(load_share, net.load.q_mvar), index, net.load.index),
        buy=buy,
        sell=_selling_price(buy),
        batteries=[_battery(bus, kw) for bus, kw in battery_kw.items()],
        solar=[
            {"name": f"s{bus}", "bus": int(bus), "available_kw": kw * sun} for bus, kw in solar_kwp.items()
        ],
    )


def _battery(bus: int, power_kw: float) -> dict[str, Any]:
    return {
        "name": f"b{bus}",
        "bus": int(bus),
        "power_kw": float(power_kw),
        "capacity_kwh": 5.0 * float(power_kw),
        "soc_initial": 0.3,
        "soc_min": 0.2,
        "soc_max": 0.9,
        "charge_efficiency": 0.95,
        "discharge_efficiency": 0.95,
        "wear_per_kwh": 0.03,
    }


def _hours(index: pd.DatetimeIndex) -> np.ndarray:
    return ((index - START) / pd.Timedelta(hours=1)).to_numpy()


def _selling_price(buy: np.ndarray) -> np.ndarray:
    return np.minimum(0.3 * buy, buy)
