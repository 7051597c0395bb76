"""A small site in files, and the command line, for any test."""

import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.cli import main

CASE = """
[network]
file = "feeder.json"

[run]
tz = "Europe/Berlin"
start = 2024-10-26
horizon_hours = 8

[series.meters]
file = "meters.csv"
unit = "kW"

[series.prices]
file = "prices.csv"
unit = "EUR/MWh"

[series.sun]
file = "sun.csv"
unit = "kW"

[loads.all]
table = "meters"

[tariff]
buy = { series = "prices", offset = 0.1 }
sell = 0.04

[devices.battery]
type = "battery"
bus = 3
power_kw = 20
capacity_kwh = 60
wear_per_kwh = 0.01

[devices.roof]
type = "solar"
bus = 2
available_kw = "sun"
"""


def write_site(folder: Path) -> Path:
    """A feeder of four buses, with three weeks of hours that include the autumn clock change."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 0.4, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1, 1], [1, 2, 3], 0.2, "NAYY 4x150 SE")
    pp.create_loads(net, [2, 3], [0.03, 0.04], 0.005, name=["Bakery", "Homes"])
    pp.to_json(net, str(folder / "feeder.json"))
    times = pd.date_range("2024-10-12", "2024-11-02", freq="h", tz="Europe/Berlin", name="time")
    hour, noise = times.hour.to_numpy(), np.random.default_rng(0).uniform(0.85, 1.15, (4, len(times)))
    evening = 0.5 + 0.5 * np.exp(-((hour - 19) ** 2) / 8)
    files = {
        "meters": {"Bakery": 20 * noise[0], "Homes": 55 * evening * noise[1]},
        "prices": {"Price [EUR/MWh]": 200 * evening * noise[2]},
        "sun": {"PV [kW]": 30 * np.maximum(np.sin(np.pi * (hour - 6) / 12), 0) * noise[3]},
    }
    for name, columns in files.items():
        pd.DataFrame(columns, times).round(2).to_csv(folder / f"{name}.csv")
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"


@pytest.fixture
def site(shared_site: Path, tmp_path: Path) -> Path:
    shutil.copytree(shared_site.parent, tmp_path, dirs_exist_ok=True)
    return tmp_path / "case.toml"


@pytest.fixture(scope="session")
def shared_site(tmp_path_factory) -> Path:
    """Not to be changed."""
    return write_site(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="session")
def result(shared_site):
    return ems.simulate(ems.load_case(shared_site), forecast="persistence", days=2)


class Finished(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs `socp-ems` in this process."""

    def run(*arguments: object) -> Finished:
        monkeypatch.setattr(sys, "argv", ["socp-ems", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Finished(stop.value.code, *capsys.readouterr())

    return run
