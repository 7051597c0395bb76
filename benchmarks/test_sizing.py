"""Ten candidate buses on SimBench LV grids, with a year of quarter hours."""

import pytest

import socp_ems as ems
from benchmarks.peers.days import reference_day
from benchmarks.peers.sizing import simbench_year
from benchmarks.timing import timed

BATTERY = ems.Investment(per_kw=150, per_kwh=300, lifetime_years=15, interest=0.04)
SOLAR = ems.Investment(per_kw=1200, lifetime_years=25, interest=0.04)


@pytest.mark.large
@pytest.mark.parametrize(
    ("code", "solar"), [("1-LV-semiurb4--0-sw", 0), ("1-LV-rural2--0-sw", 3), ("1-LV-rural1--2-sw", 0)]
)
def test_a_year_of_a_simbench_grid(benchmark, code, solar):
    pytest.importorskip("simbench")
    case, prices = simbench_year(code, solar), {"b*": BATTERY} | ({"s*": SOLAR} if solar else {})
    study = benchmark.pedantic(lambda: ems.size(case, prices), rounds=1)
    plain = reference_day("plain").case()
    plan_seconds = min(timed(lambda: ems.optimize(plain))[0] for _ in range(3))
    keys = ("representative_days", "estimate_error_percent", "baseline_violations", "violations")
    benchmark.extra_info |= {key: study.summary[key] for key in keys} | {
        "built": int((study.sizes.power_kw > 0).sum()),
        "plans_of_case33bw": round(benchmark.stats["median"] / plan_seconds),
    }
    assert study.secure and abs(study.summary["estimate_error_percent"]) < 5
