"""What large problems do differently gives the same plans as the ordinary way."""

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from benchmarks.peers.days import reference_day, with_every_device_rated
from socp_ems.formulations import linear_flow
from socp_ems.modelling import conic


def case_of(name):
    day = reference_day("tied" if name == "gens" else name, steps=6)
    if name == "much-solar":
        day.net.line.loc[16, "max_i_ka"] = 0.06
        day = with_every_device_rated(day)
    if name == "gens":  # one holds its voltage, and one is at its limit
        pp.create_gen(day.net, 30, 0.1, vm_pu=0.985)
        pp.create_gen(day.net, 12, 0.1, vm_pu=1.02, min_q_mvar=-0.1, max_q_mvar=0.1)
        day.net.load[["const_z_p_percent", "const_i_q_percent"]] = 40.0
        day.net.ext_grid["max_p_mw"] = 2.6
    return day.case().replace(step_minutes=240)


def assert_same(plan, other):
    assert plan.secure and other.secure and plan.cost == pytest.approx(other.cost, rel=2e-6)
    np.testing.assert_allclose(plan.prices, other.prices, atol=2e-3)


@pytest.mark.parametrize("name", ["much-solar", "tied-sun", "cigre-lv", "gens"])
def test_the_sparse_linear_flow_takes_the_steps_of_the_dense_one(name, monkeypatch):
    dense = ems.optimize(case := case_of(name), "reduced", restarts=0)
    monkeypatch.setattr(linear_flow, "ALWAYS_DENSE", 0)
    monkeypatch.setattr(linear_flow, "NODE_EFFORT", 0)
    sparse = ems.optimize(case, "reduced", restarts=0)
    assert_same(sparse, dense)
    assert abs(sparse.steps.solves.sum() - dense.steps.solves.sum()) <= 1


@pytest.mark.parametrize("network", ["socp", "reduced"])
@pytest.mark.parametrize("name", ["much-solar", "cigre-lv"])
def test_the_presolve_changes_neither_cost_nor_prices(name, network, monkeypatch):
    case, visit = case_of(name), {"start": "04:00", "end": "16:00", "soc_arrival": 0.2}
    car = ems.ElectricVehicle(name="car", bus=19, capacity_kwh=60, max_kw=11, requests=[visit])
    plain = ems.optimize(case := case.replace(devices=[*case.devices, car]), network, restarts=0)
    monkeypatch.setattr(conic, "PRESOLVE_COLUMNS", 0)
    assert_same(ems.optimize(case, network, restarts=0), plain)


def test_less_effort_takes_fewer_solves_and_keeps_the_plan_secure():
    case = with_every_device_rated(reference_day("tied-sun", steps=12)).case()
    full, few, none = (ems.optimize(case, restarts=count, step_minutes=120) for count in (None, 1, 0))
    quick = ems.optimize(case, restarts=0, lower_bound=False, step_minutes=120)
    solves = [plan.steps.solves.sum() for plan in (quick, none, few, full)]
    assert (np.diff(solves) > 0).all() and full.cost <= few.cost <= none.cost
    assert quick.secure and quick.lower_bound is None and none.lower_bound <= full.cost
