"""Small nets and circuits whose phases differ."""

from functools import cache

import numpy as np
import pandapower as pp

import socp_ems as ems
from benchmarks.peers.phase_days import small_day
from tests.nets import empty_net
from tests.once import made_once

TARIFF = ems.Tariff(buy=0.2)
ZERO_LINE = {"r0_ohm_per_km": 1.2, "x0_ohm_per_km": 0.33, "c0_nf_per_km": 100}
ZERO_TRAFO = {"vk0_percent": 4, "vkr0_percent": 1, "mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}


@made_once
def village(vector_group="Dyn"):
    """20 kV at bus 0, a transformer, and a cable from bus 1 over 2 to 3, which has 9 kW on phase b."""
    net = empty_net()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, s_sc_max_mva=50, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    shift = 0 if vector_group == "YNyn" else 150
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.1, 20, 0.4, 1, 4, 0.3, 0.4, shift, vector_group=vector_group, **ZERO_TRAFO
    )
    for bus in (1, 2):
        pp.create_line_from_parameters(net, bus, bus + 1, 0.1, 0.3, 0.08, 210, 0.2, **ZERO_LINE)
    pp.create_asymmetric_load(net, 3, p_b_mw=0.009, q_b_mvar=0.002)
    return net


def tapped_village(side, steps):
    """Its transformer has this many taps of 2% each way."""
    net = village()
    taps = {"tap_side": side, "tap_neutral": 0, "tap_min": -steps, "tap_max": steps, "tap_pos": 0}
    net.trafo = net.trafo.assign(**taps, tap_step_percent=2.0, tap_changer_type="Ratio")
    return net


def solved_3ph(net):
    pp.runpp_3ph(net, numba=False, max_iteration=100)
    return net


def phase_voltages(net):
    """In the order of a row of `vm_phase_pu`."""
    return solved_3ph(net).res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy().ravel()


@cache
def day_and_plan(name):
    day = small_day(name)
    case = day.case()
    return day, case, ems.optimize(case)


def sun(peak_kw, index):
    return peak_kw * np.maximum(np.sin(np.pi * (index.hour.to_series(index) - 6) / 12), 0.0)
