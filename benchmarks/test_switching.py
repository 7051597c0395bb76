"""The speed of a contingency study against a loop over `runpp`, and the losses that reconfiguration reaches."""

import statistics

import pandapower as pp
import pytest

import socp_ems as ems
from benchmarks.peers.days import reference_day
from benchmarks.peers.switching import LEAST_LOSSES_KW, without_limits
from benchmarks.timing import timed


def runpp_seconds(net):
    """Of one flow for each line that is out. That is less than the study does: it isolates and restores nothing."""
    seconds = []
    for line in net.line.index:
        net.line.loc[line, "in_service"] = False
        seconds.append(timed(lambda: pp.runpp(net))[0])
        net.line.loc[line, "in_service"] = True
    return statistics.median(seconds)


def test_all_outages_of_oberrhein(benchmark):
    day = reference_day("oberrhein")
    case, peer_seconds = day.case(), []
    study = benchmark.pedantic(
        lambda: ems.contingencies(case), setup=lambda: peer_seconds.append(runpp_seconds(day.net)), rounds=3
    )
    ratio = len(study.steps) * statistics.median(peer_seconds) / benchmark.stats["median"]
    benchmark.extra_info |= {
        "runpp_ms": round(1e3 * statistics.median(peer_seconds)),
        "speedup": round(ratio),
    }
    assert len(study.steps) == 185 * 24
    assert ratio >= 20


@pytest.mark.parametrize("name", LEAST_LOSSES_KW)
def test_reconfiguration(benchmark, name):
    case = ems.Case.from_pandapower(without_limits(name), tariff=ems.Tariff(buy=0.2), horizon_hours=1)
    study = benchmark.pedantic(ems.reconfigure, (case, "lines"))
    benchmark.extra_info["losses_kw"] = round(study.summary["losses_kwh"], 2)
    assert study.summary["losses_kwh"] == pytest.approx(LEAST_LOSSES_KW[name], rel=1e-3)
