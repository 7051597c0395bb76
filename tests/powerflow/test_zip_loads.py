"""Each load follows its own voltage dependence, and whatever stands beside it keeps constant power."""

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import fsolve

import socp_ems as ems
from tests.building import battery, line_net, series, site, solved

OHM = 0.1 + 0.05j


def mixed_net():
    """At bus 1: 40 kW of impedance, 10 kW + 6 kvar of current, and an sgen of 25 kW."""
    net = line_net(2, r_ohm=OHM.real, load_kw=40)
    net.load["const_z_p_percent"] = 100.0
    pp.create_load(net, 1, 0.01, 0.006, const_i_p_percent=100, const_i_q_percent=100)
    pp.create_sgen(net, 1, 0.025)
    return net


def by_hand(fed_kw, impedance_kw=40.0):
    """The voltage at bus 1, and the kW at the meter."""

    def mismatch(parts):
        volts = complex(*parts)
        vm = abs(volts) / 400
        error = volts * np.conj((400 - volts) / OHM) / 1e3 - (
            impedance_kw * vm**2 + (10 + 6j) * vm - 25 - fed_kw
        )
        return error.real, error.imag

    volts = complex(*fsolve(mismatch, (400, 0), xtol=1e-12))
    return abs(volts) / 400, (400 * np.conj((400 - volts) / OHM)).real / 1e3


@pytest.mark.parametrize("network", ["socp", "reduced", "socp-active", "lp"])
def test_a_battery_and_an_sgen_beside_such_loads_keep_their_power(network):
    net = mixed_net()
    net.bus["min_vm_pu"] = 0.93
    store = battery(bus=1, power_kw=150, capacity_kwh=150)
    plan = ems.optimize(site([40, 40], [0.1, 0.5], [0.1, 0.5], [store], net), network)
    assert (
        "pandapower_audit" not in set(plan.violations.limit)
        and "runpp on this net" in plan.summary["notes"][0]
    )
    for time, fed_kw in plan.p_kw["b"].items():
        vm_pu, meter_kw = by_hand(fed_kw)
        replayed = solved(plan.to_pandapower(time))
        assert [plan.vm_pu[1][time], replayed.res_bus.vm_pu[1]] == pytest.approx([vm_pu] * 2, abs=1e-8)
        metered = [plan.grid_kw.loc[time].item(), 1e3 * replayed.res_ext_grid.p_mw[0]]
        assert metered == pytest.approx([meter_kw] * 2, abs=1e-4)
    if network in ("socp", "reduced"):
        assert plan.secure and plan.vm_pu[1].iloc[0] == pytest.approx(0.93, abs=1e-5)


def test_demand_response_follows_the_shares_of_its_loads():
    response = ems.DemandResponse(name="homes", loads=[0], price=0.2, elasticity=-0.3)
    plan = ems.optimize(
        site(series([40.0] * 24), [0.1] * 12 + [0.5] * 12, devices=[response], net=mixed_net())
    )
    share = plan.readings["homes.load_share"].iloc[-1]
    assert plan.secure and share < 0.99 and plan.summary["ac_voltage_error_pu"] < 1e-6
    assert plan.vm_pu[1].iloc[-1] == pytest.approx(by_hand(0.0, 40 * share)[0], abs=1e-8)


def test_the_price_of_a_kwh_is_that_of_constant_power():
    plan = ems.optimize(site([40], 0.2, net=mixed_net()), horizon_hours=1)
    assert plan.prices[1].iloc[0] == pytest.approx(0.2 * (by_hand(-0.01)[1] - by_hand(0.01)[1]) / 0.02, 1e-5)


def test_a_robust_plan_scales_each_error_by_its_own_shares():
    net = mixed_net()
    net.bus["min_vm_pu"] = 0.93
    net.load.loc[1, "in_service"] = False
    store, errors = battery(bus=1, power_kw=150, capacity_kwh=150), ems.Uncertainty(load=0.5)
    plan = ems.optimize(site([40, 40], [0.1, 0.5], [0.1, 0.5], [store], net), uncertainty=errors)
    worst = line_net(2, r_ohm=OHM.real, load_kw=-25 - plan.p_kw["b"].iloc[0])
    pp.create_shunt(worst, 1, 0.0, 0.06)
    assert solved(worst).res_bus.vm_pu[1] == pytest.approx(0.93, abs=3e-5)
