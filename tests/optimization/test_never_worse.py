"""Where limits cannot all be kept, no violation is worse than that of doing nothing."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.formulations import soft_limits
from tests.building import battery, line_net, series, solved

STEPS = 12
TOLERANCE = {"vm_pu": 1e-4, "loading_percent": 0.1, "grid_kw": 0.01}


def one_bus(load_kw, devices, sun_kw=None, **terms):
    if sun_kw is not None:
        devices = [*devices, ems.Solar(name="pv", available_kw=series(sun_kw), curtailable=False)]
    profiles = {("load", "p_mw"): (series(load_kw) / 1000).to_frame(0)}
    tariff = ems.Tariff(**{"buy": 0.3, "sell": 0.1} | terms)
    return ems.Case.from_pandapower(line_net(1), profiles, tariff, devices, horizon_hours=len(load_kw))


@pytest.mark.parametrize("network", ["socp", "reduced", "socp-active", "lp"])
def test_a_battery_levels_an_export_that_it_cannot_remove(network):
    """It has room for 4 / 0.8 = 5 kWh, which takes the exports of 6, 9 and 7 kW down to 17 / 3."""
    lossy = battery(capacity_kwh=4, charge_efficiency=0.8, discharge_efficiency=0.8)
    plan = ems.optimize(one_bus([0] * 5, [lossy], [4, 6, 9, 7, 4], export_limit_kw=2), network)
    assert -plan.grid_kw.iloc[:, 0].to_numpy() == pytest.approx([4, 17 / 3, 17 / 3, 17 / 3, 4], abs=2e-3)
    assert plan.summary["notices"] == []


@pytest.mark.parametrize("network", ["socp", "lp"])
def test_a_battery_levels_an_import_whatever_the_prices(network):
    """The first hour has room for 4 kWh, which takes 12 and 10 kW down to 9."""
    prices = series([0.1, 0.9, 0.2, 0.1])
    plan = ems.optimize(one_bus([1, 7, 12, 10], [battery()], import_limit_kw=5, buy=prices), network)
    assert plan.grid_kw.iloc[:, 0].to_numpy() == pytest.approx([5, 7, 9, 9], abs=2e-3)


def test_a_limit_is_not_broken_within_a_step_to_relieve_a_later_one():
    """The first hour's mean has room for 10 kWh. Only its first half has room, for 5 kWh."""
    times = pd.date_range("2025-06-11", periods=4, freq="30min", tz="UTC")
    profiles = {("load", "p_mw"): pd.DataFrame({0: [0.03, 0.05, 0.04, 0.04]}, times)}
    tariff = ems.Tariff(buy=0.3, import_limit_kw={"00:00": 50, "01:00": 5})
    devices = [battery(power_kw=10, capacity_kwh=20)]
    case = ems.Case.from_pandapower(line_net(1), profiles, tariff, devices, step_minutes=60, horizon_hours=2)
    assert ems.optimize(case).fine["grid_kw"].iloc[:, 0].to_numpy() == pytest.approx([40, 50, 35], abs=0.02)


def test_a_need_that_lasts_does_not_outweigh_a_limit():
    """Each of 48 steps below soc_min is penalised, which in sum is more than a violation costs."""
    empty = battery(soc_min=0.5, soc_final=0)
    plan = ems.optimize(one_bus([5] * 48, [empty], import_limit_kw=5))
    assert plan.secure and plan.summary["notices"] == []


def test_a_schedule_that_passes_the_ceiling_is_replaced(monkeypatch):
    """Without the ceiling in the problem, the solver empties the full battery to burn the next hour's sun."""
    monkeypatch.setattr(soft_limits, "_level", lambda *arguments: None)
    lossy = battery(capacity_kwh=4, soc_initial=1, charge_efficiency=0.8, discharge_efficiency=0.8)
    plan = ems.optimize(one_bus([0, 0], [lossy], [4, 9], export_limit_kw=2), "lp")
    assert -plan.grid_kw.iloc[:, 0].to_numpy() == pytest.approx([4, 9], abs=2e-3)
    assert "broke a limit that it need not" in plan.summary["notices"][0]


def random_feeder(seed):
    """A case that breaks several kinds of limit, and the same net's results in pandapower with idle storage."""
    random = np.random.default_rng(seed)
    net = line_net(4, r_ohm=random.uniform(0.03, 0.08), max_i_ka=random.choice([0.05, 0.08, 1.0]))
    pp.create_load(net, 1, 0.0)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = random.choice([0.9, 0.97]), random.choice([1.02, 1.1])
    net.line["max_loading_percent"] = 100.0
    load = pd.DataFrame({row: series(random.uniform(2, 35, STEPS)) for row in (0, 1)})
    sun = series(random.uniform(50, 110) * np.maximum(np.sin(np.linspace(-1, 4, STEPS)), 0))
    sun_bus = int(random.integers(2, 4))
    devices = [ems.Solar(name="pv", bus=sun_bus, available_kw=sun, curtailable=False)]
    for number in range(random.integers(1, 3)):
        devices.append(
            ems.Battery(
                name=f"b{number}", bus=int(random.integers(1, 4)), power_kw=random.uniform(10, 40),
                capacity_kwh=random.uniform(10, 40), soc_initial=random.random(), soc_final=random.random(),
                charge_efficiency=random.uniform(0.7, 1), rating_kva=random.choice([None, 40]),
            )
        )  # fmt: skip
    tariff = ems.Tariff(
        buy=series(random.uniform(-0.05, 0.4, STEPS)),
        sell=random.uniform(0, 0.1),
        import_limit_kw=random.choice([20, 35, 500]),
        export_limit_kw=random.choice([5, 20]),
    )
    case = ems.Case.from_pandapower(
        net, {("load", "p_mw"): load / 1000}, tariff, devices, horizon_hours=STEPS
    )

    idle = {table: [] for table in TOLERANCE}
    pp.create_sgen(net, sun_bus, 0.0)
    for time in load.index:
        net.load["p_mw"], net.sgen["p_mw"] = load.loc[time].to_numpy() / 1000, sun[time] / 1000
        solved(net)
        idle["vm_pu"].append(net.res_bus.vm_pu.to_numpy().copy())
        idle["loading_percent"].append(net.res_line.loading_percent.to_numpy().copy())
        idle["grid_kw"].append(1000 * net.res_ext_grid.p_mw.to_numpy())
    ranges = {
        "vm_pu": (net.bus.min_vm_pu[0], net.bus.max_vm_pu[0]),
        "loading_percent": (0, 100),
        "grid_kw": (-tariff.export_limit_kw, tariff.import_limit_kw),
    }
    return case, idle, ranges


def assert_never_worse(result, idle, ranges):
    """Returns the shares of the sums of the excesses that are left."""
    assert result.summary["fallbacks"] == {}
    left = []
    for table, (low, high) in ranges.items():
        planned, resting = result.tables[table].to_numpy(), np.array(idle[table])
        for sign, bound in ((1, high), (-1, low)):
            excess, before = (np.maximum(sign * (values - bound), 0) for values in (planned, resting))
            tolerance = max(TOLERANCE[table], 1e-3 * abs(bound) * (table == "grid_kw"))
            assert (excess <= before + tolerance).all(), (table, sign)
            left += [excess.sum() / before.sum()] if before.any() else []
    return left


@pytest.mark.parametrize(("seed", "network"), [(0, "socp"), (3, "reduced"), (4, "socp"), (5, "reduced")])
def test_no_limit_of_a_plan_is_worse_than_with_idle_storage(seed, network):
    case, idle, ranges = random_feeder(seed)
    plan = ems.optimize(case, network)
    assert not plan.secure and plan.summary["notices"] == []
    assert min(assert_never_worse(plan, idle, ranges)) < 0.95


@pytest.mark.parametrize(("seed", "policy", "realtime"), [(3, "mpc", False), (15, "day-ahead", True)])
def test_no_limit_of_a_run_is_worse_than_with_idle_storage(seed, policy, realtime):
    case, idle, ranges = random_feeder(seed)
    run = ems.simulate(case, policy, "reduced", forecast="perfect", days=STEPS / 24, realtime=realtime)
    assert min(assert_never_worse(run, idle, ranges)) < 0.95


def test_the_real_time_layer_does_not_trade_one_limit_for_another():
    """Charging at the far end would relieve the meter and the first cable, and add to the second one's overload."""
    net = line_net(3, r_ohm=1e-3, load_kw=30)
    net.line[["max_i_ka", "max_loading_percent"]] = 0.04, 100.0
    pp.create_sgen(net, 1, 0.1)
    tariff = ems.Tariff(buy=0.3, export_limit_kw=10)
    devices = [battery(bus=2, capacity_kwh=100)]
    case = ems.Case.from_pandapower(net, tariff=tariff, devices=devices, horizon_hours=2)
    run = ems.simulate(case, "day-ahead", forecast="perfect", days=2 / 24)
    assert run.loading_percent.iloc[:, 1].max() == pytest.approx(100 * 30 / (3**0.5 * 0.4 * 40), abs=0.15)
