"""Islands that an outage makes, and outages within an island."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from benchmarks.peers import switching as peer
from tests.building import line_net
from tests.switched import PRICES, one_step, ring

CIRCUIT = Path(peer.__file__).with_name("unbalanced.dss")
FORMER = {"name": "b", "bus": 2, "power_kw": 80, "capacity_kwh": 200, "grid_forming": True, "vm_pu": 1.02}


def solved(study, outage):
    net = study.to_pandapower(outage, study.table.worst_at[outage])
    assert peer.keeps_limits(net, leeway=1.0) and peer.is_radial(net)
    return net


def test_a_part_without_a_tie_becomes_an_island():
    net = line_net(4)
    study = ems.contingencies(one_step(net, [ems.Battery(**FORMER)]), switchable="lines")
    assert study.table.unserved_kwh.to_dict() == {
        ("line", 2): 50,
        ("line", 0): 0,
        ("line", 1): 0,
        ("ext_grid", 0): 0,
    }
    for outage in (("line", 0), ("ext_grid", 0)):
        island = solved(study, outage)
        assert island.res_bus.vm_pu[2] == pytest.approx(1.02) and island.gen.name.tolist() == ["b"]
        assert 1000 * island.res_gen.p_mw[0] == pytest.approx(study.table.device_help_kwh[outage], abs=0.02)


def test_an_island_serves_what_its_charge_allows():
    study = ems.contingencies(
        one_step(line_net(4), [ems.Battery(**FORMER, soc_initial=0.1)]), None, ["line 0"], "lines"
    )
    island = solved(study, ("line", 0))
    assert 1000 * island.res_gen.p_mw[0] == pytest.approx(200 * 0.1 * 0.95, abs=0.02)
    assert 1000 * island.res_load.p_mw[0] == pytest.approx(50 - study.table.unserved_kwh.iloc[0], abs=1e-3)


def test_an_island_that_cannot_be_held_stays_dark():
    net = line_net(4)
    pp.create_shunt(net, 3, 0.0, 0.01)  # which cannot be shed
    study = ems.contingencies(
        one_step(net, [ems.Battery(**FORMER, soc_initial=0)]), None, ["line 0"], "lines"
    )
    assert study.table.unserved_kwh.iloc[0] == 50 and solved(study, ("line", 0)).gen.empty


def test_a_tie_comes_before_an_island():
    battery = ems.Battery(**FORMER | {"power_kw": 3000, "capacity_kwh": 9000})
    row = ems.contingencies(one_step(ring(), [battery]), outages=["line 0"]).table.iloc[0]
    assert (row.close, row.device_help_kwh, row.unserved_kwh) == ("switch 4", 0, 0)


def test_a_plan_keeps_the_charge_to_form_an_island():
    case = ems.Case.from_pandapower(
        line_net(3), tariff=PRICES, devices=[ems.Battery(**FORMER, soc_initial=0.9, soc_final=0)]
    )
    plan = ems.optimize(case, security=ems.Security(outages=["ext_grid 0", "line 0"], hours=3))
    assert plan.secure and 200 * 0.95 * plan.soc.b.min() == pytest.approx(3 * 50, abs=0.05)


def test_an_island_rides_through_the_loss_of_its_generator():
    net = line_net(3)
    net.ext_grid.in_service = False
    devices = [
        ems.Generator(name="diesel", bus=0, max_kw=120, fuel_per_kwh=0.3, grid_forming=True),
        ems.Battery(**FORMER | {"vm_pu": 1.0}, soc_initial=0.9, soc_final=0),
    ]
    case = ems.Case.from_pandapower(net, devices=devices, horizon_hours=4)
    plan = ems.optimize(case, security=ems.Security(outages=["device diesel", "device b"], hours=2))
    assert plan.secure and 200 * 0.95 * plan.soc.b.iloc[-1] == pytest.approx(2 * 50, abs=0.05)
    study = ems.contingencies(case, plan, switchable="lines")
    assert set(study.table.index) == {("line", 0), ("line", 1), ("device", "b")} and study.summary["secure"]
    assert solved(study, ("device", "b")).gen.name.tolist() == ["diesel"] and "island b" in study.report()


def test_a_line_fails_during_an_announced_outage():
    tariff = ems.Tariff(buy=0.2, outages=[{"start": "01:00", "end": "02:00"}])
    case = ems.Case.from_pandapower(
        line_net(4), tariff=tariff, devices=[ems.Battery(**FORMER | {"bus": 0})], horizon_hours=2
    )
    study = ems.contingencies(case, ems.optimize(case), ["line 2", "ext_grid 0"], "lines")
    assert study.steps.unserved_kw.tolist() == [50, 50, 0, 0]
    later = study.to_pandapower(("line", 2), study.steps.index[1][2])
    assert peer.keeps_limits(later) and not later.ext_grid.in_service[0] and later.res_bus.vm_pu[0] == 1.02


def test_an_island_is_reconfigured():
    net = ring([100, 100, 100, 4000])
    net.ext_grid.in_service = False
    unit = ems.Generator(name="g", bus=0, max_kw=6000, fuel_per_kwh=0.3, grid_forming=True)
    study = ems.reconfigure(ems.Case.from_pandapower(net, devices=[unit], horizon_hours=1))
    assert study.open == [("switch", 6)] and study.plan.secure and np.isfinite(study.summary["saving"])


def test_an_opendss_circuit_cannot_be_an_island():
    tariff = ems.Tariff(buy=0.2, outages=[{"start": "01:00", "end": "02:00"}])
    with pytest.raises(ems.InputError, match="network.grid: an OpenDSS circuit cannot be an island"):
        ems.load_case(CIRCUIT, {"network.grid": False})
    bus = ems.load_case(CIRCUIT).network.sources[0].bus
    with pytest.raises(ems.InputError, match="b.grid_forming: islands are modelled on balanced nets only"):
        ems.Case.from_opendss(CIRCUIT, tariff=tariff, devices=[ems.Battery(**FORMER | {"bus": bus})])
