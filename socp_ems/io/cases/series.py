"""The series that a case file names, and the profiles that it gives to the net's elements."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from socp_ems.case.selection import select_rows
from socp_ems.devices.parameters import Scaled, Signal
from socp_ems.devices.signal_math import scaled
from socp_ems.errors import InputError, some, suggest
from socp_ems.forecasting.profiles import builtin_profiles
from socp_ems.io.cases.schema import BuiltinSeriesTable, ElementsTable, SeriesTable
from socp_ems.io.cases.series_uses import Use
from socp_ems.io.networks.opendss.draft import CircuitDraft
from socp_ems.io.networks.pandapower_case.draft import NetDraft
from socp_ems.io.series.reading import Table, read_file
from socp_ems.io.series.running_totals import RUNNING_TOTAL
from socp_ems.io.series.settings import ReadSettings
from socp_ems.io.series.years import KEPT, Keep, move_to_year
from socp_ems.io.units import convert, is_energy

BUILTIN = ("pv", "residential", "commercial")
NEVER_DARK = ("degc", "°c", "m/s")
WEATHER_UNITS = (*NEVER_DARK, "w/m2", "w/m²")
AS_IT_IS = ("pu", "1", *WEATHER_UNITS)


class SeriesFiles:
    """Reads each series once, when it is first used."""

    def __init__(
        self,
        tables: dict[str, SeriesTable | BuiltinSeriesTable],
        uses: list[Use],
        folder: Path,
        tz: str | None,
    ) -> None:
        self._tables, self._uses, self._folder, self._tz = tables, uses, folder, tz
        self.read: dict[str, Any] = {}  # a Series or, for a wide table, a DataFrame; in kW or per kWh
        self.readings: dict[str, Table] = {}  # of those that are files, with the notes on how they were read
        self.assumptions: list[str] = []

    def __call__(self, name: str, wide: bool = False) -> Any:
        if not isinstance(name, str) or name not in (*self._tables, *BUILTIN):
            if isinstance(name, str) and re.fullmatch(r"[-+]?[\d.,]+", name):
                raise InputError(f"'{name}' is text. Write the number without quotes, with a decimal point.")
            raise InputError(f"there is no series '{name}'. {suggest(name, [*self._tables, *BUILTIN])}")
        if name not in self.read:
            table = self._tables.get(name)
            values = (
                self._read(name, table, wide)
                if isinstance(table, SeriesTable)
                else self._builtin(name, table)
            )
            values.attrs = {"label": name, RUNNING_TOTAL: values.attrs.get(RUNNING_TOTAL)}
            self.read[name] = values
        if wide != isinstance(self.read[name], pd.DataFrame):
            raise InputError(f"series '{name}' is used both as a table and as one series. Declare it twice.")
        return self.read[name]

    def _builtin(self, name: str, table: BuiltinSeriesTable | None) -> pd.Series:
        if table is None:
            return builtin_profiles()[name]
        keep: Keep = "date" if name == "pv" else "weekday"
        self.assumptions.append(f"The built-in series '{name}' moved to {table.year}, keeping {KEPT[keep]}.")
        return move_to_year(builtin_profiles()[name], table.year, keep)

    def _read(self, name: str, table: SeriesTable, wide: bool) -> Any:
        path, target = self._folder / table.file, target_unit(table.unit)
        settings = self._implied_settings(name, table)
        settings |= table.model_dump(include=set(ReadSettings.model_fields), exclude_unset=True)
        try:
            if table.cumulative and target is not None and not is_energy(table.unit):
                raise InputError(
                    f"a running total is an energy, but `unit` is '{table.unit}'. Set it to kWh, say."
                )
            columns = None if wide or table.column is None else [table.column]
            found = read_file(path, table.tz or self._tz, columns, settings, only_one=not wide)
            values = found.frame if wide else found.frame.iloc[:, 0]
            if target in ("kW", "kvar"):
                found = _without_totals(found, path, table.unit)
            values = values if target is None else convert(values, table.unit, target)
        except InputError as error:
            raise InputError(f"series.{name}: {error}") from None
        self.readings[name] = found
        self.assumptions += [f"series.{name}: {note}" for note in (*found.assumptions, *found.warnings)]
        return values

    def _implied_settings(self, name: str, table: SeriesTable) -> dict[str, Any]:
        """What its unit and its use say, which the reader would have to guess from the file."""
        keys, target = [use.key for use in self._uses if use.series == name], target_unit(table.unit)
        settings: dict[str, Any] = {"energy": is_energy(table.unit)}
        is_load_or_price = target == "per kWh" or any(key.startswith("loads.") for key in keys)
        if is_load_or_price or table.unit.lower() in NEVER_DARK:
            settings["gaps"] = "interpolate"
        if table.unit.lower() in WEATHER_UNITS or any(key.endswith(".available_kw") for key in keys):
            settings["keep"] = "date"
        elif is_load_or_price:
            settings["keep"] = "weekday"
        elif any(key.startswith("sgens.") for key in keys):
            settings["keep"] = "date"
        return settings


def _without_totals(found: Table, path: Path, unit: str) -> Table:
    """Refuse a running total that is declared as the power or energy of each interval."""
    if not found.totals:
        return found
    problem = (
        f"column {some(map(repr, found.totals))} only rises but for resets, like a meter's running total."
    )
    remedy = (
        f"Set `cumulative` = true{'' if is_energy(unit) else ' and an energy as the unit'} to take its "
        "differences, or false if its values are right as they are."
    )
    # A power may also rise all day and drop back.
    if is_energy(unit) or "lasting" in found.totals.values():
        raise InputError(f"{path}: {problem} {remedy}")
    return replace(found, warnings=[*found.warnings, f"{problem} {remedy}"])


def target_unit(unit: str) -> str | None:
    """The unit that a case works in, for values given in `unit`."""
    spelling = unit.strip().lower()
    if spelling in AS_IT_IS:
        return None
    if re.search(r"(/|\bper) ?[kmg]?wh", spelling):
        return "per kWh"
    return "kvar" if "var" in spelling else "kW"


def add_profiles(
    draft: NetDraft | CircuitDraft,
    kind: str,
    name: str,
    group: ElementsTable,
    files: SeriesFiles,
    profiles: dict,
) -> None:
    """Put the group's signals into `profiles`, in MW and Mvar. A later group replaces an earlier one."""
    field = f"{kind}s.{name}"
    if group.bus is not None or (
        group.p_kw is not None and len(draft.buses) == 1 and "select" not in group.model_fields_set
    ):
        bus = draft.buses[0] if group.bus is None else group.bus
        if kind.startswith("asymmetric") or isinstance(draft, CircuitDraft):
            raise InputError(
                f"{field}.bus: add the row to the network's file, or give the case a device with `phases`."
            )
        if bus not in draft.buses:
            raise InputError(f"{field}.bus: bus {bus} does not exist. The net has {some(draft.buses)}.")
        rows = pd.Index([draft.add_row(kind, bus, name)])
    else:
        rows = select_rows(draft.rows(kind), group.select, f"{field}.select")
    table = draft.rows(kind).loc[rows]
    active: dict[int, Signal]
    if group.table is not None:
        active = _by_row(files(group.table, wide=True), table, group, f"{field}.table")
    elif group.p_kw is not None:
        active = dict.fromkeys(rows, scaled(group.p_kw, 1e-3))
    else:
        active = {row: scaled(group.shape, p_mw) for row, p_mw in table.p_mw.items()}

    ratio = (table.q_mvar / table.p_mw).where(table.p_mw != 0, 0.0)
    if group.power_factor is not None:
        ratio[:] = math.tan(math.acos(group.power_factor))
    reactive = {row: scaled(signal, ratio[row]) for row, signal in active.items()}
    if group.shape is not None and group.power_factor is None:
        reactive = {row: scaled(group.shape, q_mvar) for row, q_mvar in table.q_mvar.items()}
    if group.power_factor is None:  # no Q is stated, so a row that has a range for it keeps that
        for row in draft.choosing_reactive_power(kind) & set(reactive):
            del reactive[row]
            profiles.get((kind, "q_mvar"), {}).pop(row, None)
    if group.q_table is not None:
        reactive |= _by_row(files(group.q_table, wide=True), table, group, f"{field}.q_table")
    elif group.q_kvar is not None:
        reactive = dict.fromkeys(active, scaled(group.q_kvar, 1e-3))
    if group.shape is None:  # these are the powers themselves
        draft.drop_scaling(kind, list(active))
    profiles.setdefault((kind, "p_mw"), {}).update(active)
    profiles.setdefault((kind, "q_mvar"), {}).update(reactive)


def _by_row(frame: pd.DataFrame, rows: pd.DataFrame, group: ElementsTable, field: str) -> dict[int, Signal]:
    """Each column goes to the row whose name or index it bears."""
    labels = {
        "name": [str(name).strip().casefold() for name in rows.name],
        "index": [str(index) for index in rows.index],
    }
    columns = {column.strip().casefold(): column for column in frame}
    found = {
        match: {row: columns[label] for row, label in zip(rows.index, own, strict=True) if label in columns}
        for match, own in labels.items()
        if group.match in (None, match)
    }
    best, *others = sorted(found.values(), key=len, reverse=True)
    if others and others[0] != best and len(others[0]) == len(best):
        raise InputError(f'{field}: its columns fit both names and indices. Set match = "name" or "index".')
    if len(set(best.values())) < len(best):
        raise InputError(
            f'{field}: several rows have the same name. Label the columns by index, and set match = "index".'
        )
    lacking = [f"{row} ('{rows.name[row]}')" for row in rows.index if row not in best]
    if lacking:
        spare = [repr(column) for column in frame if column not in best.values()]
        raise InputError(
            f"{field}: there is no column for row {some(lacking)}. Unused columns: {some(spare) or 'none'}. "
            "Label a column with the row's name or index, or narrow `select`."
        )
    signals: dict[int, Signal] = {}
    for row, column in best.items():
        series = frame[column].copy()
        series.attrs = frame.attrs | {"label": f"{frame.attrs['label']}.{column}"}
        signals[row] = Scaled(series, 1e-3)
    return signals
