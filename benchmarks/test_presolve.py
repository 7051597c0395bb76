"""Our presolve against HiGHS's own, in the MPC steps of cases that have integer searches."""

import numpy as np
import pytest

import socp_ems as ems
from socp_ems.modelling import linear


def keep_everything(entries, b, equal, stays, cost, binary):
    return entries, b, np.ones(len(b), bool), np.where(binary, 0.0, -np.inf), np.where(binary, 1.0, np.inf)


@pytest.mark.large
@pytest.mark.parametrize("name", ["houses", "marina", "prosumer", "multicarrier"])
def test_our_presolve_against_that_of_highs(benchmark, monkeypatch, name):
    case = ems.load_case(name)

    def median_step_seconds():
        return ems.simulate(case, days=0.25, integer_seconds=100).summary["step_seconds"]

    ours = benchmark.pedantic(median_step_seconds, rounds=1)
    monkeypatch.setattr(linear, "reduce", keep_everything)
    monkeypatch.setitem(linear.SIMPLEX, "presolve", "on")
    benchmark.extra_info["speedup"] = round(median_step_seconds() / ours, 2)
