"""The decision on each table, column and power flow option that pandapower or SimBench defines.

`elements.py` refuses by these tables, and `checks.py` lists and fills in. A column that is not here is the
user's own, and is passed over.
A note follows the words "line 3, 4" or the like, and `{column}` stands for the column's name.
"""

import pandas as pd

from socp_ems.io.networks.pandapower_net.decisions import (
    Decisions,
    Empty,
    honoured,
    listed,
    no_bearing,
    refused,
)

_REPLACE = "Take it out of service, or replace it by a load or an sgen."
UNKNOWN_ELEMENT = refused("unknown", _REPLACE)["unknown"]  # any other table with an in_service column

# Entries of a net that are decided as a whole. What is refused or listed is a row in service.
ENTRIES: Decisions = (
    refused("dcline bus_dc line_dc load_dc source_dc vsc vsc_stacked vsc_bipolar svc ssc tcsc", _REPLACE)
    | refused(  # controllers.py has taken out those that become devices
        "controller",
        "Only tap, shunt and DER controllers become devices. Run any other once with runpp(net, run_control=True) "
        "to keep its setting, then take it out of service.",
    )
    | honoured("local_control")
    | listed("protection", "never trips: the ratings of fuses and the settings of relays are not checked.")
    | honoured("f_hz sn_mva user_pf_options q_capability_curve_table")
    | honoured("trafo_characteristic_table shunt_characteristic_table characteristic")
    | no_bearing("q_capability_characteristic", "made from q_capability_curve_table, which is read")
    | no_bearing("trafo_characteristic_spline shunt_characteristic_spline", "runpp reads the tables instead")
    | no_bearing("std_types", "a type's values are copied into each row that is made from it")
    | no_bearing("measurement", "for state estimation")
    | no_bearing("group name substation bus_geodata line_geodata", "a label or a position")
    | no_bearing(
        "version format_version converged OPF_converged output_writer", "about the file or a past run"
    )
    | no_bearing("loadcases", "SimBench's study cases act only once they are applied to the net")
    | no_bearing("profiles", "SimBench's shapes become the case's series, and leave the net")
)


def _phase_rating(name: str, phases: str) -> Decisions:
    def is_exceeded(rating: pd.Series, rows: pd.DataFrame, net: object) -> pd.Series:
        mva = rows.scaling * sum(rows[f"p_{phase}_mw"] + 1j * rows[f"q_{phase}_mvar"] for phase in phases)
        return (rating > 0) & (mva.abs() > 1.001 * rating)

    return listed(name, "follows its own power, which exceeds its {column}.", is_exceeded)


_LABEL = "a label or a position"
_SHORT_CIRCUIT = "for short-circuit calculation"
_TDPF = "for the temperature-dependent power flow, whose option is refused"

_ROW = honoured("in_service", Empty.REFUSED) | no_bearing("name", _LABEL)
_AT_BUS = _ROW | honoured("bus", Empty.REFUSED)
_SCALED = _AT_BUS | honoured("scaling", 1.0)
# Ranges and ratings bind a row that is dispatched. pandapower_case/devices.py names any other row that leaves them.
_RANGES = honoured("min_p_mw max_p_mw min_q_mvar max_q_mvar")
_INJECTION = (
    _SCALED
    | _RANGES
    | honoured("p_mw q_mvar", Empty.NEEDS_PROFILE)
    | honoured("controllable sn_mva")
    | honoured("type", numeric=False)  # wye or delta
)
_CURVE = (
    honoured("reactive_capability_curve")
    | honoured("curve_style", numeric=False)
    | listed(
        "id_q_capability_characteristic",
        "names a capability curve that does not apply, since reactive_capability_curve is not set.",
        lambda values, rows, net: (
            (values >= 0)
            & ~(
                rows.reindex(columns=["reactive_capability_curve"]).iloc[:, 0].astype("Float64").fillna(0) > 0
            )
        ),
    )
)
_ASYMMETRIC = (
    _SCALED
    | honoured("p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar", Empty.REFUSED)
    | honoured("type", numeric=False)
)
_WARD = _AT_BUS | honoured("ps_mw qs_mvar pz_mw qz_mvar", Empty.REFUSED)
_SLACK_WEIGHT = no_bearing("slack_weight", "for the distributed slack, whose option is refused", numeric=True)
# A position that has no effect is named by taps.py.
_TRANSFORMER = (
    _ROW
    | honoured("hv_bus lv_bus", Empty.REFUSED)
    | honoured("vn_hv_kv vn_lv_kv")  # ratings.py fills empty ratings from the standard type
    | honoured("pfe_kw i0_percent", 0.0)
    | honoured("tap_pos tap_neutral tap_min tap_max tap_step_percent tap_step_degree id_characteristic_table")
    | honoured("tap_side tap_changer_type vector_group", numeric=False)
    | honoured("tap_dependency_table", Empty.FALSE)
    | honoured("max_loading_percent tap_phase_shifter")
    | listed(
        "tap_dependent_impedance",
        "has {column}, which pandapower 3 ignores. Use tap_dependency_table.",
        lambda values, rows, net: (values > 0) & ("tap_dependency_table" in rows),
    )
    | listed("autoTap", "has autoTap set, which moves no tap. A tap changer with by_rule does.")
    | no_bearing("autoTapSetp autoTapSide", "settings of autoTap, which is listed")
    | no_bearing("std_type", _LABEL)
)

COLUMNS: dict[str, Decisions] = {
    "bus": _ROW
    | honoured("vn_kv", Empty.REFUSED)
    | honoured("min_vm_pu max_vm_pu max_unbalance_percent")
    | no_bearing("type zone geo", _LABEL),
    "load": _INJECTION
    | honoured("const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent", 0.0)
    | listed(
        "const_z_percent const_i_percent", "has {column}, which pandapower 3 ignores. Set it for P and Q."
    )
    | no_bearing("zone", _LABEL),
    "sgen": _INJECTION
    | _CURVE
    | no_bearing("current_source generator_type k rx lrc_pu max_ik_ka kappa", _SHORT_CIRCUIT),
    "storage": _INJECTION
    | honoured("soc_percent min_e_mwh max_e_mwh efficiency_percent self-discharge_percent_per_day"),
    "gen": _SCALED
    | _RANGES
    | _CURVE
    | _SLACK_WEIGHT
    | honoured("p_mw", Empty.NEEDS_PROFILE)
    | honoured("vm_pu", Empty.REFUSED)
    | honoured("slack", Empty.FALSE)
    | honoured("min_vm_pu max_vm_pu sn_mva")
    | listed(
        "controllable",
        "keeps its p_mw and vm_pu. To dispatch it, make it a controllable sgen.",
        lambda values, rows, net: (values > 0) & ~rows.slack.astype(bool),
    )
    | no_bearing("type", _LABEL)
    | no_bearing("vn_kv xdss_pu rdss_ohm cos_phi pg_percent power_station_trafo", _SHORT_CIRCUIT),
    "ext_grid": _AT_BUS
    | _RANGES
    | _SLACK_WEIGHT
    | honoured("vm_pu", Empty.REFUSED)
    | honoured("va_degree", 0.0)
    | honoured("s_sc_max_mva rx_max r0x0_max x0x_max")  # on three phases
    | listed("controllable", "keeps its vm_pu, though it is marked controllable.")
    | listed("sn_mva", "is not held to its sn_mva. Give it min_p_mw and max_p_mw.")
    | no_bearing("s_sc_min_mva rx_min r0x0_min x0x_min", _SHORT_CIRCUIT),
    "motor": _SCALED
    | honoured("pn_mech_mw cos_phi", Empty.REFUSED)
    | honoured("loading_percent efficiency_percent", 100.0)
    | no_bearing("cos_phi_n efficiency_n_percent lrc_pu vn_kv rx", _SHORT_CIRCUIT),
    "asymmetric_load": _ASYMMETRIC
    | no_bearing("sn_mva sn_a_mva sn_b_mva sn_c_mva", "a nameplate value, and a load is never cut"),
    "asymmetric_sgen": _ASYMMETRIC
    | _phase_rating("sn_mva", "abc")
    | _phase_rating("sn_a_mva", "a")
    | _phase_rating("sn_b_mva", "b")
    | _phase_rating("sn_c_mva", "c")
    | no_bearing("current_source", _SHORT_CIRCUIT),
    "ward": _WARD,
    "xward": _WARD | _SLACK_WEIGHT | honoured("r_ohm x_ohm vm_pu", Empty.REFUSED),
    "shunt": _AT_BUS
    | honoured("q_mvar step", Empty.REFUSED)
    | honoured("p_mw", 0.0)
    | honoured("vn_kv id_characteristic_table")
    | honoured("step_dependency_table", Empty.FALSE)
    | listed(
        "max_step",
        "is at a step above its max_step, and stays there.",
        lambda most, rows, net: rows.step > most,
    ),
    "switch": honoured("bus element closed", Empty.REFUSED)
    | honoured("et", Empty.REFUSED, numeric=False)
    | honoured("z_ohm", 0.0)
    | honoured("in_ka")
    | no_bearing("name type", _LABEL),
    "line": _ROW
    | honoured("from_bus to_bus length_km r_ohm_per_km x_ohm_per_km", Empty.REFUSED)
    | honoured("c_nf_per_km g_us_per_km", 0.0)
    | honoured("max_i_ka df parallel max_loading_percent alpha")
    | honoured("r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km")  # on three phases
    | listed(
        "temperature_degree_celsius",
        "keeps its resistance at 20 °C. Set consider_line_temperature in user_pf_options to use its {column}.",
        lambda values, rows, net: (
            values.notna()
            & (values != 20)
            & (not net.get("user_pf_options", {}).get("consider_line_temperature"))
        ),
    )
    | listed("tdpf", "is not heated by its current, though tdpf is set.")
    | no_bearing("wind_speed_m_per_s wind_angle_degree solar_radiation_w_per_sq_m solar_absorptivity", _TDPF)
    | no_bearing("air_temperature_degree_celsius reference_temperature_degree_celsius emissivity", _TDPF)
    | no_bearing("conductor_outer_diameter_m r_theta_kelvin_per_mw mc_joule_per_m_k", _TDPF)
    | no_bearing("endtemp_degree", _SHORT_CIRCUIT)
    | no_bearing("std_type type geo q_mm2 voltage_rating", _LABEL),
    "trafo": _TRANSFORMER
    | honoured("vk_percent vkr_percent", Empty.REFUSED)
    | honoured("shift_degree", 0.0)
    | honoured("leakage_resistance_ratio_hv leakage_reactance_ratio_hv", 0.5)
    | honoured("sn_mva df parallel")
    | honoured("tap2_pos tap2_neutral tap2_min tap2_max tap2_step_percent tap2_step_degree")
    | honoured("tap2_side tap2_changer_type", numeric=False)
    | honoured("vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial xn_ohm rn_ohm")  # likewise
    | no_bearing("oltc pt_percent power_station_unit", _SHORT_CIRCUIT),
    "trafo3w": _TRANSFORMER
    | honoured("mv_bus", Empty.REFUSED)
    | honoured("vn_mv_kv sn_hv_mva sn_mv_mva sn_lv_mva")
    | honoured("vk_hv_percent vk_mv_percent vk_lv_percent", Empty.REFUSED)
    | honoured("vkr_hv_percent vkr_mv_percent vkr_lv_percent", Empty.REFUSED)
    | honoured("shift_mv_degree shift_lv_degree", 0.0)
    | honoured("tap_at_star_point", Empty.FALSE)
    | honoured("loss_side", numeric=False)
    | no_bearing("vk0_hv_percent vk0_mv_percent vk0_lv_percent vk0_x", _SHORT_CIRCUIT)
    | no_bearing("vkr0_hv_percent vkr0_mv_percent vkr0_lv_percent vkr0_x", _SHORT_CIRCUIT),
    "impedance": _ROW
    | honoured("from_bus to_bus rft_pu xft_pu rtf_pu xtf_pu sn_mva", Empty.REFUSED)
    | honoured("gf_pu bf_pu gt_pu bt_pu", 0.0)
    | honoured("rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu"),
    # Costs that belong to neither a device nor the tariff are listed in pandapower_case/costs.py.
    "poly_cost": honoured("element", Empty.REFUSED)
    | honoured("et", Empty.REFUSED, numeric=False)
    | honoured("cp0_eur cp1_eur_per_mw cp2_eur_per_mw2 cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2")
    | listed("redispatch_up_eur_per_mw redispatch_down_eur_per_mw", "has a {column} that is left out."),
    "pwl_cost": honoured("element", Empty.REFUSED)
    | honoured("et", Empty.REFUSED, numeric=False)
    | no_bearing("power_type points", "the whole row is refused for a device, and listed for anything else"),
}

_REMOVE = "Remove it from user_pf_options."
OPTIONS: Decisions = (
    honoured("calculate_voltage_angles trafo_model trafo3w_losses switch_rx_ratio voltage_depend_loads")
    | honoured("consider_line_temperature neglect_open_switch_branches enforce_q_lims")
    | refused("distributed_slack tdpf enforce_p_lims only_v_results", _REMOVE)
    | refused("trafo_loading", _REMOVE, lambda value: value != "current")
    | refused("mode", _REMOVE, lambda value: value != "pf")
    | refused("ac check_connectivity", _REMOVE, lambda value: not value)
    | no_bearing("run_control", "controllers in service become devices, or are refused")
    | no_bearing("tdpf_delay_s tdpf_update_r_theta", _TDPF)
    | no_bearing("copy_constraints_to_ppc delta delta_q", "for pandapower's own limits")
    | no_bearing("algorithm init init_vm_pu init_va_degree init_results max_iteration", "how it is solved")
    | no_bearing(
        "tolerance_mva recycle numba lightsim2grid use_umfpack permc_spec v_debug", "how it is solved"
    )
)
