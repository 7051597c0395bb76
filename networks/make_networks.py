"""Writes the nets of the built-in feeder cases: `python networks/make_networks.py`.

Branches and loads of mg10, cigre18 and ieee33 are from Tables IV, III and VII of He, Harlim, Huang and Li,
"Efficient MPC-Based Energy Management System for Secure and Cost-Effective Microgrid Operations". Buses keep
the paper's numbers.
"""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn

# Copper in PVC conduit at 75 °C by AWG or kcmil, after the US National Electrical Code: ohm/km of resistance
# and reactance (chapter 9, table 9), and amperes (table 310.16).
WIRES = {
    "10": (3.9, 0.164, 35),
    "8": (2.56, 0.171, 50),
    "6": (1.61, 0.167, 65),
    "4": (1.02, 0.157, 85),
    "3": (0.82, 0.154, 100),
    "2": (0.62, 0.148, 115),
    "1/0": (0.39, 0.144, 150),
    "2/0": (0.33, 0.141, 175),
    "4/0": (0.203, 0.135, 230),
    "250": (0.171, 0.135, 255),
    "350": (0.125, 0.131, 310),
    "600": (0.075, 0.128, 420),
    "750": (0.062, 0.125, 475),
}
POWER_FACTOR = 0.9

# Each run: the buses that it passes, its wire, the conductors in parallel, and the metres between buses.
MG10 = [
    ((1, 3), "2/0", 2, 80),
    ((3, 6), "8", 1, 80),
    ((3, 10), "4/0", 1, 80),
    ((10, 2), "10", 1, 80),
    ((3, 4), "1/0", 2, 80),
    ((4, 5), "6", 1, 80),
    ((4, 7), "2/0", 1, 80),
    ((7, 9), "10", 1, 80),
    ((7, 8), "6", 1, 80),
]
CIGRE18 = [
    ((1, 2, 3), "750", 1, 80),
    ((3, 4), "600", 1, 80),
    ((4, 5, 6), "350", 1, 80),
    ((6, 7, 8, 9), "1/0", 1, 120),
    ((9, 10), "1/0", 1, 80),
    ((3, 11), "6", 1, 30),
    ((4, 12, 13, 14), "1/0", 1, 30),
    ((14, 15), "250", 1, 30),
    ((6, 16), "250", 1, 30),
    ((9, 17), "2/0", 1, 30),
    ((10, 18), "1/0", 1, 30),
]
IEEE33 = [
    ((1, 2), "600", 3, 80),
    ((2, 3), "350", 3, 80),
    ((3, 4, 5, 6), "250", 3, 80),
    ((6, 7, 8, 9, 10), "2/0", 2, 80),
    ((10, 11), "1/0", 2, 30),
    ((11, 12, 13), "2", 2, 30),
    ((13, 14), "4", 2, 30),
    ((14, 15), "2", 1, 30),
    ((15, 16, 17, 18), "3", 1, 30),
    ((2, 19, 20, 21, 22), "1/0", 2, 30),
    ((3, 23, 24, 25), "1/0", 2, 30),
    ((6, 26, 27, 28, 29, 30), "1/0", 2, 30),
    ((30, 31, 32, 33), "2/0", 2, 30),
]


def feeder(name: str, runs: list, business_kw: dict, residential_kw: dict | None = None) -> pp.pandapowerNet:
    """Without `residential_kw`, each other bus draws 10 to 30 kW at random, as in the paper."""
    net = pp.create_empty_network(name, f_hz=60, sn_mva=1, add_stdtypes=False)
    buses = sorted({bus for run in runs for bus in run[0]})
    pp.create_buses(net, len(buses), 0.48, index=buses, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 1)
    for path, wire, parallel, metres in runs:
        r, x, amperes = WIRES[wire]
        for start, end in zip(path, path[1:], strict=False):
            pp.create_line_from_parameters(
                net,
                start,
                end,
                metres / 1000,
                r,
                x,
                0,
                amperes / 1000,
                name=f"{start}-{end}",
                parallel=parallel,
            )
    if residential_kw is None:
        homes = [bus for bus in buses[1:] if bus not in business_kw]
        residential_kw = dict(
            zip(homes, np.random.default_rng(0).uniform(10, 30, len(homes)).round(1), strict=True)
        )
    for kind, loads in (("residential", residential_kw), ("business", business_kw)):
        for bus, kw in loads.items():
            q_mvar = kw / 1000 * np.tan(np.arccos(POWER_FACTOR))
            pp.create_load(net, bus, kw / 1000, q_mvar, name=f"{kind} {bus}", type=kind)
    return net


def baran_wu() -> pp.pandapowerNet:
    """pandapower's case33bw, without the limits and prices that it has for optimal power flow."""
    net = pn.case33bw()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.05
    net.ext_grid = net.ext_grid.drop(columns=["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"])
    net.poly_cost, net.std_types = net.poly_cost[:0], {kind: {} for kind in net.std_types}
    return net


def oberrhein() -> pp.pandapowerNet:
    """pandapower's mv_oberrhein with its PV in service and its taps at neutral, and between 0.95 and 1.05 pu."""
    net = pn.mv_oberrhein()
    net.name, net.sgen["scaling"], net.line["geo"] = "oberrhein", 1.0, None
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    net.trafo["tap_pos"], net.std_types = 0.0, {kind: {} for kind in net.std_types}
    pp.reset_results(net)
    return net


def european_lv() -> pp.pandapowerNet:
    """pandapower's ieee_european_lv_asymmetric without its labels and results, and between 0.9 and 1.1 pu."""
    net = pn.ieee_european_lv_asymmetric("on_peak_566")
    labels = ["description", "substat", "folder_id", "sernum", "for_name", "chr_name", "equipment"]
    for name in ("bus", "line", "trafo", "ext_grid", "asymmetric_load"):
        net[name] = net[name].drop(
            columns=[*labels, "pf_converged", "pf_name", "tap_set_vm_pu"], errors="ignore"
        )
    net.name, net.line["geo"], net.std_types = "european-lv", None, {kind: {} for kind in net.std_types}
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    for name in [name for name in net if name.startswith("res_")]:
        net[name] = net[name][:0]
    return net


if __name__ == "__main__":
    for net in (
        feeder("mg10", MG10, {5: 42.5, 7: 61.2}, {2: 12.75, 6: 30, 8: 40, 9: 12.75}),
        feeder("cigre18", CIGRE18, {2: 60, 17: 100}),
        feeder("ieee33", IEEE33, {18: 80, 22: 60, 25: 60, 33: 80}),
        baran_wu(),
        oberrhein(),
        european_lv(),
    ):
        pp.to_json(net, str(Path(__file__).parent / f"{net.name}.json"))
