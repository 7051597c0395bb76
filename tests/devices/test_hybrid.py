"""A battery and a solar array behind one inverter, worked by hand."""

import numpy as np
import pytest

import socp_ems as ems
from tests.building import battery, line_net, series, site

SUN_KW = [0.0, 14.0, 16.0, 4.0, 0.0]


def hybrid(sun_kw=SUN_KW, solar=None, bus=None, **keys):
    sun = ems.Solar(name="pv", available_kw=series(sun_kw), **{"bus": bus} | (solar or {}))
    return [battery(**{"solar": "pv", "rating_kva": 10, "capacity_kwh": 7, "bus": bus} | keys), sun]


def test_the_battery_takes_the_sun_that_would_be_clipped():
    """10 kWh lie above the rating. The battery holds 7 of them, and gives them out once the inverter has room."""
    result = ems.optimize(site([20.0] * 5, [0.2, 0.2, 0.2, 0.5, 0.3], devices=hybrid()))
    np.testing.assert_allclose(result.p_kw.sum(axis=1), [0, 10, 10, 10, 1], atol=1e-3)
    assert result.summary["curtailed_kwh"] == pytest.approx(3, abs=1e-3)
    assert result.cost == pytest.approx(0.2 * 40 + 0.5 * 10 + 0.3 * 19, abs=1e-3)


@pytest.mark.parametrize("by_rule", [False, True])
def test_it_does_so_under_its_rule_too(by_rule):
    case = site([20.0] * 5, 0.2, devices=hybrid(solar={"by_rule": by_rule}, by_rule=by_rule))
    result = ems.optimize(case) if by_rule else ems.simulate(case, "rule", start="2016-06-14", days=5 / 24)
    np.testing.assert_allclose(result.p_kw.b, [0, -4, -3, 6, 1], atol=1e-6)
    np.testing.assert_allclose(result.p_kw.pv, [0, 14, 13, 4, 0], atol=1e-6)


@pytest.mark.parametrize("keys", [{}, {"volt_var": [(1.0, 0.0), (1.05, -0.6)]}])
def test_the_rating_and_the_voltage_hold_when_the_sun_surprises(keys):
    sun_kw, net = [0.0] * 24 + [0.0, 9.0, 15.0, 12.0], line_net(2, r_ohm=2.2)
    case = site([0.0] * 28, 0.2, 0.1, hybrid(sun_kw, bus=1, capacity_kwh=3, **keys), net, horizon_hours=2)
    run = ems.simulate(case, forecast="persistence", start="2016-06-15", days=3 / 24)
    kva = np.hypot(run.p_kw.sum(axis=1), run.q_kvar.b)
    assert (
        run.secure and run.summary["realtime_steps"] and run.q_kvar.b.min() < -0.5 and kva.max() <= 10 + 1e-6
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rating_kva": None}, "Add rating_kva"),
        ({"pid": {}}, "PID loop"),
        ({"volt_watt": [(1.05, 1), (1.1, 0)]}, "battery's active power"),
        ({"solar": {"bus": 0}}, "Put both at one bus"),
        ({"solar": {"rating_kva": 5}}, "an inverter of its own"),
        ({"solar": {"curtailable": False}}, "must be curtailable"),
        ({"by_rule": True}, "both or for neither"),
    ],
)
def test_what_cannot_share_an_inverter_is_refused(keys, message):
    with pytest.raises(ems.InputError, match=message):
        site([1.0] * 5, 0.2, devices=hybrid(bus=1, **keys), net=line_net(2))


def test_an_unknown_array_is_named():
    with pytest.raises(ems.InputError, match="b.solar: there is no solar 'pv'"):
        site([1.0] * 5, 0.2, devices=hybrid()[:1])
