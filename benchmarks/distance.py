"""Holds plans against IPOPT on random days: `python -m benchmarks.distance [--all-rated] [--meshed] SEED...`."""

import argparse
import logging
import warnings

import pandas as pd

import socp_ems as ems
from benchmarks.peers.days import (
    FEEDERS,
    MESHED_FEEDERS,
    SIMBENCH_FEEDERS,
    random_day,
    with_every_device_rated,
)
from benchmarks.peers.ipopt import IpoptPeer
from benchmarks.peers.replay import replay

CLOSE_PERCENT = 0.05


def distances(day, networks):
    """For each network model: whether pandapower finds its plan secure, and how much dearer it is."""
    peer = IpoptPeer(day).solve()
    for network in networks:
        plan = ems.optimize(day.case(), network=network)
        truth = replay(day, plan.p_kw, plan.q_kvar)
        dearer = 100 * (truth.cost - peer.cost) / abs(peer.cost)
        yield day.name, network, truth.secure and truth.devices_ok, peer.success, round(dearer, 4)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="+", help="odd ones have negative prices")
    parser.add_argument("--all-rated", action="store_true", help="every device gives reactive power")
    parser.add_argument("--meshed", action="store_true", help="on the meshed feeders")
    arguments = parser.parse_args()
    feeders = MESHED_FEEDERS if arguments.meshed else (*FEEDERS, *SIMBENCH_FEEDERS)
    networks = ("reduced",) if arguments.meshed else ("socp", "reduced")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    rows = []
    for seed in arguments.seeds:
        for feeder in feeders:
            day = random_day(feeder, seed)
            for row in distances(with_every_device_rated(day) if arguments.all_rated else day, networks):
                rows.append(row)
                print(*row, flush=True)
    table = pd.DataFrame(rows, columns=["day", "network", "secure", "ipopt_converged", "dearer_percent"])
    table = table.assign(
        days=1, close=table.dearer_percent.abs() <= CLOSE_PERCENT,
        cheaper=table.dearer_percent < -CLOSE_PERCENT, dearer=table.dearer_percent > CLOSE_PERCENT,
    )  # fmt: skip
    by_model = table.groupby("network")
    print(by_model[["days", "secure", "ipopt_converged", "cheaper", "close", "dearer"]].sum())
    print(by_model.dearer_percent.agg(["min", "max"]))
