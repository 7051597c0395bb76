"""Devices from outside the package, against built-in twins and cases worked by hand."""

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from socp_ems.modelling.deadline import OutOfTime
from tests.building import battery, hours, line_net, series, site
from tests.devices.own import Flywheel, Pump, Turbine

LOAD, BUY, WIND = [20, 30, 25, 40], [0.1, 0.4, 0.2, 0.5], [5, 12, 0, 8]


def net_of(shape):
    net = line_net(1 if shape == "one bus" else 3)
    if shape == "meshed":
        pp.create_line_from_parameters(net, 0, 2, 1, 0.08, 0.04, 0, 1.0)
    return net


def twins(shape="one bus", **settings):
    net, wind = net_of(shape), {"name": "g", "max_kw": series(WIND), "fuel_per_kwh": 0.15}
    bus = len(net.bus) - 1
    own = [Flywheel(name="b", bus=bus, power_kw=10, capacity_kwh=10), Turbine(bus=bus, **wind)]
    built_in = [battery(bus=bus), ems.Generator(bus=bus, **wind)]
    return [site(LOAD, BUY, devices=devices, net=net, **settings) for devices in (own, built_in)]


@pytest.mark.parametrize("shape", ["one bus", "radial", "meshed"])
def test_a_plan_costs_what_that_of_the_built_in_twins_does(shape):
    own, built_in = map(ems.optimize, twins(shape))
    assert own.secure and own.cost == pytest.approx(built_in.cost, rel=1e-5)
    assert own.soc["b"].tolist() == pytest.approx([1, 0, 1, 0], abs=1e-4)


@pytest.mark.parametrize("policy", ["mpc", "rule"])
def test_so_does_a_run(policy):
    own, built_in = (ems.simulate(case, policy, forecast="perfect", days=4 / 24) for case in twins())
    assert own.cost == pytest.approx(built_in.cost, rel=1e-5)


def test_a_turbine_follows_the_wind_within_a_step():
    turbine = Turbine(name="g", max_kw=series([2, 10, 8, 4], freq="30min"))
    plan = ems.optimize(site([20, 20], 0.1, devices=[turbine], step_minutes=60))
    assert plan.cost == pytest.approx(0.1 * (40 - 12), rel=1e-4)


def test_a_load_takes_the_cheapest_hours():
    plan = ems.optimize(site(LOAD, BUY, devices=[Pump(name="p", max_kw=10, kwh=15)]))
    assert plan.p_kw["p"].tolist() == pytest.approx([-10, 0, -5, 0], abs=1e-4)


def test_a_robust_plan_allows_for_less_wind():
    """Of 50 kW of load, 35 may be imported. Half of 20 kW of wind is sure, so the battery gives 5."""
    devices = [
        Turbine(name="wind", max_kw=series([20, 20])),
        battery(capacity_kwh=30, soc_initial=1, soc_final=0, wear_per_kwh=1),
    ]
    case = site([50, 50], 0.1, devices=devices).replace(tariff=ems.Tariff(buy=0.1, import_limit_kw=35))
    plan = ems.optimize(case, uncertainty=ems.Uncertainty(solar=0.5))
    assert plan.p_kw["b"].tolist() == pytest.approx([5, 5], abs=0.05)


def test_the_real_time_layer_moves_a_store_that_states_no_headroom(tmp_path):
    store = Flywheel(name="b", power_kw=10, capacity_kwh=40)
    case = site([20] * 48, 0.1, devices=[store]).replace(tariff=ems.Tariff(buy=0.1, import_limit_kw=30))
    times, label = hours(48), case.signals.labels[case.signals.uncertain[0]]

    def step(hour, load_kw, **more):  # a new controller each time, so the state goes through its file
        controller = ems.Controller(case, tmp_path, "day-ahead", forecast="persistence")
        return controller.step({"time": times[hour], "series": {label: load_kw / 1000}, **more})

    step(30, 20, devices={"b": {"soc": 0.5}})
    answer = step(31, 39, devices={"b": {"soc": 0.5}})
    assert answer["secure"] and answer["corrected"]
    assert answer["setpoints"]["b"] == pytest.approx({"p_kw": 9, "q_kvar": 0, "soc": 0.5 - 9 / 40}, abs=0.05)


def test_a_load_waits_its_turn_under_the_priority_rules(monkeypatch):
    """The contract leaves 10, 0, 5 and 0 kW beside the load."""

    def give_up(*arguments):
        raise OutOfTime

    monkeypatch.setattr("socp_ems.optimization.planner.MixedIntegerHeuristic.solve", give_up)
    case = site([20, 30, 25, 30], 0.1, devices=[Pump(name="p", max_kw=12, kwh=15)])
    plan = ems.optimize(case.replace(tariff=ems.Tariff(buy=0.1, import_limit_kw=30)))
    assert plan.secure and plan.p_kw["p"].tolist() == pytest.approx([-10, 0, -5, 0], abs=0.05)


def test_a_subclass_may_build_on_a_built_in_device():
    class Taxed(ems.Battery):
        def formulate(self, builder):
            super().formulate(builder)
            builder.pay(1.0, 2.0)

        def step(self, command, now):
            outcome = super().step(command, now)
            return ems.Outcome(outcome.p_kw, cost=2.0 * now.hours, state=outcome.state)

    taxed = Taxed(**battery().model_dump(exclude_unset=True))
    costs = [ems.optimize(site(LOAD, BUY, devices=[device])).cost for device in (taxed, battery())]
    assert costs[0] == pytest.approx(costs[1] + 8)


def writing(equations):
    def formulate(self, builder):
        kw = builder.variable(10.0, -10.0, 10.0)
        equations(builder, kw)
        builder.inject(kw)

    return {"formulate": formulate}


def stepping(outcome):
    return {"step": lambda self, command, now: outcome(command, now)}


EMPTY = {"soc": 0.0}
MISTAKES = [
    *(
        ({name: getattr(ems.Device, name)}, f"lacks `{name}")
        for name in ("reach_kw", "formulate", "step", "rule")
    ),
    ({"reach_kw": lambda self, view: (10, -10)}, "`reach_kw` .* least first"),
    ({"reach_kw": lambda self, view: 10}, "`reach_kw` .* pair"),
    ({"reach_kw": lambda self, view: (0, view.state["soc"])}, "`reach_kw` .* gets no state"),
    ({"initial_state": lambda self: {"soc": np.zeros(2)}}, r'`initial_state` gives state\["soc"\] .* JSON'),
    ({"rule": lambda self, now, surplus_kw: 0.0}, "`rule` .* dict of numbers"),
    ({"formulate": lambda self, builder: None}, "`formulate` never calls builder.inject"),
    ({"formulate": lambda self, b: b.inject(b.variable(1, 0, 1), 0.0)}, "`formulate` .*gives_reactive_power"),
    (writing(lambda b, kw: b.require(cp.square(kw) >= 1)), "`formulate` .* not convex"),
    (writing(lambda b, kw: b.require(True)), "`formulate` .* no constraint"),
    (writing(lambda b, kw: b.pay(1.0, cp.abs(kw))), "`formulate` .* not linear"),
    (writing(lambda b, kw: b.require(cp.exp(kw) <= 2)), ".* exponential cone"),
    (writing(lambda b, kw: b.require(kw <= b.given(lambda view: [1, 2]))), "`formulate` gives 2 numbers"),
    (writing(lambda b, kw: b.require(kw <= b.given(lambda view: None))), "`formulate` .* finite"),
    (writing(lambda b, kw: b.command("cap_kw", kw)), "`formulate` .* the engine sets"),
    (writing(lambda b, kw: b.inject(kw)), "`formulate` .* twice"),
    (stepping(lambda command, now: 0.0), "`step` returns 0.0"),
    (stepping(lambda command, now: ems.Outcome(np.nan)), "`step` gives p_kw = nan"),
    (stepping(lambda command, now: ems.Outcome(0.0)), "`step` returns a state without soc"),
    (stepping(lambda command, now: ems.Outcome(0.0, state={"soc": {1}})), "`step` .* JSON"),
    (stepping(lambda command, now: ems.Outcome(11.0, state=EMPTY)), "`step` gives 11 kW, outside"),
    (stepping(lambda command, now: ems.Outcome(0.0, 1.0, state=EMPTY)), "`step` gives q_kvar"),
    (stepping(lambda command, now: command["on"]), "`step` reads 'on'"),
]


@pytest.fixture(scope="module")
def plain_site():
    return site(LOAD, BUY)


@pytest.mark.parametrize(("methods", "message"), MISTAKES)
def test_a_mistake_is_named_with_its_device_and_method(methods, message, plain_site):
    device = type("Faulty", (Flywheel,), {"__module__": __name__, **methods})(
        name="x", power_kw=10, capacity_kwh=10
    )
    with pytest.raises(ems.InputError, match=f"Faulty 'x':? ?{message}"):
        case = plain_site.replace(devices=[device])
        ems.simulate(case, "rule", days=4 / 24) if "formulate" not in methods else ems.optimize(case)


def test_mistakes_in_a_class_are_named_where_it_is_defined():
    with pytest.raises(ems.InputError, match=r"def rule\(self, now, surplus_kw\)"):

        class Short(Pump):
            def rule(self, now): ...

    with pytest.warns(UserWarning), pytest.raises(ems.InputError, match="stored_kwh: every device uses"):

        class Shadowing(Pump):
            stored_kwh: float

    with pytest.raises(ems.InputError, match="Did you mean 'load'"):
        ems.Varies("loads")
