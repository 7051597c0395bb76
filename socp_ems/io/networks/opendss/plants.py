"""A circuit's PV systems, generators and storage as devices, with the curves of its InvControls."""

import math
from typing import Any

import numpy as np

from socp_ems.devices import Battery, Device, Generator, Solar
from socp_ems.devices.curves import VOLTAGE_RANGE_PU
from socp_ems.devices.parameters import Signal
from socp_ems.devices.signal_math import scaled
from socp_ems.errors import InputError
from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.opendss.describe import Record

# What an InvControl must leave as it is, since it would make the curves depend on the past or on other buses.
PLAIN = {"hysteresis_offset": 0, "voltage_curvex_ref": "rated", "monvoltagecalc": "avg", "monbus": ""}

MODES = ("voltvar", "voltwatt", "vv_vw", "wattpf")
JUMP = 1e-6  # of an inverter's rating: the width of a step in a curve against P
DROOP_PU = 1e-3  # a generator holds its voltage within this. The flow cannot follow a steeper curve


def tan_phi(power_factor: float) -> float:
    return math.copysign(math.tan(math.acos(min(abs(power_factor), 1.0))), power_factor)


def pv_kw(circuit: Circuit, record: Record, irradiance: np.ndarray, temperature: Any) -> np.ndarray:
    """P = Pmpp x irradiance x factor(T) x efficiency(P / kVA), while the inverter is on, and at most `most_pv_kw`."""
    panel = (
        record["pmpp"] * record["irradiance"] * irradiance * _read(circuit, record["p-tcurve"], temperature)
    )
    power = panel * _read(circuit, record["effcurve"], panel / record["kva"])
    return _is_on(record, panel) * np.clip(power, 0.0, most_pv_kw(circuit, record))


def _is_on(record: Record, panel_kw: np.ndarray) -> np.ndarray:
    """It stops below %CutOut, and starts again at %CutIn."""
    stops = panel_kw < record["%cutout"] * record["kva"] / 100
    starts = panel_kw >= record["%cutin"] * record["kva"] / 100
    last_event = np.maximum.accumulate(np.where(stops | starts, np.arange(len(panel_kw)), 0))
    return ~stops[last_event]


def most_pv_kw(circuit: Circuit, record: Record) -> float:
    """%Pmpp. With PFPriority, active power also yields so that the power factor holds."""
    most = record["pmpp"] * record["%pmpp"] / 100
    if record["pfpriority"] == "no" or not keeps_power_factor(circuit, "pvsystem", record):
        return most
    kvar_per_kw = tan_phi(record["pf"])
    most_kvar = record["kvarmax" if kvar_per_kw > 0 else "kvarmaxabs"]
    return min(most, record["kva"] * abs(record["pf"]), most_kvar / abs(kvar_per_kw) if kvar_per_kw else most)


def keeps_power_factor(circuit: Circuit, kind: str, record: Record) -> bool:
    modes = {_mode(control) for control in controls_of(circuit, kind, record)}
    return not record["sets_kvar"] and modes <= {"voltwatt"}


def controls_of(circuit: Circuit, kind: str, record: Record) -> list[Record]:
    """The InvControls that act on an inverter. One without a list acts on all."""
    label, controls = f"{kind}.{record['name']}", []
    for control in circuit.controls("invcontrol"):
        listed = control["derlist"].strip("[]").replace(",", " ").split()
        if label in listed or not listed:
            controls.append(control)
    return controls


def _mode(control: Record) -> str:
    return control["combimode"] or control["mode"]


def _read(circuit: Circuit, name: str, at: Any) -> Any:
    """An XYCurve, which goes on straight beyond its ends. 1 without a name."""
    if not name:
        return 1.0
    x, y = np.array(circuit.data["curves"][name])
    if len(x) < 2:
        return y[0]
    left = np.clip(np.searchsorted(x, at) - 1, 0, len(x) - 2)
    return y[left] + (at - x[left]) * (y[left + 1] - y[left]) / (x[left + 1] - x[left])


def devices_of(
    circuit: Circuit, kind: str, record: Record, name: str, powers: list[Signal], curves: dict
) -> list[Device]:
    """`powers` holds its P and its Q in MW and Mvar, and `curves` those that the case gives it."""
    label, place = f"{kind}.{record['name']}", {"name": name, "bus": record["buses"][0]}
    if record.get("controlmode") == "gfm":
        raise InputError(f"{label} forms the grid, which cannot be planned for. Give it ControlMode=GFL.")
    if record["model"] not in ((1, 3, 7) if kind == "generator" else (1,)):
        raise InputError(
            f"{label} has model={record['model']:g}, which cannot be planned for. Give it model=1, a constant power."
        )
    p_kw, q_kvar = (scaled(power, 1000.0) for power in powers)
    if kind == "generator":
        reactive = _held_voltage(record) if record["model"] == 3 else {"q_kvar": q_kvar}
        return [Generator(**place, min_kw=p_kw, max_kw=p_kw, **(curves or reactive))]
    inverter = {"rating_kva": record["kva"], **(curves or _local_control(circuit, kind, record))}
    if kind == "pvsystem":
        return [Solar(**place, **inverter, available_kw=p_kw)]
    inverter.pop("reactive_priority", None)  # its active power is the plan's to choose
    store = Battery(
        **place,
        **inverter,
        power_kw=record["kwrated"] * record["%kwrated"] / 100,
        capacity_kwh=record["kwhrated"],
        soc_initial=record["%stored"] / 100,
        soc_min=record["%reserve"] / 100,
        charge_efficiency=record["%effcharge"] / 100,
        discharge_efficiency=record["%effdischarge"] / 100,
    )
    if not (idling_kw := record["%idlingkw"] * record["kwrated"] / 100):
        return [store]
    return [store, Generator(**place | {"name": f"{name} idling"}, min_kw=-idling_kw, max_kw=-idling_kw)]


def _held_voltage(record: Record) -> dict[str, Any]:
    """A generator that holds Vpu, as a steep volt-var curve between its limits."""
    size = max(abs(record["maxkvar"]), abs(record["minkvar"]), abs(record["kw"]), 1.0)
    low, high = record["vpu"] - DROOP_PU, record["vpu"] + DROOP_PU
    return {
        "curve_kva": size,
        "volt_var": ((low, record["maxkvar"] / size), (high, record["minkvar"] / size)),
    }


def _local_control(circuit: Circuit, kind: str, record: Record) -> dict[str, Any]:
    """The keys of a device that set its reactive power, and its volt-watt curve."""
    keys: dict[str, Any] = {}
    for control in controls_of(circuit, kind, record):
        keys |= _curves(circuit, control, record)
    if not {"volt_var", "cos_phi_p"} & set(keys):
        if record["kvar"]:
            keys["volt_var"] = ((1.0, record["kvar"] / record["kva"]),)
        elif not record["sets_kvar"] and abs(record["pf"]) < 1:
            keys["cos_phi_p"] = ((0.0, record["pf"]),)
        elif not keys:
            return {"q_kvar": 0.0}
    if area := _reactive_area(record):
        keys["q_range_p"] = area
    return keys | {"reactive_priority": record["wattpriority"] == "no"}


def _reactive_area(record: Record) -> tuple[tuple[float, float, float], ...] | None:
    """Points [P, least Q, most Q], in shares of the rating. None if the rating alone limits Q."""
    most, least = min(record["kvarmax"] / record["kva"], 1.0), -min(record["kvarmaxabs"] / record["kva"], 1.0)
    none_below, full_from = (
        max(record[key], 0) / 100 * _size(record) for key in ("%pminnovars", "%pminkvarmax")
    )
    if record["varfollowinverter"] == "yes":
        none_below = max(none_below, 2 * JUMP)
    if not (none_below or full_from):
        return ((0.0, least, most),) if min(most, -least) < 1 else None
    full_from = max(full_from, none_below)
    shares = {max(none_below - JUMP, 0.0): 0.0, none_below: none_below / full_from, full_from: 1.0}
    if "pmpp" not in record:  # a store does the same while it charges
        shares |= {-p: share for p, share in shares.items()}
    return tuple((p, share * least, share * most) for p, share in sorted(shares.items()))


def _size(record: Record) -> float:
    """Pmpp, or a store's kWRated, as a share of the inverter's rating."""
    return record["pmpp" if "pmpp" in record else "kwrated"] / record["kva"]


def _curves(circuit: Circuit, control: Record, record: Record) -> dict[str, Any]:
    """In shares of the inverter's rating, and against the voltage in per unit of its own."""
    name, mode = f"InvControl.{control['name']}", _mode(control)
    changed = [key for key, usual in PLAIN.items() if control[key] != usual]
    if mode not in MODES or changed:
        raise InputError(
            f"{name}: {changed[0] if changed else f'the mode {mode}'} cannot be modelled. Use the mode VoltVar, "
            "VoltWatt, VV_VW or WattPF on the inverter's own voltage, or disable it."
        )

    def of_rating(y: np.ndarray) -> np.ndarray:
        return y * np.where(y > 0, record["kvarmax"], record["kvarmaxabs"]) / record["kva"]

    keys: dict[str, Any] = {}
    if mode in ("voltvar", "vv_vw"):
        x, y = _points(circuit, name, control["vvc_curve1"], *VOLTAGE_RANGE_PU)
        keys["volt_var_of_spare"] = of_spare = control["refreactivepower"] == "varaval"
        keys["volt_var"] = tuple(zip(x, y if of_spare else of_rating(y), strict=True))
    if mode in ("voltwatt", "vv_vw"):
        x, y = _points(circuit, name, control["voltwatt_curve"], *VOLTAGE_RANGE_PU)
        keys["volt_watt"] = tuple(zip(x, y.clip(0) * _volt_watt_base(name, control, record), strict=True))
    if mode == "wattpf":
        x, y = _points(circuit, name, control["wattpf_curve"], -2.0, 2.0)
        if ((y[1:] * y[:-1] < 0) & (np.diff(x) > 0.02)).any():
            raise InputError(
                f"{name}: between points of opposite sign, OpenDSS leads its curve through a power factor of 0. "
                "Write unity with the sign of its neighbour, 1 or -1."
            )
        keys["cos_phi_p"] = tuple(zip(x * _size(record), y, strict=True))
    return keys


def _volt_watt_base(name: str, control: Record, record: Record) -> float:
    """What counts as 1 on a volt-watt curve, as a share of the inverter's rating."""
    if "pmpp" not in record:
        raise InputError(
            f"{name}: a volt-watt curve on storage.{record['name']} cannot be modelled. Leave it out of the DERList."
        )
    bases = {"kvaratingpu": 1.0, "pmpppu": _size(record), "pctpmpppu": _size(record) * record["%pmpp"] / 100}
    if control["voltwattyaxis"] not in bases:
        raise InputError(
            f"{name}: a volt-watt curve in shares of the available power cannot be modelled. Give it "
            "VoltWattYAxis=PMPPPU."
        )
    return bases[control["voltwattyaxis"]]


def _points(
    circuit: Circuit, owner: str, name: str, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    if name not in circuit.data["curves"]:
        raise InputError(f"{owner} names no XYCurve for its mode. Give it one.")
    x = np.unique(np.clip(circuit.data["curves"][name][0], low, high))
    return x, np.broadcast_to(_read(circuit, name, x), x.shape)
