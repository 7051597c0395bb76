"""The flow on three phases against runpp_3ph, and its derivatives against differences."""

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from socp_ems.network.phases.load_law import Law, Laws
from socp_ems.powerflow.phases import response
from socp_ems.powerflow.phases.response import Observer
from socp_ems.system.power_system import PowerSystem
from tests.unbalanced import TARIFF, ZERO_LINE, day_and_plan, phase_voltages, tapped_village, village


@pytest.mark.parametrize("seed", range(4))
def test_random_nets_have_the_voltages_of_runpp_3ph(seed):
    random = np.random.default_rng(seed)
    net = village(random.choice(["Dyn", "YNyn", "Yzn"]))
    net.sn_mva = random.choice([0.1, 1, 100])
    for bus in pp.create_buses(net, 6, 0.4):
        above, length = random.integers(1, bus), random.uniform(0.02, 0.1)
        pp.create_line_from_parameters(net, above, bus, length, 0.3, 0.08, 210, 0.2, **ZERO_LINE)
        pp.create_asymmetric_load(
            net, bus, *random.uniform(-0.004, 0.006, 6), type=random.choice(["wye", "delta"])
        )
    plan = ems.optimize(ems.Case.from_pandapower(net, tariff=TARIFF), horizon_hours=1)
    net.sn_mva = 1  # on another base, runpp_3ph stops early and scales a Yzn's earthing
    np.testing.assert_allclose(plan.vm_phase_pu.iloc[0], phase_voltages(net), atol=1e-6)


def assorted_village():
    """With a moved tap, a ZIP load, an inverter on a steep curve, and gens that do and do not hold their voltage."""
    net = tapped_village("hv", 1)
    pp.create_load(net, 2, 0.01, 0.004, const_z_p_percent=50, const_i_q_percent=80, type="delta")
    pp.create_gen(net, 2, 0.005, 1.01)
    pp.create_gen(net, 3, 0.001, 1.05, max_q_mvar=0.002)
    curve = {"rating_kva": 30, "volt_var": [(0.95, 0.6), (1.05, -0.6)], "volt_watt": [(0.9, 1.0), (1.2, 0.5)]}
    devices = [
        ems.Solar(name="pv", bus=3, phases="ac", available_kw=10, **curve),
        ems.Battery(name="b", bus=3, power_kw=9, capacity_kwh=9, rating_kva=9, balanced=False),
        ems.TapChanger(name="tap", trafo=0),
    ]
    return ems.Case.from_pandapower(net, tariff=TARIFF, devices=devices, max_unbalance_percent=2)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("build", [assorted_village, lambda: day_and_plan("unbalance")[1]])
def test_slopes_and_prices_are_the_derivatives_of_every_limit(build, dense, monkeypatch):
    if not dense:
        monkeypatch.setattr(response, "DENSE_PORTS", 0)
    case, random = build(), np.random.default_rng(0)
    system = PowerSystem(case)
    limits, feeder, power_flow = system.limits, system.feeder, system.power_flow
    injection, controls = system.injections.at(case.signals.window(np.arange(3))), system.injections.idle(2)
    moved = system.injections.link_control
    controls[moved] = random.uniform(1, 3, (len(moved), 2))
    controls[system.injections.position_controls, 1] = -1
    change = np.zeros(controls.shape)
    change[moved] = 1e-3 * random.normal(size=(len(moved), 2))
    demand, ahead, behind = (injection.demand(controls + sign * change) for sign in (0, 1, -1))
    flow, *others = (power_flow.solve(own, tolerance=1e-13) for own in (demand, ahead, behind))
    true_readings, true_values = (
        (a - b) / 2 for a, b in ([f.readings for f in others], map(limits.values, others))
    )

    every = np.arange(feeder.readings.count)
    observe = Observer(feeder.response, feeder.readings.rows_for(every))
    current = power_flow.sensitivities(demand, flow, (ahead - demand)[:, :, None])[1]
    at, moves = observe(flow.current[:, :, None], flow.gain), observe(current, flow.gain, False)
    slopes = feeder.readings.slopes(every, at, moves)[:, :, 0]
    for part in (feeder.readings.meters, feeder.readings.voltage, feeder.readings.unbalance):
        assert np.abs(slopes - true_readings)[part].max() < 5e-3 * np.abs(true_readings[part]).max()

    for kind in np.unique(limits.kind):
        weights = random.uniform(size=true_values.shape) * (limits.kind == kind)[:, None]
        weights *= np.abs(limits.values(flow)) > 1e-3  # the size of a current has no slope at zero
        prices = system.prices(demand, flow, np.zeros((1, 2)), weights)
        predicted = (injection.per_control(demand, flow.voltage, prices) * change).sum(axis=0)
        np.testing.assert_allclose(predicted, (weights * true_values).sum(axis=0), rtol=1e-4)


def test_a_load_turns_into_an_impedance_beyond_its_range():
    laws = Laws([Law(low_vm=0.5, min_vm=0.95, max_vm=1.05)])
    halfway_current = (0.5 + 1 / 0.95) / 2
    factors = laws.factor(np.array([[0.4, 0.725, 0.95, 1.0, 1.155]]))[0]
    np.testing.assert_allclose(factors, [0.16, 0.725 * halfway_current, 1.0, 1.0, 1.21])
