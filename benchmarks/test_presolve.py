"""Our presolve against HiGHS's own, in the MPC steps of the cases that have integer searches."""

import time

import numpy as np
import pytest

import socp_ems as ems
from socp_ems.modelling import linear


def keep_everything(entries, b, equal, stays, cost, binary):
    return entries, b, np.ones(len(b), bool), np.where(binary, 0.0, -np.inf), np.where(binary, 1.0, np.inf)


@pytest.mark.parametrize("name", ["houses", "marina", "prosumer", "multicarrier"])
def test_our_presolve_against_that_of_highs(benchmark, monkeypatch, name):
    case = ems.load_case(name)

    def seconds():
        """Of the processor, in the median decision."""
        return ems.simulate(case, forecast="perfect", days=0.125, price_security=False).summary[
            "step_seconds"
        ]

    monkeypatch.setattr(time, "perf_counter", time.process_time)
    ours = benchmark.pedantic(seconds, rounds=1)
    monkeypatch.setattr(linear, "reduce", keep_everything)
    monkeypatch.setitem(linear.SIMPLEX, "presolve", "on")
    benchmark.extra_info["speedup"] = round(seconds() / ours, 2)
    print(name, ours, benchmark.extra_info)
