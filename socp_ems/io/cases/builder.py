"""Builds a case from a case file, or from a network file with default profiles."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from socp_ems.case.case import Case, circuit_case
from socp_ems.case.security import Security
from socp_ems.case.selection import select_rows
from socp_ems.case.settings import Settings
from socp_ems.case.uncertainty import Uncertainty
from socp_ems.devices import DEVICE_TYPES, Device
from socp_ems.devices.parameters import explain
from socp_ems.errors import InputError, suggest
from socp_ems.io.cases.document import Document, read_document
from socp_ems.io.cases.schema import (
    FORMAT,
    BuiltinSeriesTable,
    CaseFile,
    ElementsTable,
    InvertersTable,
    NetworkTable,
    SeriesTable,
)
from socp_ems.io.cases.series import BUILTIN, SeriesFiles, add_profiles
from socp_ems.io.cases.series_uses import series_uses
from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.opendss.draft import CircuitDraft
from socp_ems.io.networks.pandapower_case.draft import NetDraft
from socp_ems.io.networks.pandapower_case.own_profiles import with_own_profiles
from socp_ems.io.units import currency_in
from socp_ems.tariffs.tariff import Tariff

Draft = NetDraft | CircuitDraft
ELEMENTS = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")
RUN_TABLES: dict[str, type[BaseModel]] = {
    "uncertainty": Uncertainty,
    "security": Security,
}  # settings that have a table of their own
LIMITS = {"min_vm_pu", "max_vm_pu", "max_loading_percent", "max_unbalance_percent"}
STUDY_TABLES = ("contingencies", "reconfigure", "size", "hosting", "envelopes")
DEFAULT_TARIFF = {
    "buy": {"00:00": 0.12, "08:00": 0.20, "16:00": 0.35, "21:00": 0.20},
    "sell": {"00:00": 0.02, "08:00": 0.05, "16:00": 0.10, "21:00": 0.05},
}
DEFAULT_RUN = {"start": "2016-07-28", "step_minutes": 60}


def load_case(source: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> Case:
    """Build a case from files.

    Args:
        source: The name of a built-in case, a TOML case file or its folder, or a network file. A network file
            alone runs on the built-in profiles.
        changes: Dotted keys of the case file and their new values, as `--set` takes them, such as
            `{"devices.battery.power_kw": 50}`.

    Returns:
        The case. Its `notes` say what was assumed or left out.

    Raises:
        InputError: With every problem that was found, each by its key or file.
    """
    return CaseBuilder(read_document(source).changed(changes or {})).case()


def draft_of(path: Path) -> Draft:
    return CircuitDraft(Circuit.read(path)) if path.suffix.lower() == ".dss" else NetDraft.from_file(path)


def default_keys(draft: Draft) -> dict[str, Any]:
    """What a case file would say to run a bare network on the built-in profiles."""
    keys: dict[str, Any] = {"run": DEFAULT_RUN}
    all_loads = draft.rows("load").index
    loads = all_loads.difference(draft.with_own_profile("load"))
    if len(loads):
        select = {} if len(loads) == len(all_loads) else {"select": loads.tolist()}
        keys["loads"] = {"all": {**select, "shape": "residential"}}
    if len(solar := draft.solar.difference(draft.with_own_profile("sgen"))):
        keys["sgens"] = {"solar": {"select": solar.tolist(), "shape": "pv"}}
    if not draft.has_tariff:
        keys["tariff"] = DEFAULT_TARIFF
    return keys


def _check_format(document: Document) -> None:
    version = document.keys.get("format", FORMAT)
    if not isinstance(version, int):
        quotes = ", without quotes" if isinstance(version, str) else ""
        raise InputError(f"{document.path}: format must be a whole number. Write format = {FORMAT}{quotes}.")
    if version > FORMAT:
        raise InputError(f"{document.path}: format {version} is not one up to {FORMAT}. Upgrade socp-ems.")


def _series_model(name: str, table: Any) -> type[BaseModel]:
    is_builtin = name in BUILTIN and isinstance(table, dict) and not {"file", "unit"} & table.keys()
    return BuiltinSeriesTable if is_builtin else SeriesTable


class CaseBuilder:
    """Goes on after a problem where it can, so that one message lists them all."""

    def __init__(self, document: Document, circuit: Circuit | None = None) -> None:
        """`circuit` is its OpenDSS network, if that has been read already."""
        self.document, self.problems, self._notes = document, list[str](), list[str]()
        self._keys = keys = dict(document.keys)
        self.files = SeriesFiles({}, [], document.path.parent, None)
        _check_format(document)
        self._ratio: float | None = None
        self.draft = self._network(circuit)
        if document.bare_network and self.draft is not None:
            defaults = default_keys(self.draft)
            self._keys = keys = {
                name: {**defaults.get(name, {}), **keys.get(name, {})} for name in defaults
            } | {name: value for name, value in keys.items() if name not in defaults}
            if "loads" in defaults or "sgens" in defaults:
                power, plants = (
                    ("kW", "PV systems")
                    if isinstance(self.draft, CircuitDraft)
                    else ("p_mw", "sgens called PV")
                )
                self._notes.append(
                    f"Loads follow the built-in residential shape, with their {power} as its yearly peak, and "
                    f"{plants} the built-in sun. Write a case file with `socp-ems init` to change that."
                )
        self.settings = self._validate(Settings, keys.get("run", {}), "run") or Settings()
        for name, model in RUN_TABLES.items():
            if name in keys:
                self.settings = self.settings.model_copy(
                    update={name: self._validate(model, keys[name], name)}
                )
        tables = {
            name: self._validate(_series_model(name, table), table, f"series.{name}")
            for name, table in self._tables("series")
        }
        self._broken = {name for name, table in tables.items() if table is None}
        self.files = SeriesFiles(
            {k: v for k, v in tables.items() if v},
            list(series_uses(keys)),
            document.path.parent,
            self.settings.tz,
        )

    @contextmanager
    def _collecting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems.append(str(error))

    def _find_series(self, name: str) -> Any:
        return self.files(
            "pv" if isinstance(name, str) and name in self._broken else name
        )  # reported already

    def _validate(self, model: type[BaseModel], table: Any, prefix: str) -> Any:
        try:
            return model.model_validate(table, context=self._find_series)
        except ValidationError as error:
            self.problems += explain(error, model, prefix)
            return None

    def _tables(self, key: str) -> list[tuple[str, Any]]:
        if isinstance(tables := self._keys.get(key, {}), dict):
            return list(tables.items())
        self.problems.append(f"{key}: give each one a table of its own, written [{key}.NAME].")
        return []

    def _network(self, circuit: Circuit | None) -> Draft | None:
        if "network" not in self._keys:
            return NetDraft.one_bus()
        if (table := self._validate(NetworkTable, self._keys["network"], "network")) is None:
            return None
        with self._collecting():
            draft: Draft = NetDraft.one_bus()
            if table.file is not None:
                draft = CircuitDraft(circuit) if circuit else draft_of(self.document.path.parent / table.file)
            if not table.grid:
                if isinstance(draft, CircuitDraft):
                    raise InputError("network.grid: an OpenDSS circuit cannot be an island. Remove the key.")
                draft.drop_grids()
            self._ratio = table.zero_sequence_ratio
            if self._ratio and isinstance(draft, CircuitDraft):
                raise InputError(
                    "network.zero_sequence_ratio: an OpenDSS circuit has its own impedances. Remove the key."
                )
            draft.set_limits(table.model_dump(include=LIMITS, exclude_none=True))
            if table.open or table.close:
                if isinstance(draft, CircuitDraft):
                    raise InputError(
                        "network.open and close: set the switches of an OpenDSS circuit in its script."
                    )
                draft.set_switches(table.open, table.close)
            if not table.controllers:
                draft.drop_controllers()
            return draft
        return None

    def _device(self, name: str, table: Any) -> Device | None:
        kind = table.get("type") if isinstance(table, dict) else None
        if not isinstance(kind, str) or kind not in DEVICE_TYPES:
            problem = "this key is required" if kind is None else f"there is no type '{kind}'"
            self.problems.append(f"devices.{name}.type: {problem}. {suggest(kind, DEVICE_TYPES)}")
            return None
        fields = {"name": name} | {key: value for key, value in table.items() if key != "type"}
        return self._validate(DEVICE_TYPES[kind], fields, f"devices.{name}")

    def _set_curves(self, label: str, table: InvertersTable) -> None:
        assert self.draft is not None
        sgens = select_rows(self.draft.rows("sgen"), table.select, f"{label}.select").tolist()
        self.draft.set_curves(label, sgens, table.model_dump(exclude={"select"}, exclude_none=True))

    def _with_currency(self, tariff: Tariff) -> Tariff:
        """Where it states none: that of the units of the price series."""
        units = [self._keys["series"][name]["unit"] for name in self.files.readings]
        found = list(dict.fromkeys(filter(None, map(currency_in, units))))
        if len(found) > 1:
            self._notes.append(
                f"The price series are in {' and '.join(found)}. They are added without conversion."
            )
        return (
            tariff if tariff.currency or len(found) != 1 else tariff.model_copy(update={"currency": found[0]})
        )

    def _built(
        self, draft: Draft, profiles: dict, tariff: Tariff | None, devices: list[Device], known: Any
    ) -> Case:
        name, settings = self.document.path.stem, self.settings
        if isinstance(draft, CircuitDraft):
            signals = {
                (kind, row, field): own
                for (kind, field), rows in profiles.items()
                for row, own in rows.items()
            }
            own_name, notes = (
                None if self.document.bare_network else name,
                [*self._notes, *self.files.assumptions],
            )
            return circuit_case(draft.net, signals, tariff, devices, known, settings, own_name, notes)
        profiles, notes = with_own_profiles(draft.net, profiles, settings.start, self.files.read.values())
        return Case.from_pandapower(
            draft.net, profiles, tariff, devices, known_ahead=known, name=name, zero_sequence_ratio=self._ratio,
            notes=[*self._notes, *notes, *self.files.assumptions], **settings.model_dump(),
        )  # fmt: skip

    def case(self) -> Case:
        """Raises one error that lists every problem."""
        keys, profiles = self._keys, dict[Any, Any]()
        handled = (
            "network",
            "run",
            *RUN_TABLES,
            "series",
            "tariff",
            "devices",
            *(f"{kind}s" for kind in ELEMENTS),
        )
        rest = self._validate(CaseFile, {key: value for key, value in keys.items() if key not in handled}, "")
        for kind in ELEMENTS:
            for name, table in self._tables(f"{kind}s"):
                group = self._validate(ElementsTable, table, f"{kind}s.{name}")
                if group and self.draft is not None and not {group.table, group.q_table} & self._broken:
                    with self._collecting():
                        add_profiles(self.draft, kind, name, group, self.files, profiles)
        for name, curves in rest.inverters.items() if rest and self.draft else ():
            with self._collecting():
                self._set_curves(f"inverters.{name}", curves)
        tariff = self._validate(Tariff, keys["tariff"], "tariff") if "tariff" in keys else None
        devices = [self._device(name, table) for name, table in self._tables("devices")]
        tariff = tariff and self._with_currency(tariff)
        if self.draft is not None and (tariff is not None or "tariff" not in keys):
            with self._collecting():
                case = self._built(
                    self.draft, profiles, tariff, list(filter(None, devices)), rest and rest.known_ahead
                )
        if not self.problems:
            studies = {name: table for name in STUDY_TABLES if (table := getattr(rest, name))}
            return case.rebuilt(studies=studies) if studies else case
        self.problems = list(dict.fromkeys(self.problems))
        path = str(self.document.path)
        if len(self.problems) == 1:
            raise InputError(
                self.problems[0] if self.problems[0].startswith(path) else f"{path}: {self.problems[0]}"
            )
        raise InputError(
            f"{path} has {len(self.problems)} problems:" + "".join(f"\n- {p}" for p in self.problems)
        )
