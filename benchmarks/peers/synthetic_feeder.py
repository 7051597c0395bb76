"""A radial 11 kV feeder of any size behind one transformer, for scaling runs."""

import numpy as np
import pandapower as pp

from .feeders import prepared

KV = 11.0
METER, BUSBAR = 0, 1
Q_PER_P = 0.33
LATERAL_SHARE = 0.2
LINE_DROP_PU = 0.06
DESIGN_LOADING = 0.7
# Aluminium cables of 35, 70, 120, 185 and 300 mm².
CABLE_KA = np.array([0.13, 0.19, 0.28, 0.36, 0.47])
CABLE_R_OHM_PER_KM = np.array([0.868, 0.443, 0.253, 0.164, 0.100])
CABLE_X_OHM_PER_KM = np.array([0.14, 0.13, 0.12, 0.11, 0.10])


def synthetic_feeder(buses: int, rng: np.random.Generator) -> pp.pandapowerNet:
    """Every bus but the meter's has a load. The total grows from 1 MW at 10 buses to 22 MW at 5,000."""
    if buses < 3:
        raise ValueError(f"A feeder needs at least 3 buses, not {buses}")
    total_mw = np.sqrt(buses / 10)
    load_mw = np.r_[0.0, rng.lognormal(0, 0.5, buses - 1)]
    load_mw *= total_mw / load_mw.sum()

    net = pp.create_empty_network(name=f"synthetic-{buses}", add_stdtypes=False)
    pp.create_buses(net, buses, vn_kv=np.r_[66.0, np.full(buses - 1, KV)])
    pp.create_ext_grid(net, METER, vm_pu=1.02)
    pp.create_transformer_from_parameters(
        net,
        METER,
        BUSBAR,
        sn_mva=1.6 * total_mw,
        vn_hv_kv=66.0,
        vn_lv_kv=KV,
        vk_percent=8.0,
        vkr_percent=0.5,
        pfe_kw=total_mw,
        i0_percent=0.1,
    )
    pp.create_loads(net, np.arange(BUSBAR, buses), p_mw=load_mw[BUSBAR:], q_mvar=Q_PER_P * load_mw[BUSBAR:])
    _add_cables(net, _draw_parents(buses, rng), load_mw, rng)
    return prepared(net)


def _draw_parents(buses: int, rng: np.random.Generator) -> np.ndarray:
    """Most buses extend the last one; the others start a lateral at any earlier bus."""
    parents = np.arange(buses) - 1
    laterals = np.flatnonzero((rng.random(buses) < LATERAL_SHARE) & (parents > BUSBAR))
    parents[laterals] = rng.integers(BUSBAR, laterals)
    return parents


def _add_cables(
    net: pp.pandapowerNet, parents: np.ndarray, load_mw: np.ndarray, rng: np.random.Generator
) -> None:
    """Size each cable for the load behind it, then stretch all until the worst drop is `LINE_DROP_PU`."""
    fed = np.arange(BUSBAR + 1, len(parents))
    carried_mw = load_mw.copy()
    for bus in fed[::-1]:
        carried_mw[parents[bus]] += carried_mw[bus]
    needed_ka = carried_mw * np.hypot(1, Q_PER_P) / (np.sqrt(3) * KV * DESIGN_LOADING)
    parallel = np.maximum(np.ceil(needed_ka / CABLE_KA[-1]), 1).astype(int)
    cable = np.searchsorted(CABLE_KA[:-1], needed_ka / parallel)
    r, x = CABLE_R_OHM_PER_KM[cable], CABLE_X_OHM_PER_KM[cable]

    length_km = rng.uniform(0.5, 1.5, len(parents))
    drop_pu = length_km * (r + Q_PER_P * x) / parallel * carried_mw / KV**2
    drop_pu[: BUSBAR + 1] = 0
    for bus in fed:
        drop_pu[bus] += drop_pu[parents[bus]]
    pp.create_lines_from_parameters(
        net,
        parents[fed],
        fed,
        length_km=length_km[fed] * LINE_DROP_PU / drop_pu.max(),
        r_ohm_per_km=r[fed],
        x_ohm_per_km=x[fed],
        c_nf_per_km=200.0,
        max_i_ka=CABLE_KA[cable[fed]],
        parallel=parallel[fed],
    )
