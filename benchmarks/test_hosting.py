"""The hosting capacity of every bus of Oberrhein, against bisection in pandapower."""

from dataclasses import replace

import pandas as pd

import socp_ems as ems
from benchmarks.peers.days import _solar, reference_day
from benchmarks.peers.hosting import Bisection
from benchmarks.timing import timed

PLAIN_EVERY = 30  # the plain bisection of all buses would take many minutes, so its time is that of a sample


def test_every_bus_of_oberrhein(benchmark):
    day = replace(reference_day("oberrhein"), batteries=[], solar=[])
    case, sun = day.case(), _solar(0, 1.0, day.index)["available_kw"]
    study = benchmark.pedantic(lambda: ems.hosting_capacity(case, shape=sun), rounds=3)
    buses, peer, seconds = study.kw.index, Bisection(day, sun), benchmark.stats["median"]

    thrifty_seconds, expected = timed(lambda: pd.Series([peer.thrifty_kw(bus) for bus in buses], buses))
    thrifty_flows, sample = peer.flows, buses[::PLAIN_EVERY]
    plain_seconds = timed(lambda: [peer.plain_kw(bus) for bus in sample])[0] * len(buses) / len(sample)
    error = (study.kw / expected - 1).abs().max()
    benchmark.extra_info |= {
        "buses": len(buses),
        "largest_error_percent": round(100 * error, 3),
        "runpp_ms": round(1e3 * thrifty_seconds / thrifty_flows, 1),
        "speedup": round(plain_seconds / seconds),
        "speedup_over_thrifty": round(thrifty_seconds / seconds),
    }
    assert len(buses) == len(day.net.bus) - len(day.net.ext_grid)
    assert error < 0.005
    assert plain_seconds / seconds >= 50
