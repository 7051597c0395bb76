"""The power flow with taps, banks and inverter curves that differ from column to column."""

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from socp_ems.powerflow.newton import NewtonFlow
from socp_ems.system.power_system import PowerSystem
from tests.building import solved
from tests.regulated import add_transformer, case_of, substation, three_windings, with_ring, with_tap_table


def parallel():
    net = substation()
    add_transformer(net, sn_mva=6, vk_percent=9)
    return net


def beside_a_fixed_one():
    net = substation()
    add_transformer(net, tap_changer_type=None)
    return net


def fed_from_below():
    net = substation()
    net.ext_grid["bus"], net.load["bus"] = 3, 0
    return net


def phase_shifter():
    net = substation(tap_changer_type="Ideal", tap_step_percent=np.nan, tap_step_degree=1.0)
    add_transformer(net, 0, 3, tap_changer_type=None)
    return net


def ring_with_a_gen():
    net = with_ring(substation())
    pp.create_gen(net, 2, 1.0, vm_pu=1.0)
    return net


NETS = {
    "hv": lambda: substation(tap_pos=2),
    "lv": lambda: substation(tap_side="lv", tap_step_degree=20),
    "table": lambda: with_tap_table(parallel()),
    "beside a fixed one": beside_a_fixed_one,
    "fed from below": fed_from_below,
    "phase shifter": phase_shifter,
    "ring with a gen": ring_with_a_gen,
    "three windings": lambda: three_windings(tap_side="mv"),
    "star point": lambda: three_windings(tap_at_star_point=True),
}


def devices_of(net):
    table = "trafo3w" if len(net.trafo3w) else "trafo"
    return [ems.TapChanger(name="tap", cost_per_step=0.05, **{table: 0}), ems.Capacitor(name="bank", shunt=0)]


def system_of(name, **curves):
    net = NETS[name]()
    sun = ems.Solar(name="sun", bus=3, available_kw=2000.0, rating_kva=3000, **curves)
    system = PowerSystem(case_of(net, [sun, *devices_of(net)]))
    controls = system.injections.idle(3)
    controls[0], controls[-2:] = 2000.0, [[-4, 1, 3], [0, 3, 1]]
    injection = system.injections.at(system.case.signals.window(np.arange(4)))
    return net, system, injection, controls


@pytest.mark.parametrize("name", NETS)
def test_both_methods_give_pandapowers_voltages_and_loadings(name):
    net, system, injection, controls = system_of(name)
    demand, feeder = injection.demand(controls), system.feeder
    table, elements = system.case.positioned[0].elements
    pp.create_sgen(net, 3, 2.0)
    for column, load_mw in enumerate([1.0, 3.0, 6.0]):
        net.load.loc[0, ["p_mw", "q_mvar"]] = load_mw, 0.4 * load_mw
        net[table].loc[list(elements), "tap_pos"], net.shunt["step"] = controls[-2:, column]
        solved(net)
        for flow in (system.power_flow.solve(demand), NewtonFlow(feeder).solve(demand)):
            vm, ends = (
                abs(p.read(flow.voltage, flow.current))
                for p in (feeder.bus_voltage, feeder.loading_at(flow.setting))
            )
            np.testing.assert_allclose(vm[:, column], net.res_bus.vm_pu, atol=1e-8)
            for element, loading in net[f"res_{table}"].loading_percent.items():
                own = np.array(feeder.end_names) == f"{table} {element}"
                assert ends[own, column].max() == pytest.approx(loading, abs=1e-4)


@pytest.mark.parametrize(
    "curves", [{}, {"volt_var": [(0.8, 0.6), (1.2, -0.6)]}, {"cos_phi_p": [(0.2, 1), (1, -0.8)]}]
)
@pytest.mark.parametrize("name", ["table", "fed from below", "phase shifter", "ring with a gen"])
def test_sensitivities_and_the_adjoint_match_finite_differences(name, curves):
    _, system, injection, controls = system_of(name, **curves)
    demand, limits, power_flow = injection.demand(controls), system.limits, system.power_flow
    flow, nudge = power_flow.solve(demand, tolerance=1e-13), 0.1 * (np.arange(len(controls)) == 0)[:, None]
    above, below = (
        power_flow.solve(injection.demand(controls + sign * nudge), tolerance=1e-13) for sign in (1, -1)
    )

    direction = (injection.demand(controls + nudge) - demand)[:, :, None]
    voltage, current = power_flow.sensitivities(demand, flow, direction)
    np.testing.assert_allclose(voltage[:, :, 0], (above.voltage - below.voltage) / 2, rtol=2e-3, atol=1e-10)
    np.testing.assert_allclose(current[:, :, 0], (above.current - below.current) / 2, rtol=2e-3, atol=1e-8)

    weights = (
        np.random.default_rng(0).uniform(size=(len(limits), 3))
        * system.limits.kva_per_unit(np.full(9, 1e4))[:, None]
    )
    prices = system.prices(demand, flow, np.zeros((1, 3)), weights)
    expected = (weights * (limits.values(above) - limits.values(below))).sum(axis=0) / 0.2
    np.testing.assert_allclose(injection.per_control(demand, flow.voltage, prices)[0], expected, rtol=1e-4)


@pytest.mark.parametrize("name", NETS)
def test_plans_predict_their_flow_and_pass_the_audit(name):
    net = NETS[name]()
    battery = ems.Battery(name="b", bus=3, power_kw=500, capacity_kwh=1000, rating_kva=600)
    result = ems.optimize(case_of(net, [battery, *devices_of(net)]))
    assert result.positions.any(axis=None) and "pandapower_audit" not in set(result.violations.limit)
    assert result.summary["audited_steps"] == 6 and result.validation.loading_error_percent.max() < 0.05
    assert result.summary["ac_voltage_error_pu"] < 1e-5 and abs(result.validation.cost_error).max() < 0.01
    assert not result.secure or result.lower_bound <= result.cost <= 1.02 * result.lower_bound


@pytest.mark.parametrize("seed", range(4))
def test_steep_curves_converge(seed):
    """Each inverter alone could move its voltage across its whole curve many times."""
    rng, net = np.random.default_rng(seed), substation()
    plants = [
        ems.Solar(
            name=f"s{bus}", bus=bus, available_kw=6000.0, rating_kva=7000, reactive_priority=bool(seed % 2),
            volt_var=[(0.97, 0.44), (0.975, 0), (1.01, 0), (1.015, -0.44)], volt_watt=[(1.02, 1), (1.03, 0.2)],
        )
        for bus in (1, 2, 3)
    ]  # fmt: skip
    system = PowerSystem(case_of(net, plants))
    injection = system.injections.at(system.case.signals.window(np.arange(7))).in_steps(
        rng.integers(0, 6, 100)
    )
    assert system.power_flow.solve(injection.demand(rng.uniform(0, 6000, (3, 100)))).solved.all()
