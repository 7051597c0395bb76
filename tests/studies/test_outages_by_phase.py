"""Outages on a net whose phases differ, against runpp_3ph."""

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from tests.switched import PRICES, one_step
from tests.unbalanced import ZERO_LINE, phase_voltages, tapped_village


def tied_village(phase_b_kw=15.0):
    """Line 2 is a thin tie from bus 1 to bus 3. Spread over three phases, the load would use half its 50 A."""
    net = tapped_village("hv", 2)
    pp.create_line_from_parameters(net, 1, 3, 0.2, 0.6, 0.08, 210, 0.05, in_service=False, **ZERO_LINE)
    net.asymmetric_load.loc[0, ["p_b_mw", "q_b_mvar"]] = phase_b_kw / 1000, 0.0
    pp.create_load(net, 2, 0.003)
    return net


def tie_amps(net):
    assert np.nanmin(phase_voltages(net)) > 0.9 - 1e-4
    return 1000 * net.res_line_3ph.loc[2, ["i_a_ka", "i_b_ka", "i_c_ka", "i_n_ka"]].max()


def test_load_is_shed_for_the_limit_of_one_phase():
    study = ems.contingencies(
        one_step(tied_village(), [ems.TapChanger(name="tap", trafo=0, position=1)]), switchable="lines"
    )
    row = study.table.loc["line", 1]
    assert row.close == "line 2" and row.within_limits and 3.5 < row.unserved_kwh < 5
    assert tie_amps(study.to_pandapower(("line", 1), row.worst_at)) == pytest.approx(50, abs=0.05)
    assert study.table.unserved_kwh[[("trafo", 0), ("ext_grid", 0)]].tolist() == pytest.approx([18, 18])


@pytest.mark.parametrize(("phases", "helps"), [("b", True), ("a", False)])
def test_a_battery_helps_only_on_the_right_phase(phases, helps):
    devices = [
        ems.Battery(name="b", bus=3, phases=phases, power_kw=8, capacity_kwh=40, rating_kva=9),
        ems.Solar(
            name="pv", bus=3, phases="c", available_kw=2, rating_kva=3, volt_var=[(0.9, 0.4), (1.1, -0.4)]
        ),
    ]
    study = ems.contingencies(one_step(tied_village(), devices), outages=["line 1"], switchable="lines")
    assert study.summary["secure"] == helps
    assert tie_amps(study.to_pandapower(("line", 1), study.table.worst_at.iloc[0])) == pytest.approx(
        50, abs=0.05
    )


def test_a_plan_keeps_the_reserve_for_one_phase():
    battery = ems.Battery(name="b", bus=3, phases="b", power_kw=8, capacity_kwh=40, soc_final=0)
    case = ems.Case.from_pandapower(tied_village(), tariff=PRICES, devices=[battery], horizon_hours=6)
    plan = ems.optimize(case, security=ems.Security(outages=["line 1"], hours=2))
    needed_kw = ems.contingencies(case, None, ["line 1"], "lines").table.device_help_kwh.iloc[0] / 6
    assert (
        plan.secure
        and 40 * 0.95 * plan.soc.b.iloc[-1] == pytest.approx(2 * needed_kw, abs=0.02)
        and needed_kw > 3
    )


@pytest.mark.large
def test_reconfiguration_is_judged_by_phase():
    net = tied_village()
    net.line.loc[2, ["r_ohm_per_km", "max_i_ka"]] = (
        0.1,
        0.05,
    )  # it would save losses, if it could carry phase b
    study = ems.reconfigure(one_step(net), "lines")
    assert study.plan.secure and study.open == [("line", 2)]
    net.line.loc[2, "max_i_ka"] = 0.2
    assert ems.reconfigure(one_step(net), "lines").open == [("line", 1)]


def test_an_unbalanced_inverter_is_refused_by_name():
    battery = ems.Battery(name="b", bus=3, power_kw=8, capacity_kwh=40, rating_kva=9, balanced=False)
    with pytest.raises(ems.InputError, match="with b.balanced on a net whose phases differ"):
        ems.contingencies(one_step(tied_village(), [battery]), switchable="lines")
