"""Days to optimise: a net with its loads, prices and devices, in plain pandas and dicts."""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

from .arrays import NetArrays, net_arrays
from .feeders import (
    FEEDERS,
    MESHED_FEEDERS,
    SIMBENCH_FEEDERS,
    closed,
    european_lv_feeder,
    load_feeder,
    prepared,
)
from .headroom import allow_idle_voltage, largest_secure_scale
from .synthetic_feeder import synthetic_feeder

__all__ = [
    "FEEDERS",
    "REFERENCE_OPTIMA",
    "MESHED_FEEDERS",
    "MESHED_OPTIMA",
    "SIMBENCH_FEEDERS",
    "Day",
    "european_lv_day",
    "random_day",
    "reference_day",
    "simbench_rural_day",
    "synthetic_day",
]

START = pd.Timestamp("2016-06-14", tz="Europe/Berlin")

# IPOPT's local optima of the AC problem at 24 steps.
REFERENCE_OPTIMA = {
    "plain": 11_844.98,
    "much-solar": 8_907.54,
    "negative-price": 8_739.86,
    "cigre-lv": 2_081.41,
    "oberrhein": 122_196.99,
}
MESHED_OPTIMA = {"tied": 11_700.09, "tied-sun": 5_598.28}

_CASE33_BATTERIES = dict.fromkeys((9, 17, 24, 32), 300)
# The net, battery kW by bus, and PV kWp by bus.
_REFERENCE_SITES = {
    "plain": (pn.case33bw, _CASE33_BATTERIES, {17: 400}),
    "much-solar": (pn.case33bw, _CASE33_BATTERIES, {17: 4000}),
    "negative-price": (pn.case33bw, _CASE33_BATTERIES, {17: 400}),
    "tied": (partial(closed, pn.case33bw), _CASE33_BATTERIES, {17: 400}),
    "tied-sun": (partial(closed, pn.case33bw), _CASE33_BATTERIES, {17: 7000}),
    "cigre-lv": (pn.create_cigre_network_lv, {16: 60, 19: 60, 35: 40}, {19: 150}),
    "oberrhein": (pn.mv_oberrhein, {190: 2000, 36: 2000}, {190: 3000}),
}


@dataclass(eq=False)
class Day:
    """Frames are time x element index and replace the net's column, so its `scaling` still applies.

    Prices are per kWh. The device dicts hold the keywords of `ems.Battery`, `ems.Solar` and
    `ems.ElectricVehicle`.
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
    vehicles: list[dict[str, Any]] = field(default_factory=list)

    @property
    def step_hours(self) -> float:
        return (self.index[1] - self.index[0]) / pd.Timedelta(hours=1)

    @property
    def devices(self) -> list[dict[str, Any]]:
        return self.batteries + self.solar + self.vehicles

    def charging(self) -> tuple[np.ndarray, np.ndarray]:
        """Each vehicle's most kW in each step, and the sum of kW over the steps that its one visit needs.

        The visit runs over midnight, and must lie within the day. Peers know no minimum power.
        """
        clock, most, needed = self.index.strftime("%H:%M"), [], []
        for vehicle in self.vehicles:
            (visit,) = vehicle["requests"]
            most.append(vehicle["max_kw"] * ((clock >= visit["start"]) | (clock < visit["end"])))
            kwh = (visit["soc_target"] - visit["soc_arrival"]) * vehicle["capacity_kwh"]
            needed.append(kwh / vehicle["charge_efficiency"] / self.step_hours)
        return np.reshape(most, (-1, len(clock))), np.array(needed)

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
            + [ems.Solar(**plant) for plant in self.solar]
            + [ems.ElectricVehicle(**vehicle) for vehicle in self.vehicles],
        )


def reference_day(name: str, steps: int = 24) -> Day:
    """One of `REFERENCE_OPTIMA` or `MESHED_OPTIMA`. More steps divide the same 24 hours more finely."""
    build_net, battery_kw, solar_kwp = _REFERENCE_SITES[name]
    day = _standard_day(name, prepared(build_net()), steps, battery_kw, solar_kwp)
    if name == "tied-sun":
        day.net.bus["max_vm_pu"] = 1.03
    if name in ("negative-price", "tied-sun"):
        hour = _hours(day.index)
        day.buy = np.where((hour >= 11) & (hour < 15), -0.05, 0.20)
        day.sell = _selling_price(day.buy)
    return day


def random_day(feeder_name: str, seed: int) -> Day:
    """A hard day on one of the feeders, secure with idle batteries and no PV.

    Devices are sized by what the feeder can bear, so that its limits bind. Odd seeds have negative prices,
    and two seeds in four have kVA ratings.
    """
    rng = np.random.default_rng([zlib.crc32(feeder_name.encode()), seed])
    net = load_feeder(feeder_name)
    allow_idle_voltage(net)
    day = _standard_day(f"{feeder_name}/{seed}", net, 24, {}, {})
    _draw_loads(day, rng)
    _draw_prices(day, rng, negative=seed % 2 == 1)
    _draw_devices(day, rng, rated=seed % 4 >= 2)
    return day


def with_every_device_rated(day: Day) -> Day:
    """Each device then gives reactive power, which at a negative price multiplies the local optima."""
    batteries = [battery | {"rating_kva": 1.1 * battery["power_kw"]} for battery in day.batteries]
    solar = [plant | {"rating_kva": float(plant["available_kw"].max())} for plant in day.solar]
    return replace(day, batteries=batteries, solar=solar)


def synthetic_day(buses: int, steps: int, batteries: int, seed: int = 0) -> Day:
    """The reference profiles on a generated feeder, about equally stressed at every size.

    The batteries share 30% of the nominal load, and one PV plant for every four of them shares 50%.
    """
    rng = np.random.default_rng(seed)
    net = synthetic_feeder(buses, rng)
    load_kw = 1e3 * net.load.p_mw.sum()
    sites = np.resize(rng.permutation(net.load.bus), batteries)
    solar_sites = np.unique(sites[::4])
    solar_kwp = {bus: 0.5 * load_kw / len(solar_sites) for bus in solar_sites}
    day = _standard_day(f"synthetic-{buses}x{steps}x{batteries}", net, steps, {}, solar_kwp)
    day.batteries = [
        _battery(bus, 0.3 * load_kw / batteries) | {"name": f"b{number}"} for number, bus in enumerate(sites)
    ]
    return day


def european_lv_day() -> Day:
    """The IEEE European LV feeder (907 buses), balanced, with four batteries and a PV plant at homes."""
    net = european_lv_feeder()
    homes = net.load.bus.iloc[[12, 26, 40, 54]].tolist()
    return _standard_day("european-lv", net, 24, dict.fromkeys(homes, 10), {homes[-1]: 30})


def simbench_rural_day() -> Day:
    """SimBench's rural MV grid with all its LV grids (5,479 buses), its own profiles, and 100 batteries."""
    import simbench

    net = simbench.get_simbench_net("1-MVLV-rural-all-0-sw")
    # Cut to one day first: a year of absolute values takes gigabytes.
    net.profiles = {
        kind: table[table.time.astype(str).str.startswith(f"{START:%d.%m.%Y}")]
        for kind, table in net.profiles.items()
    }
    quarter_hourly = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    del net["profiles"]
    prepared(net, keep_sgen=True, max_vm_pu=1.1)
    low_voltage = np.unique(net.load.bus[net.bus.vn_kv[net.load.bus].to_numpy() < 1])
    sites = np.random.default_rng(0).choice(low_voltage, 100, replace=False)
    day = _standard_day("simbench-rural", net, 24, dict.fromkeys(sites, 30), {})
    day.load_p_mw, day.load_q_mvar, day.sgen_p_mw = (
        quarter_hourly[key].groupby(day.index.repeat(4)).mean().set_axis(day.index)
        for key in (("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw"))
    )
    return day


def _draw_loads(day: Day, rng: np.random.Generator) -> None:
    """Give each load its own noise, then scale all so that even their peaks together are secure."""
    noise = rng.uniform(0.8, 1.2, day.load_p_mw.shape) * rng.uniform(0.7, 1.3, len(day.net.load))
    p_mw, q_mvar = day.load_p_mw * noise, day.load_q_mvar * noise
    scale = largest_secure_scale(day.net, "load", p_mw.max(), q_mvar.max()) * rng.uniform(0.7, 0.95)
    day.load_p_mw, day.load_q_mvar = scale * p_mw, scale * q_mvar
    day.net.load["p_mw"], day.net.load["q_mvar"] = day.load_p_mw.mean(), day.load_q_mvar.mean()


def _draw_prices(day: Day, rng: np.random.Generator, negative: bool) -> None:
    day.buy = day.buy * rng.uniform(0.8, 1.2, len(day.index))
    if negative:
        first, hours = rng.integers(9, 14), rng.integers(2, 6)
        day.buy[first : first + hours] = -rng.choice([0.03, 0.1, 0.4]) * rng.uniform(0.5, 1.2, hours)
    day.sell = np.minimum(rng.uniform(0.2, 0.9) * day.buy, day.buy)


def _draw_devices(day: Day, rng: np.random.Generator, rated: bool) -> None:
    buses = np.unique(day.net.load.bus)

    def sites_at_limit(count: int, direction: int) -> pd.Series:
        """kW by bus that, fed in or drawn together on top of the mean load, just reach a limit."""
        sites = rng.choice(buses, min(count, len(buses)), replace=False)
        p_mw = pd.Series(rng.dirichlet(np.full(len(sites), 4.0)) * day.net.load.p_mw.sum(), sites)
        return 1e3 * p_mw * largest_secure_scale(day.net, "sgen", direction * p_mw, 0 * p_mw)

    for bus, kw in (sites_at_limit(rng.integers(2, 5), -1) * rng.uniform(1.0, 2.0)).items():
        day.batteries.append(
            _battery(bus, kw)
            | {
                "capacity_kwh": kw * rng.uniform(2, 5),
                "soc_initial": rng.uniform(0.2, 0.7),
                "charge_efficiency": rng.uniform(0.9, 0.98),
                "discharge_efficiency": rng.uniform(0.9, 0.98),
                "wear_per_kwh": float(rng.choice([0.0, 0.01, 0.03])),
            }
        )
    for bus, kwp in (sites_at_limit(rng.integers(1, 4), 1) * rng.uniform(1.3, 2.5)).items():
        day.solar.append(_solar(bus, kwp * rng.uniform(0.8, 1.0, len(day.index)), day.index))
    if rated:
        battery, plant = day.batteries[0], day.solar[0]
        battery["rating_kva"] = battery["power_kw"] * rng.uniform(1.0, 1.2)
        plant["rating_kva"] = float(plant["available_kw"].max()) * rng.uniform(0.9, 1.1)


def _standard_day(
    name: str, net: pp.pandapowerNet, steps: int, battery_kw: dict[int, float], solar_kwp: dict[int, float]
) -> Day:
    index = pd.date_range(START, periods=steps, freq=pd.Timedelta(days=1) / steps)
    hour = _hours(index)
    load_share = 0.6 + 0.3 * np.exp(-((hour - 19) ** 2) / 8)
    buy = time_of_use_price(hour)
    return Day(
        name=name,
        net=net,
        index=index,
        load_p_mw=pd.DataFrame(np.outer(load_share, net.load.p_mw), index, net.load.index),
        load_q_mvar=pd.DataFrame(np.outer(load_share, net.load.q_mvar), index, net.load.index),
        buy=buy,
        sell=_selling_price(buy),
        batteries=[_battery(bus, kw) for bus, kw in battery_kw.items()],
        solar=[_solar(bus, kwp, index) for bus, kwp in solar_kwp.items()],
    )


def time_of_use_price(hour: np.ndarray) -> np.ndarray:
    return np.select([hour < 8, (hour >= 16) & (hour < 21)], [0.12, 0.35], 0.20)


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


def _solar(bus: int, kwp: float | np.ndarray, index: pd.DatetimeIndex) -> dict[str, Any]:
    sun = np.maximum(0, np.sin(np.pi * (_hours(index) - 6) / 12))
    # The sine leaves 1e-16 at sunset, which a solver would take for a very narrow range.
    return {"name": f"s{bus}", "bus": int(bus), "available_kw": pd.Series(kwp * sun.round(12), index)}


def _hours(index: pd.DatetimeIndex) -> np.ndarray:
    return ((index - START) / pd.Timedelta(hours=1)).to_numpy()


def _selling_price(buy: np.ndarray) -> np.ndarray:
    return np.minimum(0.3 * buy, buy)
