"""Planned taps against fixed ones."""

import pytest

import socp_ems as ems
from benchmarks.peers.taps import TAPS_OPTIMUM, taps_day


def test_the_day_taps(benchmark):
    plan = benchmark.pedantic(ems.optimize, (taps_day().case(),), rounds=3)
    assert plan.secure and plan.cost == pytest.approx(TAPS_OPTIMUM, rel=5e-4)


@pytest.mark.large
def test_a_week_of_oberrhein(benchmark):
    case, week = ems.load_case("oberrhein"), {"days": 7, "price_security": False}
    fixed = ems.simulate(case.replace(devices=[d for d in case.devices if d.category != "network"]), **week)
    planned = benchmark.pedantic(ems.simulate, (case,), week, rounds=1)
    ratio = planned.summary["step_seconds"] / fixed.summary["step_seconds"]
    mean_ratio = planned.steps.decide_seconds.mean() / fixed.steps.decide_seconds.mean()
    benchmark.extra_info |= {"step_seconds": round(planned.summary["step_seconds"], 3)}
    benchmark.extra_info |= {"ratio": round(ratio, 1), "mean_ratio": round(mean_ratio, 1)}
    assert planned.secure and not planned.summary["fallback_steps"] and ratio <= 5
