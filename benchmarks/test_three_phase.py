"""Days on the IEEE 123 and 8500-node feeders, judged by OpenDSS with its controls live.

Set OPENDSS_FEEDERS to a folder that holds ieee123/Master.dss and ieee8500/Master.dss.
"""

import sys

import pytest

import socp_ems as ems
from benchmarks.peers.limits import VOLTAGE_TOLERANCE_PU
from benchmarks.peers.opendss_replay import replay
from benchmarks.peers.phase_days import IEEE123_COST, feeders_folder, ieee123, ieee8500
from benchmarks.scaling import in_own_process, peak_mb
from benchmarks.timing import timed

pytestmark = pytest.mark.skipif(feeders_folder() is None, reason="OPENDSS_FEEDERS is not set")


def plan_day(day):
    """From the file on, as the peer is timed."""
    return ems.optimize(day.case())


def figures(day, p_kw, replayed, vm_phase_pu):
    curtailed_kw = sum((plant["available_kw"] - p_kw[plant["name"]]).sum() for plant in day.solar)
    return {
        "cost": round(replayed.cost, 2),
        "curtailed_kwh": round(float(curtailed_kw) * day.step_hours),
        "vm_max_pu": round(replayed.vm_max_pu, 4),
        "voltage_error_pu": float(f"{replayed.voltage_error_pu(vm_phase_pu):.2g}"),
        "secure": replayed.secure,
    }


def assert_true_and_secure(replayed, cost, vm_phase_pu):
    assert replayed.broken_limits == []
    assert replayed.broken_rules == []
    assert replayed.voltage_error_pu(vm_phase_pu) <= VOLTAGE_TOLERANCE_PU
    assert cost == pytest.approx(replayed.cost, rel=1e-4)


def test_ieee123(benchmark):
    day = ieee123(feeders_folder())
    plan = benchmark.pedantic(plan_day, (day,), rounds=3)
    replayed = replay(day, plan.p_kw, plan.q_kvar)
    benchmark.extra_info |= figures(day, plan.p_kw, replayed, plan.vm_phase_pu)
    assert plan.secure
    assert_true_and_secure(replayed, plan.cost, plan.vm_phase_pu)
    assert plan.positions[replayed.taps.columns].to_numpy().tolist() == replayed.taps.to_numpy().tolist()
    assert replayed.cost <= 1.005 * IEEE123_COST


def test_ieee123_against_distopf(benchmark):
    """Our time covers the regulators' response. Its time is for one solution, with the taps given."""
    pytest.importorskip("distopf")
    from benchmarks.peers.distopf_day import solve_distopf

    day = ieee123(feeders_folder())
    theirs = solve_distopf(day)
    plan = benchmark.pedantic(plan_day, (day,), rounds=3)
    replayed = replay(day, plan.p_kw, plan.q_kvar)
    benchmark.extra_info |= {
        "peer_ms": round(1e3 * theirs.seconds),
        "speedup": round(theirs.seconds / benchmark.stats["median"], 1),
        "ours": figures(day, plan.p_kw, replayed, plan.vm_phase_pu),
        "distopf": figures(day, theirs.p_kw, theirs.replayed, theirs.vm_phase_pu),
    }
    assert theirs.replayed.broken_rules == []
    assert replayed.voltage_error_pu(plan.vm_phase_pu) < theirs.replayed.voltage_error_pu(theirs.vm_phase_pu)


def plan_ieee8500():
    """Returns plain data, which can travel between processes."""
    day = ieee8500(feeders_folder(), uprated=True)
    seconds, plan = timed(lambda: plan_day(day))
    effort = {"seconds": round(seconds, 1), "peak_mb": round(peak_mb())}
    return effort, plan.secure, plan.cost, plan.p_kw, plan.q_kvar, plan.vm_phase_pu


@pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")
def test_ieee8500_with_50_devices(benchmark):
    effort, secure, cost, p_kw, q_kvar, vm_phase_pu = benchmark.pedantic(
        in_own_process, (plan_ieee8500,), rounds=1
    )
    day = ieee8500(feeders_folder(), uprated=True)
    replayed = replay(day, p_kw, q_kvar)
    benchmark.extra_info |= effort | figures(day, p_kw, replayed, vm_phase_pu)
    assert secure
    assert_true_and_secure(replayed, cost, vm_phase_pu)
    # Switching every device off is secure too, so a plan must do better than that.
    assert replayed.cost < replay(day, 0 * p_kw).cost
