import dataclasses

import numpy as np
import pandapower.networks as pn
import pytest

import socp_ems as ems
from benchmarks.peers.days import (
    FEEDERS,
    REFERENCE_OPTIMA,
    SIMBENCH_FEEDERS,
    random_day,
    reference_day,
    with_every_device_rated,
)
from benchmarks.peers.ipopt import IpoptPeer
from benchmarks.peers.replay import replay


def replayed(day, network="socp"):
    """The plan, once pandapower has confirmed that it is secure and costs what it says."""
    plan = ems.optimize(day.case(), network=network)
    truth = replay(day, plan.p_kw, plan.q_kvar)
    assert plan.secure and truth.secure and truth.devices_ok
    assert plan.cost == pytest.approx(truth.cost, rel=1e-6, abs=1e-3)
    assert plan.summary["fallback_steps"] == 0
    return plan


@pytest.mark.parametrize("name", REFERENCE_OPTIMA)
@pytest.mark.parametrize("network", ["socp", "reduced"])
def test_reference_day_reaches_the_optimum(name, network):
    plan, optimum = replayed(reference_day(name), network), REFERENCE_OPTIMA[name]
    assert plan.cost == pytest.approx(optimum, rel=1e-4)
    if network == "socp":
        assert plan.lower_bound <= optimum + 0.005 + 1e-6 * optimum  # the optimum is rounded to a cent
        assert plan.summary["ac_voltage_error_pu"] < 1e-6
        inexact = name in ("much-solar", "negative-price")
        assert (plan.summary["optimality_gap_percent"] > 1) == inexact
    else:
        assert plan.lower_bound is None


def test_textbook_losses_and_voltage():
    plan = ems.optimize(ems.Case.from_pandapower(pn.case33bw(), tariff=ems.Tariff(buy=0.2)), horizon_hours=1)
    assert plan.summary["losses_kwh"] == pytest.approx(202.68, abs=0.01)
    assert plan.summary["vm_min_pu"] == pytest.approx(0.9131, abs=5e-5)


def test_deeply_negative_prices_give_a_schedule_that_a_battery_can_follow():
    day = reference_day("negative-price")
    buy = np.where(day.buy < 0, -0.5, day.buy)
    free = [{**battery, "wear_per_kwh": 0.0, "soc_initial": 0.9} for battery in day.batteries]
    replayed(dataclasses.replace(day, buy=buy, sell=np.minimum(0.3 * buy, buy), batteries=free))


@pytest.mark.large
def test_inverters_may_be_best_at_opposite_ends_of_their_range():
    day = with_every_device_rated(random_day("cigre-lv", 103))
    optimum = IpoptPeer(day).solve().cost
    for network in ("socp", "reduced"):
        plan = replayed(day, network)
        q_kvar = plan.q_kvar[day.buy < 0]
        assert plan.cost <= optimum * (1 + 1e-4)
        assert ((q_kvar.min(axis=1) < -1) & (q_kvar.max(axis=1) > 1)).any()


QUICK = [("cigre-mv", 1)]
EVERY = [(feeder, seed) for feeder in (*FEEDERS, *SIMBENCH_FEEDERS) for seed in range(8)]


@pytest.mark.parametrize(
    ("feeder", "seed"), [pytest.param(*day, marks=() if day in QUICK else pytest.mark.large) for day in EVERY]
)
def test_random_day_is_as_good_as_ipopt(feeder, seed):
    if feeder in SIMBENCH_FEEDERS:
        pytest.importorskip("simbench")
    day = random_day(feeder, seed)
    optimum = IpoptPeer(day).solve().cost
    for network in ("socp", "reduced"):
        assert replayed(day, network).cost <= optimum + 5e-4 * abs(optimum)
