"""Built-in devices compile to the same problem with plain arrays as with cvxpy."""

import numpy as np
import pytest

import socp_ems as ems
from benchmarks.peers.days import reference_day, with_every_device_rated
from socp_ems.control.policies import make_policy
from socp_ems.formulations import devices
from socp_ems.modelling.model import Model

CASES = ["cigre18", "cigre18-flex", "houses", "marina", "multicarrier", "prosumer", "rated"]


def numbers(case):
    """Of the first plan's problem, and its outputs at a random point."""
    timeline, start = case.signals.timeline, 0
    policy = make_policy(case, "mpc", None, "perfect", start)
    window = policy.forecasts.at(timeline.horizon(start, timeline.horizon_steps, timeline.fine_steps)).window
    compiled = policy._scheduler.planner.compile(window)[0]
    instance, pairs = compiled.instance(
        window, case.initial_states(), policy.system.injections.at(window), 0.3
    )
    problem = instance.problem
    x = np.random.default_rng(0).uniform(size=len(problem.q))
    outputs = compiled.program.outputs(instance, x).values()
    return [
        problem.kinds,
        problem.matrix() @ x,
        problem.b,
        problem.q,
        problem.offset,
        compiled.binaries,
        pairs.columns,
        *outputs,
    ]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.large] * (name == "prosumer")) for name in CASES]
)
def test_both_ways_give_the_same_problem(name, monkeypatch):
    if name == "rated":
        case = with_every_device_rated(reference_day("plain")).case()
    else:
        case = ems.load_case(name).replace(horizon_hours=6)
    ours = numbers(case)
    monkeypatch.setattr(devices, "AffineModel", Model)
    for own, of_cvxpy in zip(ours, numbers(case), strict=True):
        np.testing.assert_allclose(own, of_cvxpy, rtol=1e-11, atol=1e-11)
