"""Builds a case from a case file, or from a network file with default profiles."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from typing import Any

import pandapower as pp
from pydantic import BaseModel, ValidationError

from socp_ems.case.case import Case, solar_sgens
from socp_ems.case.net_devices import net_tariff
from socp_ems.case.settings import Settings
from socp_ems.case.uncertainty import Uncertainty
from socp_ems.devices import DEVICE_TYPES, Device
from socp_ems.devices.parameters import explain
from socp_ems.devices.tariff import Tariff
from socp_ems.errors import InputError, suggest
from socp_ems.grid.ratings import RATED
from socp_ems.io.case_document import Document, read_document
from socp_ems.io.case_schema import FORMAT, CaseFile, ElementsTable, NetworkTable, SeriesTable
from socp_ems.io.case_series import SeriesFiles, add_profiles
from socp_ems.io.networks import read_network

DEFAULT_TARIFF = {
    "buy": {"00:00": 0.12, "08:00": 0.20, "16:00": 0.35, "21:00": 0.20},
    "sell": {"00:00": 0.02, "08:00": 0.05, "16:00": 0.10, "21:00": 0.05},
}
DEFAULT_RUN = {"start": "2016-07-28", "step_minutes": 60}


def load_case(source: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> Case:
    """A built-in case by name, a TOML case file, or a network file. `changes` sets dotted keys, as --set does."""
    return CaseBuilder(read_document(source).changed(changes or {})).case()


def default_keys(net: pp.pandapowerNet) -> dict[str, Any]:
    """What a case file would say to run a bare network on the built-in profiles."""
    keys: dict[str, Any] = {"run": DEFAULT_RUN}
    if len(net.load):
        keys["loads"] = {"all": {"shape": "residential"}}
    if len(solar := solar_sgens(net)):
        keys["sgens"] = {"solar": {"select": solar.tolist(), "shape": "pv"}}
    if net_tariff(net) is None:
        keys["tariff"] = DEFAULT_TARIFF
    return keys


class CaseBuilder:
    """Goes on after a problem where it can, so that one message lists them all."""

    def __init__(self, document: Document) -> None:
        self.document, self.problems, self._notes = document, list[str](), list[str]()
        self._keys = keys = dict(document.keys)
        self.files = SeriesFiles({}, document.path.parent, None)
        if not isinstance(version := keys.get("format", FORMAT), int) or version > FORMAT:
            raise InputError(
                f"{document.path}: format {version} is not one up to {FORMAT}. Upgrade socp-ems."
            )
        self.net = self._network()
        if document.bare_network and self.net is not None:
            defaults = default_keys(self.net)
            self._keys = keys = {
                name: {**defaults.get(name, {}), **keys.get(name, {})} for name in defaults
            } | {name: value for name, value in keys.items() if name not in defaults}
            self._notes.append(
                "Loads follow the built-in residential shape, with their p_mw as its yearly peak, and sgens "
                "called PV the built-in sun. Write a case file with `socp-ems init` to change that."
            )
        self.settings = self._validate(Settings, keys.get("run", {}), "run") or Settings()
        if "uncertainty" in keys:
            uncertainty = self._validate(Uncertainty, keys["uncertainty"], "uncertainty")
            self.settings = self.settings.model_copy(update={"uncertainty": uncertainty})
        tables = {
            name: self._validate(SeriesTable, table, f"series.{name}")
            for name, table in self._tables("series")
        }
        self._broken = {name for name, table in tables.items() if table is None}
        self.files = SeriesFiles(
            {k: v for k, v in tables.items() if v}, document.path.parent, self.settings.tz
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

    def _network(self) -> pp.pandapowerNet | None:
        if "network" not in self._keys:
            net = pp.create_empty_network(add_stdtypes=False)
            pp.create_ext_grid(net, pp.create_bus(net, 0.4))
            return net
        if (table := self._validate(NetworkTable, self._keys["network"], "network")) is None:
            return None
        with self._collecting():
            net = read_network(self.document.path.parent / table.file)
            for field, value in table.model_dump(exclude={"file"}, exclude_none=True).items():
                for name in RATED if field == "max_loading_percent" else ("bus",):
                    net[name][field] = value
            return net
        return None

    def _device(self, name: str, table: Any) -> Device | None:
        kind = table.get("type") if isinstance(table, dict) else None
        if not isinstance(kind, str) or kind not in DEVICE_TYPES:
            problem = "this key is required" if kind is None else f"there is no type '{kind}'"
            self.problems.append(f"devices.{name}.type: {problem}. {suggest(kind, DEVICE_TYPES)}")
            return None
        fields = {"name": name} | {key: value for key, value in table.items() if key != "type"}
        return self._validate(DEVICE_TYPES[kind], fields, f"devices.{name}")

    def case(self) -> Case:
        """Raises one error that lists every problem."""
        keys, profiles = self._keys, dict[Any, Any]()
        handled = ("network", "run", "uncertainty", "series", "loads", "sgens", "tariff", "devices")
        rest = self._validate(CaseFile, {key: value for key, value in keys.items() if key not in handled}, "")
        for kind in ("load", "sgen"):
            for name, table in self._tables(f"{kind}s"):
                group = self._validate(ElementsTable, table, f"{kind}s.{name}")
                if group and self.net is not None and not {group.table, group.q_table} & self._broken:
                    with self._collecting():
                        add_profiles(self.net, kind, name, group, self.files, profiles)
        tariff = self._validate(Tariff, keys["tariff"], "tariff") if "tariff" in keys else None
        devices = [self._device(name, table) for name, table in self._tables("devices")]
        if self.net is not None and (tariff is not None or "tariff" not in keys):
            with self._collecting():
                case = Case.from_pandapower(
                    self.net, profiles, tariff, filter(None, devices), known_ahead=rest and rest.known_ahead,
                    name=self.document.path.stem, notes=self._notes + self._gap_notes(), **self.settings.model_dump(),
                )  # fmt: skip
        if not self.problems:
            return case
        self.problems = list(dict.fromkeys(self.problems))
        path = str(self.document.path)
        if len(self.problems) == 1:
            raise InputError(
                self.problems[0] if self.problems[0].startswith(path) else f"{path}: {self.problems[0]}"
            )
        raise InputError(
            f"{path} has {len(self.problems)} problems:" + "".join(f"\n- {p}" for p in self.problems)
        )

    def _gap_notes(self) -> list[str]:
        return [
            f"series.{name}: {note}"
            for name, notes in self.files.notes.items()
            for note in notes
            if "filled" in note
        ]
