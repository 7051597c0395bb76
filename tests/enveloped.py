"""Small feeders for operating envelopes, and what an independent power flow must find within them."""

import numpy as np
import pandapower as pp

import socp_ems as ems
from benchmarks.peers.envelope_draws import all_corners, draws
from tests.building import line_net
from tests.unbalanced import TARIFF, ZERO_LINE, village


def case_of(net, devices=(), tariff=TARIFF, **keywords):
    """One step."""
    return ems.Case.from_pandapower(net, tariff=tariff, devices=devices, **{"days": 1 / 24} | keywords)


def street(max_i_ka=1.0):
    """Houses with 10 kW at the buses 1 to 4 of a line."""
    net = line_net(5, max_i_ka=max_i_ka, load_kw=10)
    pp.create_loads(net, [1, 2, 3], 0.01, 0.003)
    return net


def ring():
    """The street, closed to a ring. Its weak middle carries most if one half exports and the other imports."""
    net = street()
    pp.create_line_from_parameters(net, 0, 4, 1, 0.05, 0.025, 0, 1.0)
    net.line.loc[2, "max_i_ka"] = 0.04
    return net


def random_street(seed, count=6, loops=0):
    rng, net = np.random.default_rng(seed), line_net(2, load_kw=5)
    pp.create_buses(net, count - 1, 0.4)
    ends = [(rng.integers(max(bus - 3, 0), bus), bus) for bus in range(2, count + 1)]
    ends += [rng.choice(count + 1, 2, replace=False) for _ in range(loops)]
    r, x, max_i_ka = rng.uniform([0.02, 0.01, 0.06], [0.1, 0.1, 0.4], (len(ends), 3)).T
    pp.create_lines_from_parameters(net, *np.transpose(ends), 1.0, r, x, 0.0, max_i_ka)
    pp.create_loads(net, range(2, count + 1), *rng.uniform(0, [0.006, 0.003], (count - 1, 2)).T)
    return net


def hamlet(seed=0, count=6, max_i_ka=0.2, max_unbalance_percent=np.inf):
    """Single-phase houses on a random tree of cables behind a transformer. Returns their phases too."""
    rng, net = np.random.default_rng(seed), village()
    net.asymmetric_load = net.asymmetric_load[:0]
    phases = list(rng.permutation(np.resize(list("abc"), count)))
    for phase in phases:
        bus = pp.create_bus(net, 0.4)
        length, x = rng.uniform([0.03, 0.07], [0.15, 0.3])
        pp.create_line_from_parameters(net, rng.integers(2, bus), bus, length, 0.3, x, 210, 0.2, **ZERO_LINE)
        mw = rng.uniform(0.0005, 0.003)
        pp.create_asymmetric_load(net, bus, **{f"p_{phase}_mw": mw, f"q_{phase}_mvar": mw / 3})
    net.line["max_i_ka"] = max_i_ka
    if np.isfinite(max_unbalance_percent):
        net.bus["max_unbalance_percent"] = max_unbalance_percent
    return net, phases


def limits_of(study, step=0):
    return study.export_kw.iloc[step].to_numpy(), study.import_kw.iloc[step].to_numpy()


def assert_safe_and_tight(study, judge, count=20, step=0):
    """No limit is passed at any corner or in any draw. With all envelopes 3% wider, the verdict sees a violation."""
    export_kw, import_kw = limits_of(study, step)
    corners = all_corners(export_kw, import_kw)
    excess = judge(np.vstack([1.03 * corners, corners, draws(export_kw, import_kw, count)]))
    assert study.steps.safe.iloc[step] and excess[len(corners) :].max() <= 0.01
    assert excess[: len(corners)].max() > 1
