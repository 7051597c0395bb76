"""Small nets with taps and banks, and pandapower's control loop over the same steps."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

import socp_ems as ems
from tests.building import CABLE, hours
from tests.nets import empty_net
from tests.once import made_once

TAPS = {
    "tap_side": "hv",
    "tap_neutral": 0,
    "tap_min": -4,
    "tap_max": 4,
    "tap_step_percent": 1.5,
    "tap_pos": 0,
}
LOAD_MW = [1.0, 3.0, 6.0, 7.0, 4.0, 0.5]


def add_transformer(net, high=0, low=1, **changes):
    plate = {"sn_mva": 10, "vkr_percent": 0.6, "vk_percent": 12, "pfe_kw": 12, "i0_percent": 0.3}
    keywords = TAPS | plate | {"tap_changer_type": "Ratio", "shift_degree": 150} | changes
    return pp.create_transformer_from_parameters(net, high, low, vn_hv_kv=110, vn_lv_kv=20, **keywords)


@made_once
def substation(**transformer):
    """110 kV at bus 0, a transformer to bus 1, and two lines to a load and a bank at bus 3."""
    net = empty_net()
    pp.create_buses(net, 4, [110, 20, 20, 20], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    add_transformer(net, **transformer)
    pp.create_lines_from_parameters(net, [1, 2], [2, 3], 5.0, 0.3, 0.35, 10.0, 0.4)
    pp.create_load(net, 3, 1.0, 0.4)
    pp.create_shunt(net, 3, q_mvar=-0.8, p_mw=0.002, step=0, max_step=3)
    return net


def with_tap_table(net):
    """Uneven steps, and an impedance that grows with the position."""
    steps = np.arange(-4, 5)
    net.trafo["tap_dependency_table"], net.trafo["id_characteristic_table"] = True, 0
    net["trafo_characteristic_table"] = pd.DataFrame(
        {
            "id_characteristic": 0,
            "step": steps,
            "voltage_ratio": 1 + 0.015 * steps + 0.0005 * steps**2,
            "angle_deg": 0.0,
            "vk_percent": 12 + 0.6 * steps,
            "vkr_percent": 0.6 + 0.05 * steps,
        }
    )
    return net


def with_ring(net):
    pp.create_line_from_parameters(net, 1, 3, 12.0, 0.3, 0.35, 10.0, 0.4)
    return net


@made_once
def three_windings(**taps):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [110, 20, 10, 20], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w = net.trafo3w.assign(tap_min=-4, tap_max=4, tap_step_degree=0.0, **taps)
    pp.create_line(net, 1, 3, 12, CABLE)
    pp.create_loads(net, [3, 2], [1.0, 20.0], [0.4, 5.0])
    pp.create_shunt(net, 3, q_mvar=-0.8, step=0, max_step=3)
    return net


def profiles_of(load_mw=LOAD_MW, sun_mw=None, **clock):
    load = pd.DataFrame({0: load_mw}, hours(len(load_mw), **clock), dtype=float)
    sun = {} if sun_mw is None else {("sgen", "p_mw"): pd.DataFrame({0: sun_mw}, load.index, dtype=float)}
    return {("load", "p_mw"): load, ("load", "q_mvar"): 0.4 * load, **sun}


def case_of(net, devices=(), profiles=None, buy=0.2, **settings):
    return ems.Case.from_pandapower(
        net, profiles or profiles_of(), ems.Tariff(buy=buy, sell=0.05), devices, **settings
    )


def controlled_steps(net, profiles):
    """The net after `runpp(run_control=True)` in each step. Positions carry over."""
    net = copy.deepcopy(net)
    for time in next(iter(profiles.values())).index:
        for (table, field), values in profiles.items():
            net[table].loc[values.columns, field] = values.loc[time].to_numpy()
        pp.runpp(net, numba=False, run_control=True, max_iter=300)
        yield time, net


def assert_as_pandapower(result, net, profiles, tolerance_pu=1e-6):
    for time, solved in controlled_steps(net, profiles):
        for name, position in result.positions.loc[time].items():
            table, element = name.split()
            assert position == solved[table]["step" if table == "shunt" else "tap_pos"][int(element)], (
                time,
                name,
            )
        np.testing.assert_allclose(result.vm_pu.loc[time], solved.res_bus.vm_pu, atol=tolerance_pu)
