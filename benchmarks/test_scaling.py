import sys

import pytest

import socp_ems as ems
from benchmarks.peers.days import simbench_rural_day, with_every_device_rated
from benchmarks.scaling import LARGE_SIZES, SIZES, along, exponent, in_own_process, peak_mb
from benchmarks.timing import timed

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")


@pytest.mark.parametrize("axis", ["buses", "steps", "batteries"])
@pytest.mark.parametrize(
    "sizes", [pytest.param(SIZES, id="small"), pytest.param(LARGE_SIZES, id="large", marks=pytest.mark.large)]
)
def test_growth(benchmark, axis, sizes):
    table = benchmark.pedantic(along, (axis, sizes[axis]), rounds=1)
    exponents = {name: round(exponent(table[name]), 2) for name in table}
    benchmark.extra_info |= {"exponents": exponents, **table.round(4).to_dict("list")}
    assert exponents["seconds"] <= 1.15 and exponents["memory_mb"] <= 1.1


def plan_simbench_rural(negative):
    day = simbench_rural_day()
    if negative:
        day.buy[11:15] = day.sell[11:15] = -0.05
        day = with_every_device_rated(day)
    seconds, plan = timed(lambda: ems.optimize(day.case()))
    return {
        "seconds": round(seconds, 1),
        "peak_mb": round(peak_mb()),
        "secure": plan.secure,
        "cost": round(plan.cost, 2),
    }


@pytest.mark.large
def test_simbench_rural_with_100_batteries(benchmark):
    pytest.importorskip("simbench")
    plain = benchmark.pedantic(in_own_process, (plan_simbench_rural, False), rounds=1)
    negative = in_own_process(plan_simbench_rural, True)
    benchmark.extra_info |= {"plain": plain, "negative_price": negative}
    assert all(plan["secure"] and plan["peak_mb"] < 4000 for plan in (plain, negative))
    assert negative["seconds"] <= 4 * plain["seconds"]
