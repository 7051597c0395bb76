"""Restoration against enumeration, with each restored net solved again by pandapower."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import socp_ems as ems
from benchmarks.peers import switching as peer
from benchmarks.peers.days import reference_day
from tests.building import assorted_net, hours, line_net, series
from tests.switched import FLAT, drawn_net, one_step, ring, substation, substation_case

ONE_TIE = [*range(5, 21), *range(23, 28), 31]


def confirmed(study, outage, time=None, radial=True):
    """The restored net, which pandapower finds to keep its limits and to serve what the study says."""
    time = study.table.worst_at[outage] if time is None else time
    net, row = study.to_pandapower(outage, time), study.steps.loc[(*outage, time)]
    assert outage[0] == "device" or not net[outage[0]].in_service[outage[1]]
    assert row.within_limits and peer.keeps_limits(net, leeway=1.0), outage
    assert peer.is_radial(net) or not radial, outage
    return net, row


def load_kw(net):
    return 1000 * (net.load.p_mw * net.load.scaling * net.load.in_service).sum()


@pytest.fixture(scope="module")
def case33():
    net = pn.case33bw()
    net.load.scaling = 0.9
    return net, ems.contingencies(one_step(net), switchable="lines")


def test_one_tie_restores_case33bw_after_the_published_lines(case33):
    lines = case33[1].table.loc["line"]
    assert sorted(lines.index[(lines.operations == 1) & (lines.unserved_kwh == 0)]) == ONE_TIE


@pytest.mark.parametrize("most", [3, pytest.param(9, marks=pytest.mark.large)])
def test_case33bw_takes_the_operations_of_enumeration(case33, most):
    states, table = peer.LineStates(case33[0]), case33[1].table.loc["line"]
    for line, row in table.iterrows():
        ours = row.operations if row.unserved_kwh == 0 and row.operations <= most else None
        assert ours == states.fewest_operations(line, most), line


def test_pandapower_confirms_each_restored_case33bw(case33):
    net, study = case33
    assert len(study.table) == 33 and study.table.unserved_kwh.is_monotonic_decreasing
    for outage in study.table.index:
        restored, row = confirmed(study, outage)
        assert peer.served_kw(restored) == pytest.approx(load_kw(net) - row.unserved_kw, abs=0.01)
        if 0 < row.unserved_kw < row.cut_off_kw:  # no more is shed than the limit asks
            assert restored.res_bus.vm_pu.min() == pytest.approx(0.9, abs=1e-4)


def agrees_with_enumeration(net, study, outages, most):
    for outage in outages:
        restored, row = confirmed(study, outage)
        assert peer.served_kw(restored) == pytest.approx(load_kw(net) - row.unserved_kw, abs=0.01)
        reachable_kw, count = peer.fewest_operations(net, outage, most)
        sheds = row.unserved_kw > load_kw(net) - reachable_kw + 0.01
        assert count == (None if sheds or row.operations > most else row.operations), outage
        assert row.unserved_kw >= load_kw(net) - reachable_kw - 0.01


def test_cigre_mv_with_its_own_switches():
    net = pn.create_cigre_network_mv()
    net.load.scaling = 0.45
    study = ems.contingencies(one_step(net))
    assert len(study.table) == 18
    agrees_with_enumeration(net, study, study.table.index, 3)


@pytest.fixture(scope="module")
def oberrhein():
    net = pn.mv_oberrhein()
    return net, ems.contingencies(one_step(net))


def test_oberrhein_with_its_own_switches(oberrhein):
    net, study = oberrhein
    by_kind = study.table.groupby([study.table.operations, study.table.unserved_kwh > 0]).head(1)
    assert len(study.table) == 185 and len(by_kind) >= 6
    agrees_with_enumeration(net, study, by_kind.index, 1)


def test_an_overload_on_the_tapped_side_of_a_transformer_is_switched_away(oberrhein):
    row = confirmed(oberrhein[1], ("line", 163))[1]
    assert (row.unserved_kw, row.operations) == (0, 3)


@pytest.mark.parametrize("line", [75, 181, 187])
def test_moves_that_help_only_together(oberrhein, line):
    """The only tie between the substations moves a whole feeder, which other ties must then split."""
    net, study = oberrhein
    assert peer.served_kw(confirmed(study, ("line", line))[0]) == pytest.approx(load_kw(net))


@pytest.mark.large
def test_all_of_oberrhein(oberrhein):
    net, study = oberrhein
    agrees_with_enumeration(net, study, study.table.index, 2)
    agrees_with_enumeration(net, study, study.table.index[study.table.operations >= 3][::5], 3)


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.large) for seed in (0, *range(2, 30)))]
)
def test_drawn_nets(seed):
    net = drawn_net(seed)
    study = ems.contingencies(one_step(net))
    agrees_with_enumeration(net, study, study.table.index[:: 2 if seed < 2 else 1], 3)


def test_a_ring_by_hand():
    study = ems.contingencies(one_step(ring()))
    row = study.table.loc["line", 0]
    assert (row.cut_off_kwh, row.unserved_kwh, row.operations) == (2000, 0, 1)
    assert (row.isolate, row.close, row.open) == ("switch 0, switch 1", "switch 4", "")
    assert study.table.index[0] == ("ext_grid", 0) and study.table.unserved_kwh.iloc[0] == 4000
    assert not study.summary["secure"] and "1 leave load unserved" in repr(study)
    assert ems.contingencies(one_step(ring()), outages=["line 0", ("line", 4)]).summary["secure"]


def test_a_bus_that_no_switch_parts_from_the_fault_stays_dark():
    net = ring()
    net.switch = net.switch.drop(1)
    study = ems.contingencies(one_step(net), outages=[("line", 0)])
    restored, row = confirmed(study, ("line", 0))
    assert (row.unserved_kw, row.isolate) == (1000, "switch 0, switch 2")
    assert restored.res_bus.vm_pu.isna().tolist() == [False, True, False, False, False]


# One line carries 0.1 kA x 20 kV x sqrt(3) = 3,464 kW at most, of which about 14 are lost.
def test_load_is_shed_by_priority():
    loads = [
        ems.SheddableLoad(name=name, bus=bus, demand_kw=400, priority=priority)
        for name, bus, priority in (("vital", 1, 9), ("spare", 4, 1), ("usual", 2, 5))
    ]
    study = ems.contingencies(one_step(ring([700] * 4, 0.1), loads), outages=[("line", 0)])
    net, row = confirmed(study, ("line", 0))
    drawn = -1000 * net.sgen.set_index("name").p_mw
    assert net.res_line.loading_percent[4] == pytest.approx(100, abs=0.1) and (net.load.scaling == 1).all()
    assert drawn.vital == 400 and drawn.spare == 0 and drawn.usual == pytest.approx(800 - row.unserved_kw)
    assert row.unserved_kw == pytest.approx(550, abs=5)


@pytest.mark.parametrize(("capacity_kwh", "help_kw"), [(4000, 550), (400, 190)])
def test_a_battery_helps_as_far_as_its_charge_goes(capacity_kwh, help_kw):
    battery = ems.Battery(name="b", bus=1, power_kw=1000, capacity_kwh=capacity_kwh)
    study = ems.contingencies(one_step(ring(max_i_ka=0.1), [battery]), outages=[("line", 0)])
    net, row = confirmed(study, ("line", 0))
    assert row.device_help_kw == pytest.approx(help_kw, abs=6) == 1000 * net.sgen.p_mw[0]
    assert row.unserved_kw == pytest.approx(550 - help_kw, abs=6)


def test_a_generator_that_helps_runs_at_its_minimum_or_above():
    unit = ems.Generator(name="g", bus=1, max_kw=900, min_kw=700, fuel_per_kwh=1.0, can_stop=True)
    net, row = confirmed(
        ems.contingencies(one_step(ring(max_i_ka=0.1), [unit]), outages=["line 0"]), ("line", 0)
    )
    assert row.unserved_kw == 0 and 1000 * net.sgen.p_mw[0] == pytest.approx(700, abs=0.1)


def test_sun_is_curtailed_before_other_generation_trips():
    net = ring([0] * 4, 0.1)
    pp.create_sgen(net, 3, 3.0)
    plants = [ems.Solar(name="pv", bus=2, available_kw=2000)]
    restored, row = confirmed(ems.contingencies(one_step(net, plants), outages=["line 0"]), ("line", 0))
    assert row.tripped_kw == 0 and row.device_help_kw == pytest.approx(-1525, abs=10)
    plants = [ems.Solar(name="pv", bus=2, available_kw=2000, curtailable=False)]
    restored, row = confirmed(ems.contingencies(one_step(net, plants), outages=["line 0"]), ("line", 0))
    assert row.tripped_kw == pytest.approx(1525, abs=10) == 5000 - 1000 * restored.res_sgen.p_mw.sum()


def test_a_hybrid_inverter_keeps_its_rating():
    devices = [
        ems.Solar(name="pv", bus=1, available_kw=200),
        ems.Battery(name="b", bus=1, power_kw=400, capacity_kwh=4000, rating_kva=400, solar="pv"),
    ]
    net, row = confirmed(
        ems.contingencies(one_step(ring(max_i_ka=0.1), devices), outages=["line 0"]), ("line", 0)
    )
    assert np.hypot(net.sgen.p_mw.sum(), net.sgen.q_mvar.sum()) == pytest.approx(0.4, abs=1e-5)
    assert row.unserved_kw == pytest.approx(150, abs=6)


@pytest.mark.parametrize("by_column", [False, True])
def test_emergency_ratings(by_column):
    net = ring(max_i_ka=0.1)
    assert ems.contingencies(one_step(net), outages=["line 0"]).table.unserved_kwh.iloc[0] > 500
    if by_column:
        net.line["max_loading_percent_nminus1"] = [np.nan, np.nan, np.nan, np.nan, 120]
    study = ems.contingencies(
        one_step(net), outages=["line 0"], max_loading_percent=None if by_column else 120
    )
    assert study.summary["secure"]


def test_a_standby_transformer_is_closed():
    net = substation(3)
    pp.create_switches(net, [0, 0, 0, 1, 1, 1], [0, 1, 2] * 2, "t", [True] * 5 + [False])
    row = confirmed(ems.contingencies(one_step(net), outages=["trafo 0"]), ("trafo", 0))[1]
    assert (row.cut_off_kw, row.unserved_kw, row.close) == (0, 0, "switch 5")


def test_a_meshed_net_stays_meshed():
    study = ems.contingencies(
        one_step(reference_day("tied").net), outages=["line 1", "line 7"], switchable="lines"
    )
    assert confirmed(study, ("line", 7), radial=False)[1].operations == 0
    net, row = confirmed(study, ("line", 1), radial=False)
    assert (
        row.cut_off_kw == 0
        and row.unserved_kw > 100
        and net.res_bus.vm_pu.min() == pytest.approx(0.9, abs=1e-4)
    )


def test_every_kind_of_element():
    net = assorted_net()
    pp.create_load(net, pp.create_bus(net, 20), 0.1, index=30)
    study = ems.contingencies(one_step(net), switchable="lines")
    assert {table for table, _ in study.table.index} == {"line", "trafo", "trafo3w", "impedance", "ext_grid"}
    assert any("load 30 has no supply" in line for line in study.summary["assumptions"])
    for outage in study.table.index:
        confirmed(study, outage, radial=False)


def test_inverter_curves_act_after_the_outage():
    plant = ems.Solar(name="pv", bus=2, available_kw=3000, rating_kva=3500, volt_var=[(1.0, 0), (1.01, -0.4)])
    net, _ = confirmed(ems.contingencies(one_step(ring([0] * 4), [plant]), outages=["line 0"]), ("line", 0))
    assert net.sgen.q_mvar[0] == pytest.approx(-3.5 * 40 * (net.res_bus.vm_pu[2] - 1), rel=0.01)


def test_each_step_of_a_plan_starts_from_its_charge():
    case = substation_case()
    plan = ems.optimize(case)
    study = ems.contingencies(case, plan, ["trafo 0"], "lines")
    steps, before = study.steps.loc["trafo", 0], plan.soc.b.shift(fill_value=0.5)
    short = steps.unserved_kw > 0
    assert short.any() and not short.all()
    for time in steps.index[short]:
        net = confirmed(study, ("trafo", 0), time)[0]
        assert 1000 * net.sgen.p_mw[0] == pytest.approx(800 * 0.95 * before[time], abs=0.01)


def test_a_run_with_taps_finer_inputs_and_demand_response():
    case = ems.load_case("oberrhein")
    response = ems.DemandResponse(name="dr", loads=[0, 1, 2], price=0.2, elasticity=-0.3, max_incentive=0.1)
    case = case.replace(devices=[*case.devices, response], start="2016-07-18 12:00", horizon_hours=3)
    plan = ems.optimize(case)
    study = ems.contingencies(case, plan, ["line 193", "trafo 114"])
    assert study.summary["steps"] == 12 and plan.positions.to_numpy().any()
    for outage in study.table.index:
        net = confirmed(study, outage)[0]
        time = study.table.worst_at[outage].floor("h")
        assert net.trafo.tap_pos[142] == plan.positions.tap142[time]


def test_steps_differ_in_their_switching():
    profiles = {("load", "p_mw"): pd.DataFrame({load: series([0.2, 1.0]) for load in range(4)})}
    case = ems.Case.from_pandapower(ring(max_i_ka=0.1), profiles, FLAT)
    steps = ems.contingencies(case, outages=["line 0"]).steps
    assert steps.unserved_kw.to_numpy() == pytest.approx([0, 550], abs=6)


def test_limits_that_are_broken_anyway_are_named():
    net = ring()
    net.ext_grid.vm_pu = 1.15
    study = ems.contingencies(one_step(net), outages=["line 0"])
    assert study.summary["outages_beyond_limits"] == 1 and not study.summary["secure"]
    assert any("broken without any outage" in line for line in study.summary["assumptions"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"outages": [("line", 77)]}, "line 77 does not exist.*has line 0, 1"),
        ({"outages": [("cable", 1)]}, "cable 1 is no branch or source"),
        ({"outages": [("trafo", 0)]}, "trafo 0 does not exist.*has none"),
        ({"outages": [("device", "b")]}, "device b does not exist"),
        ({"outages": [("line", 1)]}, "line 1 is out of service"),
        ({"outages": ("line", 0)}, "names no element"),
        ({"outages": []}, "outages"),
        ({"switchable": "all"}, "switchable: must be 'switches' or 'lines'"),
        ({"plan": "plan"}, "plan is a str"),
        ({"max_loading_percent": -1}, "max_loading_percent"),
    ],
)
def test_bad_arguments(keywords, message):
    net = ring()
    net.line.loc[1, "in_service"] = False
    with pytest.raises(ems.InputError, match=message):
        ems.contingencies(one_step(net), **keywords)


def test_a_net_without_switches_is_told_what_to_do():
    with pytest.raises(ems.InputError, match="has no switches.*'lines'"):
        ems.contingencies(one_step(line_net()))


def test_the_plan_of_another_case_is_refused():
    with pytest.raises(ems.InputError, match="other voltages"):
        ems.contingencies(one_step(ring()), ems.optimize(one_step(ring([3000] * 4))))


def test_to_pandapower_names_what_it_lacks():
    study = ems.contingencies(one_step(ring()), outages=["line 0"])
    with pytest.raises(ems.InputError, match="line 1 is no outage of this study"):
        study.to_pandapower(("line", 1), study.table.worst_at.iloc[0])
    with pytest.raises(ems.InputError, match="No step starts at"):
        study.to_pandapower(("line", 0), hours(1)[0])
    with pytest.raises(ems.InputError, match="names no element"):
        study.to_pandapower(5, hours(1)[0])


def test_a_net_with_a_gen_that_loses_its_only_grid():
    study = ems.contingencies(one_step(pn.example_simple()))
    for outage in study.table.index:
        net, row = confirmed(study, outage, radial=False)
        assert row.unserved_kw == pytest.approx(load_kw(net) - peer.served_kw(net), abs=0.01)
