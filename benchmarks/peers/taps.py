"""Days with a tap changer and a capacitor bank, and their global optimum by dynamic programming.

Without a battery, the steps are tied only by the moves. So each step is priced at every pair of positions, by a power
flow on pandapower's own admittance matrix and a search over the PV plant's output.
"""

import copy
import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import socp_ems as ems

from .days import Day, _standard_day
from .feeders import closed, prepared

TAPS_OPTIMUM = 8_789.60
BISECTIONS = 24


@dataclass(eq=False)
class TapDay:
    """Its net has one transformer, one shunt and one source, and its `day` one PV plant."""

    day: Day
    tap_cost: float = 2.0
    bank_cost: float = 0.5
    max_tap_moves: int | None = None

    def devices(self):
        return [
            ems.TapChanger(
                name="oltc", trafo=0, cost_per_step=self.tap_cost, max_steps_per_day=self.max_tap_moves
            ),
            ems.Capacitor(name="bank", shunt=0, cost_per_step=self.bank_cost),
        ]

    def case(self):
        case = self.day.case()
        return case.replace(devices=[*case.devices, *self.devices()])


def behind_a_transformer(net, shunt_bus=29, step_mvar=0.3, **transformer):
    """`case33bw` fed from 110 kV, between 0.95 and 1.05 pu."""
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0, min_vm_pu=0.95, max_vm_pu=1.05)
    taps = {
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_min": -8,
        "tap_max": 8,
        "tap_step_percent": 1.25,
        "tap_pos": 0,
    }
    plate = {"sn_mva": 10, "vkr_percent": 0.5, "vk_percent": 10, "pfe_kw": 0, "i0_percent": 0}
    keywords = taps | plate | {"tap_changer_type": "Ratio"} | transformer
    pp.create_transformer_from_parameters(net, high, 0, vn_hv_kv=110.0, vn_lv_kv=12.66, **keywords)
    pp.create_shunt(net, shunt_bus, q_mvar=-step_mvar, step=0, max_step=4)
    return net


def taps_day():
    return TapDay(_standard_day("taps", behind_a_transformer(prepared(pn.case33bw())), 24, {}, {17: 4000}))


def random_tap_day(seed):
    """Seeds vary the tap's side, meshing, a daily limit and negative prices in turn."""
    rng = np.random.default_rng(seed)
    net = prepared(closed(pn.case33bw) if seed % 4 == 3 else pn.case33bw())
    transformer = {"tap_side": "lv", "pfe_kw": 10, "i0_percent": 0.3} if seed % 2 else {}
    behind_a_transformer(net, int(rng.choice([13, 29, 31])), rng.uniform(0.15, 0.35), **transformer)
    sun = {int(rng.choice([12, 17, 32])): rng.uniform(2000, 6000) * rng.uniform(0.5, 1.0, 24)}
    day = _standard_day(f"taps/{seed}", net, 24, {}, sun)
    shape = rng.uniform(0.6, 1.05) * rng.uniform(0.85, 1.15, (24, 1))
    buy = day.buy * rng.uniform(0.7, 1.3, 24)
    buy[11:14] *= -0.3 if seed % 5 == 4 else 1
    day = replace(day, load_p_mw=day.load_p_mw * shape, load_q_mvar=day.load_q_mvar * shape)
    day = replace(day, buy=buy, sell=np.minimum(0.3 * buy, buy))
    return TapDay(day, rng.choice([0.2, 2.0, 8.0]), rng.choice([0.1, 0.5, 3.0]), 5 if seed % 3 == 2 else None)


def global_optimum(tap_day):
    net = tap_day.day.net
    taps, steps = (
        np.arange(net.trafo.tap_min[0], net.trafo.tap_max[0] + 1),
        np.arange(net.shunt.max_step[0] + 1),
    )
    pairs = np.array(list(itertools.product(taps, steps)))
    costs = np.array([_step_costs(tap_day.day, *pair) for pair in pairs]).T
    tap_moves, bank_moves = np.abs(pairs[:, None] - pairs).transpose(2, 0, 1)
    move_cost = tap_day.tap_cost * tap_moves + tap_day.bank_cost * bank_moves
    # By the tap moves so far, where those are limited, and by pair.
    best = np.full((1 + (tap_day.max_tap_moves or 0), len(pairs)), np.inf)
    best[0, (pairs == [net.trafo.tap_pos[0], net.shunt.step[0]]).all(axis=1)] = 0.0
    counted = tap_moves.astype(int) * (tap_day.max_tap_moves is not None)
    for cost in costs:
        before = np.arange(len(best))[:, None, None] - counted
        reached = np.where(before >= 0, best[np.maximum(before, 0), np.arange(len(pairs))[:, None]], np.inf)
        best = (reached + move_cost).min(axis=1) + cost
    return float(best.min())


def _step_costs(day, tap, step):
    """Infinite where no output of the plant keeps the voltages."""
    net = copy.deepcopy(day.net)
    net.trafo["tap_pos"], net.shunt["step"], net.load["scaling"] = tap, step, 0.0
    pp.runpp(net, numba=False)
    admittance, node = net._ppc["internal"]["Ybus"].toarray(), net._pd2ppc_lookups["bus"]
    source, (plant,), base_kw = node[net.ext_grid.bus[0]], day.solar, 1e3 * net.sn_mva
    others = np.delete(np.arange(len(admittance)), source)
    impedance = np.linalg.inv(admittance[np.ix_(others, others)])
    no_load = -impedance @ admittance[others, source][:, None]
    loads = np.zeros((len(admittance), len(day.index)), complex)
    np.add.at(loads, node[net.load.bus], (day.load_p_mw + 1j * day.load_q_mvar).to_numpy().T / net.sn_mva)

    def flow(sun_kw):
        drawn, voltage = loads.copy(), no_load
        drawn[node[plant["bus"]]] -= sun_kw / base_kw
        for _ in range(20):
            voltage = no_load - impedance @ (drawn[others] / voltage).conj()
        grid_kw = base_kw * (admittance[source, source] + admittance[source, others] @ voltage).real
        cost = np.where(grid_kw > 0, day.buy, day.sell) * grid_kw * day.step_hours
        return np.abs(voltage).min(axis=0), np.abs(voltage).max(axis=0), cost

    def border(is_below):
        low, high = np.zeros(len(day.index)), plant["available_kw"].to_numpy()
        for _ in range(BISECTIONS):
            below = is_below(*flow(middle := (low + high) / 2))
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2

    # The bill is monotonic or concave in the output, so the best lies at an end of the range that is secure.
    ends = [flow(border(test)) for test in (lambda low, *_: low < 0.95, lambda _, high, __: high < 1.05)]
    return np.min(
        [np.where((low > 0.95 - 1e-7) & (high < 1.05 + 1e-7), cost, np.inf) for low, high, cost in ends], 0
    )
