"""The figures and the sentences that sum up a result's tables."""

import math
from typing import Any

import pandas as pd

from socp_ems.case.unserved import UNSERVED
from socp_ems.errors import some
from socp_ems.report.source import extreme
from socp_ems.results.stored_energy import StoredEnergy
from socp_ems.results.tables import Tables, positioned_readings, readings_of

MAX_CAUSES = 5
WORDING = {
    "min_vm_pu": ("voltage", "below", "pu", 4),
    "max_vm_pu": ("voltage", "above", "pu", 4),
    "max_loading_percent": ("loading", "above", "%", 1),
    "max_unbalance_percent": ("voltage unbalance", "above", "%", 2),
    "min_p_kw": ("power", "below", "kW", 2),
    "max_p_kw": ("power", "above", "kW", 2),
    "min_q_kvar": ("reactive power", "below", "kvar", 2),
    "max_q_kvar": ("reactive power", "above", "kvar", 2),
    "max_gas_kw": ("gas", "above", "kW", 2),
}
HUNTING = (
    "Its controller finds no rest, so the worst position of its cycle is judged, and the moves within that cycle are "
    "not counted. Widen its band."
)
NOT_COVERED, NOT_COVERABLE = "outage_not_covered", "outage_not_coverable"
OUTAGES = {NOT_COVERED: "The schedule does not cover", NOT_COVERABLE: "No schedule can cover"}
WITHOUT_VALUE = {
    "power_flow": "The AC power flow has no solution: the load is more than the network can carry",
    "phase_flow": "The three-phase power flow has no solution",  # in the checkpoints of earlier versions
    "pandapower_audit": "pandapower's power flow does not confirm ours",
    "opendss_audit": "OpenDSS, with its controls live, does not confirm our power flow",
}


def summarise(
    tables: Tables,
    fine: Tables,
    left: StoredEnergy,
    baseline_left: StoredEnergy | None,
    facts: dict[str, Any],
) -> dict[str, Any]:
    """Plain numbers, lists and text. A figure that does not apply is None."""
    steps, validation, readings = tables["steps"], tables["validation"], tables["readings"]

    def energy(column: str) -> float:
        return float((steps[column] * steps.hours).sum())

    def share(part: float, whole: float) -> float:
        return part / whole if whole > 0 else math.nan

    def total(reading: str) -> float:
        return float(readings_of(readings, reading).to_numpy().sum())

    def rms(reading: str) -> float:
        return math.sqrt((readings_of(readings, reading) ** 2).mean().mean())

    def read_kwh(reading: str) -> float:
        return float(readings_of(readings, reading).sum(axis=1) @ steps.hours)

    uncovered = tables["violations"].element[tables["violations"].limit.isin(OUTAGES)]
    reasons = steps.fallback[steps.fallback != ""]
    moves, hunting = (positioned_readings(tables, readings, name) for name in ("moves", "hunting"))
    summary = {
        **facts,
        "start": steps.index[0].isoformat(),
        "steps": len(steps),
        "cost": steps.cost.sum(),
        "stored_change_kwh": left.kwh,
        "stored_value": left.value,
        "adjusted_cost": steps.cost.sum() - left.value,
        **_against_baseline(tables, left, baseline_left),
        **_bills(tables),
        "secure": not len(tables["violations"]),
        "violations": len(tables["violations"]),
        "causes": causes(tables["violations"]),
        "unserved_kwh": energy("unserved_kw"),
        "unserved_cost": float(tables["costs"].get(UNSERVED, pd.Series()).sum()),
        "unmet": unmet_needs(tables["unmet"]),
        "notices": [*hunts(hunting), *notices(steps.notice)],
        "vm_min_pu": extreme(tables, "vm_min_pu").min().min(),
        "vm_max_pu": extreme(tables, "vm_max_pu").max().max(),
        "max_loading_percent": extreme(tables, "max_loading_percent").max().max(),
        **(
            {"max_unbalance_percent": uneven.max().max()}
            if (uneven := _unbalance(tables)) is not None
            else {}
        ),
        "losses_kwh": energy("losses_kw"),
        "import_kwh": energy("import_kw"),
        "export_kwh": energy("export_kw"),
        "peak_import_kw": (fine or tables)["grid_kw"].to_numpy().max(initial=0.0),
        "load_kwh": energy("load_kw"),
        "generation_kwh": energy("generation_kw"),
        "curtailed_kwh": read_kwh("curtailed_kw"),
        "position_moves": int(moves.to_numpy().sum()),
        "hunting_steps": int(hunting.any(axis=1).sum()),
        "heat_kwh": read_kwh("heat_used_kw"),
        "vented_heat_kwh": round(read_kwh("heat_kw"), 3) + 0.0,
        "shed_kwh": read_kwh("shed_kw"),
        "tracking_error_kw": rms("tracking_error_kw"),
        "untracked_error_kw": rms("untracked_error_kw"),
        "gas_kwh": read_kwh("gas_kw"),
        "relaxation_gap_percent": validation.relaxation_gap_percent.mean(),
        "ac_voltage_error_pu": validation.voltage_error_pu.max(),
        "audited_steps": int(validation.audit_voltage_error_pu.count()),
        "load_energy_change_percent": 100 * share(energy("load_change_kw"), energy("base_load_kw") or 1.0),
        "payment_change": total("payment_change"),
        "bill_change": total("bill_change"),
        "self_supply": max(1 - share(energy("export_kw"), energy("generation_kw")), 0.0),
        "energy_independence": max(1 - share(energy("import_kw"), energy("load_kw")), 0.0),
        "fuel_energy_saving_ratio": 1 - share(read_kwh("fuel_heat_kw"), read_kwh("heat_used_kw")),
        "fallback_steps": len(reasons),
        "fallbacks": reasons.value_counts().head(MAX_CAUSES).to_dict(),
        "unsettled_steps": int(steps.unsettled.sum()),
        "uncovered_steps": int(steps.uncovered.sum()),
        "repaired_steps": int((steps.repairs > 0).sum()),
        "integer_gap_percent": 100 * steps.integer_gap.max(),
        "realtime_steps": int((steps.corrected_kw > 0).sum()),
        "margin_steps": int(tables["binding"].time[tables["binding"].margin > 0].nunique()),
        "security_cost": steps.security_cost.sum(skipna=False),
        **({"uncovered_outages": uncovered.unique().tolist()} if facts["settings"].get("security") else {}),
        "step_seconds": steps.decide_seconds.median(),
        "forecast_seconds": steps.forecast_seconds.dropna().mean(),
        "plant_seconds": steps.plant_seconds.mean(),
    }
    return {key: _plain(value) for key, value in summary.items()}


def _against_baseline(
    tables: Tables, left: StoredEnergy, baseline_left: StoredEnergy | None
) -> dict[str, Any]:
    broken = tables.get("baseline_violations")
    cost = math.nan if broken is None else tables["steps"].baseline_cost.sum()
    saving = cost - tables["steps"].cost.sum()
    return {
        "baseline_cost": cost,
        "saving": saving,
        "adjusted_saving": saving + left.value - (baseline_left.value if baseline_left else 0.0),
        "baseline_violations": None if broken is None else len(broken),
        "baseline_causes": None if broken is None else causes(broken),
    }


def _bills(tables: Tables) -> dict[str, Any]:
    """Only if there are customers' meters."""
    if len(bills := tables["bills"]) == len(tables["grid_kw"].columns):
        return {}
    return {
        "bills": {name: {key: _plain(value) for key, value in row.items()} for name, row in bills.iterrows()}
    }


def _unbalance(tables: Tables) -> pd.DataFrame | None:
    return tables.get("max_unbalance_percent", tables.get("unbalance_percent"))


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def causes(violations: pd.DataFrame) -> list[str]:
    """For each kind of broken limit: the worst place and time, by how much, and how widely."""
    sentences = []
    for limit, rows in violations.groupby("limit", sort=False):
        worst = rows.loc[rows.excess.fillna(0.0).idxmax()]
        when, count = f"{worst.get('worst_at', worst.time):%Y-%m-%d %H:%M}", rows.time.nunique()
        extent = f"{count} step{'s' * (count > 1)}"
        if limit in WITHOUT_VALUE:
            sentences.append(f"{WITHOUT_VALUE[limit]}, in {extent} from {when}.")
            continue
        if limit in OUTAGES:
            lacks = (
                f"{worst.value:,.2f} kWh would be cut off" if worst.value >= 0.005 else "a limit would break"
            )
            sentences.append(
                f"{OUTAGES[limit]} the loss of {some(rows.element.unique(), 20)}, from {extent}. "
                f"At worst {lacks}, if {worst.element} failed at {when}."
            )
            continue
        others = rows.element.nunique() - 1
        if limit == "unserved_kw":
            digits = 2 if worst.value >= 0.01 else 3
            sentences.append(
                f"{worst.element}: {worst.value:.{digits}f} kW of load is cut off at {when}. "
                f"Load is unserved in {extent}"
                + (f", also at {others} other place{'s' * (others > 1)}." if others else ".")
            )
            continue
        quantity, side, unit, digits = WORDING[limit]
        sentences.append(
            f"{worst.element}: {quantity} {worst.value:.{digits}f} {unit} at {when}, "
            f"{worst.excess:.{digits}f} {side} its limit of {worst.bound:g} ({limit}). Broken in {extent}"
            + (f", also at {others} other element{'s' * (others > 1)}." if others else ".")
        )
    return sentences


def notices(said: pd.Series) -> list[str]:
    """What plans said about outages, each time that it changed."""
    said = said[said != ""]
    return [f"{when:%Y-%m-%d %H:%M}: {text}" for when, text in said[said != said.shift()].items()]


def hunts(hunting: pd.DataFrame) -> list[str]:
    return [
        f"{device} hunts in {own.sum()} step{'s' * int(own.sum() > 1)} from {own.idxmax():%Y-%m-%d %H:%M}. {HUNTING}"
        for device, own in hunting.items()
        if own.any()
    ]


def unmet_needs(unmet: pd.DataFrame) -> list[str]:
    return [
        f"{device}: {need} missed by up to {rows.amount.max():.3g}, "
        f"{len(rows)} time{'s' * (len(rows) > 1)} from {rows.time.iloc[0]:%Y-%m-%d %H:%M}."
        for (device, need), rows in unmet.groupby(["device", "need"], sort=False)
    ]
