"""Our warm MPC step against other ways to solve the same day."""

import statistics
from dataclasses import replace

import pytest

import socp_ems as ems
from benchmarks.peers.days import european_lv_day, reference_day
from benchmarks.peers.ipopt import IpoptPeer
from benchmarks.peers.plain_cvxpy import CvxpyPeer, solve_plain_cvxpy
from benchmarks.peers.runopp import solve_runopp
from benchmarks.timing import WarmStep, speedup, timed


@pytest.mark.parametrize(
    ("day", "network", "rounds", "least"),
    [
        pytest.param(lambda: reference_day("plain"), "socp", 20, 3, id="case33bw-socp"),
        pytest.param(lambda: reference_day("plain"), "reduced", 20, 10, id="case33bw-reduced"),
        pytest.param(european_lv_day, "socp", 2, 10, id="european-lv-socp"),
    ],
)
def test_against_plain_cvxpy(benchmark, day, network, rounds, least):
    day = day()
    ours = WarmStep(day.case(), network)
    ratio, theirs = speedup(benchmark, ours, lambda: solve_plain_cvxpy(day), rounds)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-4)
    assert ratio >= least


@pytest.mark.parametrize("network", ["socp", "reduced"])
def test_against_cvxpy_with_parameters(benchmark, request, network):
    day = reference_day("plain")
    ours = WarmStep(day.case(), network)
    ratio, theirs = speedup(benchmark, ours, CvxpyPeer(day).solve, 30)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-4)
    if network == "socp":
        request.applymarker(
            pytest.mark.xfail(strict=True, reason="Clarabel alone takes a seventh of its time")
        )
    assert ratio >= 5


@pytest.mark.parametrize(("warm", "least"), [(False, 5), (True, 1.5)], ids=["cold", "warm"])
@pytest.mark.parametrize("network", ["socp", "reduced"])
def test_against_ipopt(benchmark, network, warm, least):
    """A warm start comes from the same day with 2% more load."""
    day = reference_day("plain")
    ours, near = WarmStep(day.case(), network), replace(day, load_p_mw=1.02 * day.load_p_mw)
    ratio, theirs = speedup(benchmark, ours, IpoptPeer(day, near if warm else None).solve, 10)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-4)
    assert ratio >= least


def test_the_steps_of_a_closed_loop_against_ipopt(benchmark):
    """Each step starts from the plan of the hour before, and from the charge that it left."""
    day = reference_day("plain")
    peer = IpoptPeer(day)
    seconds = [timed(peer.solve)[0] for _ in range(5)]
    run = benchmark.pedantic(ems.simulate, (day.case(),), {"forecast": "perfect", "days": 1}, rounds=1)
    seconds += [timed(peer.solve)[0] for _ in range(5)]
    ratio = benchmark.extra_info["speedup"] = round(
        statistics.median(seconds) / run.summary["step_seconds"], 1
    )
    assert run.cost == pytest.approx(peer.solve().cost, rel=1e-4) and ratio >= 5


def test_against_pandapower(benchmark):
    day = reference_day("plain")
    assert speedup(benchmark, WarmStep(day.case()), lambda: solve_runopp(day), 2)[0] >= 100


@pytest.mark.parametrize("days", [28, pytest.param(330, marks=pytest.mark.large)])
def test_a_whole_closed_loop_step(benchmark, days):
    """With KRR forecasts, the plant, the audit and the tables, and with its share of the setup."""
    day, case = reference_day("plain"), ems.load_case("case33bw")
    plain = sorted(timed(lambda: solve_plain_cvxpy(day))[0] for _ in range(15))[7]
    run = benchmark.pedantic(ems.simulate, (case,), {"start": "2016-02-01", "days": days}, rounds=1)
    share = benchmark.stats["median"] / len(run.steps) / plain
    times = {
        f"{part}_ms": round(1e3 * run.summary[f"{part}_seconds"], 1) for part in ("step", "forecast", "plant")
    }
    benchmark.extra_info |= {"share_of_plain_cvxpy": round(share, 2), **times}
    assert run.secure and share <= 0.6


@pytest.mark.parametrize("name", ["mg10", "cigre18", "ieee33"])
def test_a_day_of_the_paper_s_feeders(benchmark, name):
    run = benchmark.pedantic(ems.simulate, (ems.load_case(name),), rounds=2)
    benchmark.extra_info["step_ms"] = round(1e3 * run.summary["step_seconds"], 1)
    assert run.secure
