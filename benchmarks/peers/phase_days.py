"""Days to optimise on unbalanced feeders: an OpenDSS file with its load shape, prices and devices."""

import atexit
import os
import re
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .days import START, _battery, _hours, _selling_price, _solar, time_of_use_price

SMALL_FEEDER = Path(__file__).with_name("unbalanced.dss")
# IPOPT's local optima of the three-phase AC problem at 12 steps.
SMALL_OPTIMA = {"voltage": 2_646.686, "rated-line": 2_502.382, "unbalance": 2_901.381}
# The best cost known, from a sequential QP. It is no bound.
IEEE123_COST = 6_419.0


@dataclass(eq=False)
class PhaseDay:
    """The load shape multiplies the P and Q of the file's loads, except those with status=fixed.

    Prices are per kWh. The device dicts hold the keywords of `ems.Battery` and `ems.Solar`.
    """

    name: str
    master: Path
    index: pd.DatetimeIndex
    load_shape: np.ndarray
    buy: np.ndarray
    sell: np.ndarray
    batteries: list[dict[str, Any]]
    solar: list[dict[str, Any]]
    min_vm_pu: float = 0.95
    max_vm_pu: float = 1.05
    max_unbalance_percent: float | None = None  # |V2| / |V1|, at every three-phase bus

    @property
    def step_hours(self) -> float:
        return (self.index[1] - self.index[0]) / pd.Timedelta(hours=1)

    @property
    def devices(self) -> list[dict[str, Any]]:
        return self.batteries + self.solar

    @property
    def device_phases(self) -> list[tuple[str, str]]:
        """(device name, phase) for each phase of each device."""
        return [(device["name"], phase) for device in self.devices for phase in device["phases"]]

    def uncontrolled_kw(self) -> pd.DataFrame:
        """The schedule with idle batteries and no curtailment."""
        idle = {battery["name"]: 0.0 for battery in self.batteries}
        return pd.DataFrame(idle | {plant["name"]: plant["available_kw"] for plant in self.solar}, self.index)

    def case(self) -> Any:
        """The same day as an `ems.Case`."""
        import socp_ems as ems

        return ems.Case.from_opendss(
            self.master,
            load_shape=pd.Series(self.load_shape, self.index),
            tariff=ems.Tariff(buy=pd.Series(self.buy, self.index), sell=pd.Series(self.sell, self.index)),
            min_vm_pu=self.min_vm_pu,
            max_vm_pu=self.max_vm_pu,
            max_unbalance_percent=self.max_unbalance_percent,
            devices=[ems.Battery(**battery) for battery in self.batteries]
            + [ems.Solar(**plant) for plant in self.solar],
        )


def feeders_folder() -> Path | None:
    """What OPENDSS_FEEDERS names: a folder with ieee123/Master.dss and ieee8500/Master.dss."""
    folder = os.environ.get("OPENDSS_FEEDERS")
    return Path(folder).resolve() if folder else None


def small_day(name: str, steps: int = 12) -> PhaseDay:
    """One of `SMALL_OPTIMA`, each named after the limit that binds."""
    day = _standard_day(name, SMALL_FEEDER, steps)
    if name == "voltage":
        day.batteries = [_battery_at("solo", "a", 60), _battery_at("duo", "bc", 80)]
        day.solar = [_solar_at("solo", "a", 600, day), _solar_at("n4", "b", 150, day)]
    elif name == "rated-line":
        day.batteries = [_battery_at("works", "abc", 100) | {"rating_kva": 120.0}]
        day.solar = [
            _solar_at("works", "abc", 600, day) | {"rating_kva": 620.0},
            _solar_at("works", "b", 120, day) | {"rating_kva": 120.0},
        ]
    elif name == "unbalance":
        day.max_unbalance_percent = 1.0
        day.batteries = [_battery_at("n4", "abc", 90) | {"rating_kva": 105.0, "balanced": False}]
        day.solar = [_solar_at("n3", "a", 500, day)]
    else:
        raise KeyError(name)
    return day


def ieee123(folder: Path | str) -> PhaseDay:
    """Twelve PV plants and four batteries, each on one phase, with the regulators under their own control."""
    day = _standard_day("ieee123", Path(folder, "ieee123", "Master.dss"), 24)
    hour = _hours(day.index)
    day.load_shape = 0.5 + 0.5 * np.exp(-((hour - 19) ** 2) / 10) + 0.2 * np.exp(-((hour - 8) ** 2) / 6)
    day.sell = day.buy.copy()
    store = {"capacity_kwh": 400.0, "soc_initial": 0.5, "soc_min": 0.0, "soc_max": 1.0, "wear_per_kwh": 0.01}
    day.batteries = [_battery_at(site[:-1], site[-1], 100) | store for site in ("113a", "95b", "84c", "66c")]
    sites = ("114a", "111a", "71a", "88a", "33a", "96b", "107b", "39b", "43b", "85c", "104c", "75c")
    day.solar = [_solar_at(site[:-1], site[-1], 300, day) for site in sites]
    return day


def ieee8500(folder: Path | str, uprated: bool = False) -> PhaseDay:
    """35 PV plants and 15 batteries, each on the primary of a service transformer.

    Without devices, the voltages span 0.938 to 1.061 pu. With all of the sun they reach 1.103 at noon.

    As published, no schedule is secure: fixed loads keep 20 service drops above their rating all day, at up
    to 176%. With `uprated`, the day is on a temporary copy of the feeder, whose drops have twice the rating.
    """
    master = Path(folder, "ieee8500", "Master.dss")
    day = _standard_day("ieee8500", _with_uprated_drops(master) if uprated else master, 24)
    # The substation's regulators may rest at up to 1.0625 pu.
    day.min_vm_pu, day.max_vm_pu = 0.93, 1.065
    text = day.master.with_name("LoadXfmrCodes.dss").read_text().lower()
    primaries = sorted(set(re.findall(r"^new transformer\..*buses=\[(\S+)\.([123]) ", text, re.MULTILINE)))
    drawn = np.random.default_rng(0).choice(len(primaries), 50, replace=False)
    sites = [(primaries[site][0], "abc"[int(primaries[site][1]) - 1]) for site in drawn]
    day.solar = [_solar_at(bus, phase, 250, day) for bus, phase in sites[:35]]
    day.batteries = [_battery_at(bus, phase, 50) for bus, phase in sites[35:]]
    return day


def copy_feeder(master: Path, folder: Path | str) -> Path:
    """Copy the master's folder into `folder`, and return the new master. The copy is always writable."""
    for file in master.parent.rglob("*"):
        if file.is_file() and "__pycache__" not in file.parts:
            target = Path(folder, file.relative_to(master.parent))
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
    return Path(folder, master.name)


def _with_uprated_drops(master: Path) -> Path:
    """The copy lasts as long as the process, since a case may read its file again."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    copy = copy_feeder(master, folder)
    codes = copy.with_name("Triplex_Linecodes.dss")
    codes.write_text(
        re.sub(r"(?i)normamps=(\d+).*", r"normamps=(\1 2 *) emergamps=(\1 2.5 *)", codes.read_text())
    )
    return copy


def _standard_day(name: str, master: Path, steps: int) -> PhaseDay:
    """The load shape and prices of the balanced reference days, and no devices yet."""
    index = pd.date_range(START, periods=steps, freq=pd.Timedelta(days=1) / steps)
    hour = _hours(index)
    load_shape = 0.6 + 0.3 * np.exp(-((hour - 19) ** 2) / 8)
    buy = time_of_use_price(hour)
    return PhaseDay(name, master, index, load_shape, buy, _selling_price(buy), [], [])


def _battery_at(bus: str, phases: str, power_kw: float) -> dict[str, Any]:
    return _battery(0, power_kw) | {"name": f"b_{bus}_{phases}", "bus": bus, "phases": phases}


def _solar_at(bus: str, phases: str, kwp: float, day: PhaseDay) -> dict[str, Any]:
    return _solar(0, kwp, day.index) | {"name": f"s_{bus}_{phases}", "bus": bus, "phases": phases}
