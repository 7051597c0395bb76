"""A circuit's load shapes as the profiles of a case.

A shape has no dates. Its first point is taken to hold from midnight on 1 January, on the local clock, and it repeats
when it ends. An element follows its yearly shape, or else its daily one.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.devices.parameters import Scaled, Signal, to_signal
from socp_ems.devices.signal_math import scaled
from socp_ems.errors import InputError, some, suggest
from socp_ems.io.local_time import local_time
from socp_ems.io.networks.contents import ElementKey
from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.opendss.describe import Record
from socp_ems.io.networks.opendss.loads import has_fixed_kvar, is_scaled, nominal_kva
from socp_ems.io.networks.opendss.plants import most_pv_kw, pv_kw, tan_phi

USUAL_YEAR = 2016  # that of the built-in series
HISTORY = pd.Timedelta(days=28)  # before a start, for forecasts to learn from
MAX_VALUES = 5_000_000  # shapes that would take more over a year cover only the run
UNEVEN_SECONDS = 900  # the step at which a shape with hours of its own is read
PV_KEYS = ("irradiance", "%cutin", "%cutout", "temperature", "p-tcurve", "effcurve", "tyearly", "tdaily")


def shape_name(record: Record) -> str:
    return "" if record.get("status") == "fixed" else record["yearly"] or record["daily"]


def load_signals(circuit: Circuit, shape: Any, load_kw: pd.DataFrame | None) -> dict[ElementKey, Signal]:
    """For a `shape` that acts as LoadMult does, and a table of time x load that comes before it."""
    try:
        shape = None if shape is None else to_signal(shape)
    except ValueError as error:
        raise InputError(f"load_shape: {error}.") from None
    if not isinstance(load_kw, pd.DataFrame | None):
        raise InputError("load_kw must be a DataFrame, time x name of a load.")
    columns = {} if load_kw is None else {str(name).lower(): load_kw[name] for name in load_kw}
    names = [record["name"] for record in circuit["load"]]
    if unknown := set(columns) - set(names):
        raise InputError(
            f"load_kw: the circuit has no load {some(sorted(unknown))}. {suggest(min(unknown), names)}"
        )
    signals: dict[ElementKey, Signal] = {}
    for element, record in enumerate(circuit["load"]):
        kva = nominal_kva(circuit, "load", record)
        if record["name"] in columns:
            signal, kva = Scaled(columns[record["name"]]), complex(1, kva.imag / (kva.real or math.inf))
        elif (signal := shape) is None or not is_scaled(record):
            continue
        signals["load", element, "p_mw"] = scaled(signal, kva.real / 1000)
        if not has_fixed_kvar("load", record):
            signals["load", element, "q_mvar"] = scaled(signal, kva.imag / 1000)
    return signals


def with_own_shapes(
    circuit: Circuit,
    given: dict[ElementKey, Signal],
    settings: Mapping[str, Any],
    others: Iterable[pd.Series],
) -> tuple[dict[ElementKey, Signal], list[str]]:
    """`given`, with its own shape for each element that has no profile there, and a note.

    The shapes are laid over the year of the start, or else over the time of the case's `others` series.
    """
    wanted = [
        (table, element, record)
        for table in ("load", "sgen")
        for element, record in enumerate(circuit[table])
        if shape_name(record) and (table, element, "p_mw") not in given
    ]
    if not wanted:
        return given, []
    shapes = {shape_name(record): circuit.data["shapes"][shape_name(record)] for _, _, record in wanted}
    calendar = _Calendar(settings, others, sum(1 / _step_seconds(shape) for shape in shapes.values()))
    signals, series = dict(given), dict[Any, pd.Series]()
    for table, element, record in wanted:
        name, kva = shape_name(record), nominal_kva(circuit, table, record)
        shape = shapes[name]
        if record.get("kind") == "pvsystem":
            size = record["pmpp"] or 1.0
            key = (name, record["kva"] / size, most_pv_kw(circuit, record) / size, *map(record.get, PV_KEYS))
            if key not in series:
                series[key] = _pv_share(circuit, record, calendar.series(shape, "p", name), calendar)
            signals[table, element, "p_mw"] = Scaled(series[key], record["pmpp"] / 1000)
            continue
        if shape["actual"]:  # its values are kW and kvar themselves
            kva = complex(1, 1 if shape["q"] else _kvar_per_kw(record))
        elif (
            table == "load" and record["status"] == "exempt" and record["yearly"] not in ("", record["daily"])
        ):
            kva = nominal_kva(circuit, table, record | {"status": "variable"})  # as in OpenDSS's yearly mode
        for field, part, size in (("p_mw", "p", kva.real), ("q_mvar", "q" if shape["q"] else "p", kva.imag)):
            if (name, part) not in series:
                series[name, part] = calendar.series(shape, part, name + " q" * (part == "q"))
            if not (field == "q_mvar" and has_fixed_kvar(table, record)):
                signals[table, element, field] = Scaled(series[name, part], size / 1000)
    count, year = len(wanted), calendar.origin.year
    return signals, [
        f"The circuit's own shapes drive {count} of its loads and plants, counted from 1 January {year}."
    ]


def _kvar_per_kw(record: Record) -> float:
    return tan_phi(record["pf"]) if "pf" in record else record["kvar"] / (record["kw"] or math.inf)


def _pv_share(circuit: Circuit, record: Record, irradiance: pd.Series, calendar: "_Calendar") -> pd.Series:
    temperature = record["temperature"]
    shape = circuit.data["temperatures"].get(record["tyearly"] or record["tdaily"])
    if shape and shape["p"]:
        temperature = calendar.values(shape, "p", irradiance.index)
    power = pv_kw(circuit, record, irradiance.to_numpy(), temperature)
    share = pd.Series(power / (record["pmpp"] or 1.0), irradiance.index)
    share.attrs = irradiance.attrs
    return share


def _step_seconds(shape: Record) -> int:
    return math.gcd(max(round(3600 * shape["hours"]), 1), 3600) if shape["hours"] else UNEVEN_SECONDS


class _Calendar:
    def __init__(
        self, settings: Mapping[str, Any], others: Iterable[pd.Series], values_per_second: float
    ) -> None:
        spans = [
            values.index for values in others if isinstance(values.index, pd.DatetimeIndex) and len(values)
        ]
        self._zone = zone = settings.get("tz") or next((span.tz for span in spans if span.tz), "UTC")
        stamps = [local_time(span[end], zone, "series") for span in spans for end in (0, -1)]
        first, last = (max(stamps[::2]), min(stamps[1::2])) if stamps else (None, None)
        start = first or pd.Timestamp(USUAL_YEAR, 1, 1, tz=zone)
        history = pd.Timedelta(0)
        if settings.get("start") is not None:
            with suppress(InputError):  # reported with the other settings
                start, history = local_time(settings["start"], zone, "start"), HISTORY
        self.origin = pd.Timestamp(start.year, 1, 1)
        self._first = (start - history).normalize()
        self._last = (
            start + HISTORY + pd.Timedelta(days=settings["days"] + 1, hours=settings["horizon_hours"])
        )
        if values_per_second * 366 * 86400 < MAX_VALUES:
            year = [pd.Timestamp(start.year + later, 1, 1, tz=zone) for later in (0, 1)]
            self._first, self._last = min(self._first, year[0]), max(self._last, year[1], last or year[1])

    def series(self, shape: Record, part: str, label: str) -> pd.Series:
        times = pd.date_range(
            self._first, self._last.ceil("h"), freq=f"{_step_seconds(shape)}s", inclusive="left"
        )
        series = pd.Series(self.values(shape, part, times), times)
        series.attrs["label"] = label
        return series

    def values(self, shape: Record, part: str, times: pd.DatetimeIndex) -> np.ndarray:
        hours = (times.tz_localize(None) - self.origin).total_seconds().to_numpy() / 3600
        values = np.array(shape[part])
        if shape["hours"]:
            return values[np.floor(hours / shape["hours"] + 1e-6).astype(int) % len(values)]
        return np.interp(
            (hours + UNEVEN_SECONDS / 7200) % (shape["times"][-1] or 1.0), shape["times"], values
        )
