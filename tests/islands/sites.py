"""Small islands, and pandapower with a slack in place of the unit that forms them."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

import socp_ems as ems
from tests.building import line_net, series


def former(bus=None, **keys):
    ideal = {"power_kw": 100, "capacity_kwh": 1000, "charge_efficiency": 1, "discharge_efficiency": 1}
    return ems.Battery(**{"name": "b", "bus": bus, "grid_forming": True, "soc_final": 0} | ideal | keys)


def diesel(bus=None, **keys):
    return ems.Generator(**{"name": "g", "bus": bus, "max_kw": 100, "fuel_per_kwh": 0.3} | keys)


def off_grid(net):
    net.ext_grid["in_service"] = False
    return net


def site(load_kw, *devices, kvar=0.0, tariff=None, grid=False, **settings):
    """One bus, with a load for each hour."""
    net, load = line_net(1), series(load_kw).to_frame(0) / 1000
    profiles = {("load", "p_mw"): load, ("load", "q_mvar"): 0 * load + kvar / 1000}
    net = net if grid else off_grid(net)
    return ems.Case.from_pandapower(net, profiles, tariff, devices, horizon_hours=len(load), **settings)


def by_rule(case):
    return ems.simulate(case, "rule", days=case.settings.horizon_hours / 24)


def assert_true_island(case, result, time, holder="b"):
    """With constant loads. The net is built here, and not by `to_pandapower`."""
    net = off_grid(copy.deepcopy(case.net))
    for device in case.devices:
        if device.name == holder:
            slack = pp.create_gen(net, device.bus, 0.0, device.vm_pu, slack=True)
        elif device.name in result.p_kw:
            pp.create_sgen(
                net,
                device.bus,
                *(table.at[time, device.name] / 1000 for table in (result.p_kw, result.q_kvar)),
            )
    if "oltc" in result.positions:
        net.trafo["tap_pos"] = result.positions.at[time, "oltc"]
    pp.runpp(net, numba=False, tolerance_mva=1e-9, init="dc")
    pd.testing.assert_series_equal(
        net.res_bus.vm_pu, result.vm_pu.loc[time], check_names=False, atol=1e-6, rtol=0
    )
    fed = [result.p_kw.at[time, holder], result.q_kvar.at[time, holder]]
    np.testing.assert_allclose(
        1000 * net.res_gen.loc[slack, ["p_mw", "q_mvar"]].to_numpy(float), fed, atol=0.01
    )
