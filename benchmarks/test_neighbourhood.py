"""Thirty batteries and thirty vehicles on an LV grid, at quarter-hour steps."""

import statistics
from dataclasses import replace

import pandas as pd
import pytest

import socp_ems as ems
from benchmarks.peers.days import START, reference_day
from benchmarks.peers.ipopt import IpoptPeer
from benchmarks.peers.neighbourhood import neighbourhood, neighbourhood_days
from benchmarks.peers.plain_cvxpy import solve_plain_cvxpy
from benchmarks.timing import WarmStep, speedup, timed

pytestmark = pytest.mark.large
pytest.importorskip("simbench")


def day_of(case, network=None, forecast="perfect"):
    run = ems.simulate(case, network=network, forecast=forecast, price_security=False)
    assert run.secure and not run.summary["unmet"] and not run.summary["fallback_steps"]
    return run


@pytest.mark.parametrize("forecast", ["perfect", "krr"])
def test_a_step_in_plain_cvxpy_solves_of_case33bw(benchmark, forecast):
    day = reference_day("plain")
    plain = [timed(lambda: solve_plain_cvxpy(day))[0] for _ in range(7)]
    run = benchmark.pedantic(day_of, (neighbourhood(), None, forecast), rounds=1)
    plain += [timed(lambda: solve_plain_cvxpy(day))[0] for _ in range(7)]
    solves = run.summary["step_seconds"] / statistics.median(plain)
    benchmark.extra_info |= {
        "step_seconds": round(run.summary["step_seconds"], 3),
        "solves": round(solves, 1),
    }
    assert solves <= 4


def test_the_linearised_model_keeps_up(benchmark):
    socp = benchmark.pedantic(day_of, (neighbourhood(),), rounds=1)
    for name, ring in (("reduced", False), ("ring", True)):
        run = day_of(neighbourhood(ring=ring), "reduced")
        ratio = benchmark.extra_info[name] = round(
            run.summary["step_seconds"] / socp.summary["step_seconds"], 2
        )
        assert ratio <= 2 and run.cost <= socp.cost * 1.0001


def test_hourly_far_steps_cost_as_much_as_quarter_hours(benchmark):
    graded = benchmark.pedantic(day_of, (neighbourhood(),), rounds=1)
    full = day_of(neighbourhood(detail_hours=24, integer_hours=0.25))
    benchmark.extra_info |= {"graded": round(graded.cost, 3), "full": round(full.cost, 3)}
    assert graded.cost == pytest.approx(full.cost, rel=1e-3)


@pytest.mark.parametrize("peer", ["plain-cvxpy", "warm-ipopt"])
def test_against_peers(benchmark, peer):
    """From noon, so that each visit lies within the day. The peers plan it in quarter hours, as `optimize` does."""
    day = neighbourhood_days(START + pd.Timedelta(hours=12), 1)
    near = replace(day, load_p_mw=1.02 * day.load_p_mw)
    solve = IpoptPeer(day, near).solve if peer == "warm-ipopt" else lambda: solve_plain_cvxpy(day)
    ratio, theirs = speedup(benchmark, WarmStep(day.case()), solve, 2)
    assert ems.optimize(day.case()).cost == pytest.approx(theirs.cost, rel=1e-3)
    assert ratio >= 2
