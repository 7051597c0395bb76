"""A solver's failure leads to a fallback. Any other error is raised, except in live control."""

import numpy as np
import pytest

import socp_ems as ems
from socp_ems.optimization.planner import Planner
from tests.building import battery, noisy_days, site

RUN = {"start": "2016-06-03", "days": 0.125}


def home():
    return site(noisy_days(4), {"00:00": 0.1, "08:00": 0.4}, devices=[battery(capacity_kwh=80)])


def raising(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


class Broken:
    """A forecaster that gives `value`, or raises it."""

    def __init__(self, value):
        self.value = value

    def fit(self, history, known=None):
        return self

    def forecast(self, history, steps, level, known=None):
        if isinstance(self.value, Exception):
            raise self.value
        return np.full((3, steps, history.shape[1]), self.value)


@pytest.mark.parametrize("policy", ["mpc", "day-ahead"])
def test_a_programming_error_is_raised(monkeypatch, policy):
    monkeypatch.setattr(Planner, "plan", raising(KeyError("typo")))
    with pytest.raises(KeyError, match="typo"):
        ems.simulate(home(), policy, forecast="perfect", **RUN)


def test_a_forecaster_that_fails_is_no_solver_failure():
    with pytest.raises(ZeroDivisionError):
        ems.simulate(home(), forecast=Broken(ZeroDivisionError()), **RUN)
    with pytest.raises(ems.InputError, match="Broken gave no number for load 0.p_mw"):
        ems.simulate(home(), forecast=Broken(np.nan), **RUN)


def test_a_run_with_fallbacks_says_so(monkeypatch):
    assert "fall" not in repr(ems.simulate(home(), forecast="perfect", **RUN))
    monkeypatch.setattr(Planner, "plan", raising(ems.SolverError("stalled")))
    first, second = repr(ems.simulate(home(), forecast="perfect", **RUN)).splitlines()
    assert "secure, 3 fallback steps" in first
    assert second == "3 steps fell back to the rule: SolverError: stalled"


def test_a_sweep_goes_on_after_a_programming_error(monkeypatch):
    monkeypatch.setattr(Planner, "plan", raising(KeyError("typo")))
    case = home().replace(**RUN)
    table = ems.sweep(case, {"policy": ["mpc", "rule"]}, workers=1).table
    assert table.error.tolist() == ["KeyError: 'typo'", ""] and table.cost[1] > 0
