"""Plans on three phases, against IPOPT, OpenDSS and runpp_3ph."""

from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from benchmarks.peers.ipopt_phases import solve_ipopt_phases
from benchmarks.peers.opendss_replay import replay
from benchmarks.peers.phase_days import SMALL_OPTIMA
from tests.building import battery, series
from tests.unbalanced import TARIFF, day_and_plan, phase_voltages, village


def by_phase(day, plan, total, reading):
    """Setpoints for `replay`."""
    columns = {}
    for device in (*day.batteries, *day.solar):
        name = device["name"]
        if device.get("balanced", True):
            columns[name] = getattr(plan, total)[name]
        else:
            columns |= {(name, phase): plan.readings[f"{name}.{reading.format(phase)}"] for phase in "abc"}
    return pd.concat(columns.values(), axis=1).set_axis(pd.Index(list(columns), tupleize_cols=False), axis=1)


@pytest.mark.parametrize("name", SMALL_OPTIMA)
def test_a_plan_costs_what_ipopt_finds_and_is_secure_in_opendss(name):
    day, _, plan = day_and_plan(name)
    assert plan.cost == pytest.approx(solve_ipopt_phases(day).cost, rel=5e-4)
    replayed = replay(day, by_phase(day, plan, "p_kw", "p_{}_kw"), by_phase(day, plan, "q_kvar", "q_{}_kvar"))
    assert plan.secure and replayed.secure and plan.cost == pytest.approx(replayed.cost, rel=1e-5)
    assert replayed.voltage_error_pu(plan.vm_phase_pu) < 1e-6
    limit = {
        "voltage": "max_vm_pu",
        "rated-line": "max_loading_percent",
        "unbalance": "max_unbalance_percent",
    }
    assert set(plan.binding.limit) == {limit[name]}
    assert plan.lower_bound is None and "no lower bound" in plan.summary["assumptions"][-1]


def test_free_phases_are_worth_something_and_keep_their_rating():
    _, case, free = day_and_plan("unbalance")
    held = ems.optimize(case.replace(devices=[d.model_copy(update={"balanced": True}) for d in case.devices]))
    assert held.secure and held.cost > free.cost + 10
    p_kw, q_kvar = (free.readings.filter(regex=rf"\.{part}_._").to_numpy() for part in "pq")
    np.testing.assert_allclose(p_kw.sum(axis=1), free.p_kw.filter(like="b_").iloc[:, 0], atol=1e-6)
    assert np.hypot(p_kw, q_kvar).max() == pytest.approx(35, abs=0.01)


def test_a_price_is_what_one_more_kwh_on_that_phase_costs():
    _, case, plan = day_and_plan("voltage")
    noon, hours = plan.vm_phase_pu.max(axis=1).round(4).idxmax(), plan.steps.hours.iloc[0]
    for phase in "ac":
        more = pd.Series(-0.5 * (plan.steps.index == noon), plan.steps.index)
        load = ems.Generator(name="more", bus="n3", phases=phase, min_kw=more, max_kw=more)
        cost = ems.optimize(case.replace(devices=[*case.devices, load])).cost - plan.cost
        assert plan.phase_prices.loc[noon, ("n3", phase)] == pytest.approx(cost / 0.5 / hours, abs=5e-3)
    assert plan.phase_prices.loc[noon, ("n3", "c")] > plan.phase_prices.loc[noon, ("n3", "a")] + 0.01


def test_a_balanced_model_is_refused_on_a_circuit_and_the_copper_plate_is_judged_on_it():
    _, case, _ = day_and_plan("voltage")
    with pytest.raises(ems.InputError, match="'socp' needs a balanced net"):
        ems.optimize(case, "socp")
    assert "phase a: voltage" in ems.optimize(case, "lp").summary["causes"][0]


def sunny_village(devices, max_vm_pu=1.02, **settings):
    net = village()
    net.bus["max_vm_pu"] = max_vm_pu
    pp.create_asymmetric_load(net, 3, p_a_mw=0.004)
    pp.create_asymmetric_load(net, 3, p_c_mw=0.009)
    tariff = ems.Tariff(buy=series([0.2, 0.3]), sell=0.1)
    return ems.Case.from_pandapower(net, None, tariff, devices, **settings)


def test_a_robust_plan_holds_where_one_phase_is_heavy_and_another_light():
    case, errors = (
        sunny_village([ems.Solar(name="pv", bus=3, phases="a", available_kw=20)]),
        ems.Uncertainty(load=0.3),
    )
    plan = ems.optimize(case, uncertainty=errors)
    highest = {}
    for corner in product((0.7, 1.3), repeat=3):
        net = plan.to_pandapower(plan.steps.index[0])
        net.asymmetric_load["scaling"] = corner
        highest[corner] = phase_voltages(net).max()
    assert max(highest.values()) == pytest.approx(1.02, abs=1e-4)
    assert max(highest[0.7, 0.7, 0.7], highest[1.3, 1.3, 1.3]) < 1.019
    assert ems.monte_carlo(case, plan, errors, draws=200).secure_at_corners
    assert not ems.monte_carlo(case, plan, ems.Uncertainty(load=0.32), draws=1).secure_at_corners


def test_devices_with_binaries_curves_and_shared_inverters_keep_a_phase_within_its_limit():
    visit = {"start": "00:00", "end": "02:00", "soc_arrival": 0.5, "soc_target": 0.6}
    devices = [
        ems.Solar(name="pv", bus=3, phases="a", available_kw=14),
        battery(bus=3, phases="a", solar="pv", rating_kva=12),
        ems.Solar(
            name="curved", bus=2, phases="a", available_kw=8, rating_kva=9, volt_var=[(1, 0), (1.03, -0.4)]
        ),
        ems.ElectricVehicle(name="car", bus=3, phases="b", max_kw=7, capacity_kwh=40, requests=[visit]),
        ems.Appliance(
            name="washer",
            bus=3,
            phases="c",
            profile_kw=[2],
            profile_minutes=60,
            requests=[{"start": "00:00", "end": "02:00"}],
        ),
    ]
    plan = ems.optimize(sunny_village(devices))
    assert plan.secure and not plan.summary["unmet"] and plan.summary["curtailed_kwh"] > 0
    assert plan.tables["ports"].port.tolist() == list("aaabc")
    voltages = [phase_voltages(plan.to_pandapower(time)) for time in plan.steps.index]
    np.testing.assert_allclose(plan.vm_phase_pu, voltages, atol=1e-6)
    assert np.max(voltages) == pytest.approx(1.02, abs=1e-4)


def test_demand_response_acts_on_the_loads_of_a_circuit():
    _, case, plan = day_and_plan("voltage")
    response = ems.DemandResponse(name="dr", loads="N4*", price=0.3, elasticity=-0.5)
    shifted = ems.optimize(case.replace(devices=[*case.devices, response]))
    assert (
        shifted.secure
        and shifted.cost < plan.cost - 1
        and shifted.summary["audited_steps"] == len(shifted.steps)
    )


def test_a_balanced_result_has_equal_phases():
    net = village()
    net.asymmetric_load = net.asymmetric_load[:0]
    plan = ems.optimize(
        ems.Case.from_pandapower(net, None, TARIFF, [battery(bus=3, phases="abc")]), horizon_hours=1
    )
    assert plan.summary["network"] == "socp" and (plan.vm_phase_pu[3].iloc[0] == plan.vm_pu[3].iloc[0]).all()
