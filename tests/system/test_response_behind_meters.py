"""A class of responsive loads counts behind the meters at which its loads are."""

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.response import DeviceResponse
from tests.nets import empty_net


def two_meters(loads):
    """10 kW behind the first meter and 30 kW behind the second. The class sheds half of its load."""
    net = empty_net()
    for kw in (10, 30):
        bus = pp.create_bus(net, 0.4)
        pp.create_ext_grid(net, bus)
        pp.create_load(net, bus, kw / 1000)
    response = ems.DemandResponse(
        name="dr", loads=loads, price=0.3, elasticity=-1.0, max_incentive=0.5, energy_tolerance=1.0
    )
    batteries = [
        ems.Battery(name=f"b{bus}", bus=bus, power_kw=50, capacity_kwh=900, soc_final=0) for bus in (0, 1)
    ]
    tariff = ems.Tariff(buy=0.3, sell=0.25, discharge_limit="load")
    return ems.Case.from_pandapower(net, tariff=tariff, devices=[response, *batteries], horizon_hours=2)


@pytest.mark.parametrize(("loads", "left_kw"), [([0], [5, 30]), ([1], [10, 15]), ([0, 1], [5, 15])])
def test_batteries_give_no_more_than_the_load_that_is_left(loads, left_kw):
    case = two_meters(loads)
    plan = ems.optimize(case)
    assert plan.validation.losses_error_kw.abs().max() < 1e-3  # the plant had nothing to correct
    assert plan.grid_kw.abs().max().max() < 1e-3

    system, states = PowerSystem(case), case.initial_states()
    now = case.signals.window(case.signals.covered[0] + np.arange(2))
    shed = {"dr": {"price_share": 0.5}}
    full_power = DeviceResponse(system, states, now).respond(shed | {"b0": {"p_kw": 50}, "b1": {"p_kw": 50}})
    assert [full_power[name].p_kw for name in ("b0", "b1")] == pytest.approx(left_kw)
    by_rule = DeviceResponse(system, states, now).rules(shed)
    assert [by_rule[name]["p_kw"] for name in ("b0", "b1")] == pytest.approx(left_kw)
