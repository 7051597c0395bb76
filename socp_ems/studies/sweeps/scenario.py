"""One run of a sweep. It carries all that it needs, so a worker needs no access to the user's disk."""

import hashlib
import json
import os
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from socp_ems.errors import EmsError, InputError, suggest
from socp_ems.io.cases.document import Document
from socp_ems.io.cases.named_files import named_files
from socp_ems.studies.sweeps.own_devices import fingerprint, named_own_types, own_types_of

if TYPE_CHECKING:
    from socp_ems.case.case import Case
    from socp_ems.io.networks.opendss.circuit import Circuit

OPTIONS = ("policy", "network", "forecast", "dr", "seed")  # the settings that are no keys of a case
ALIASES = {"start": "run.start", "days": "run.days"}
MAX_FILE_BYTES = 100_000_000
_ONE_AT_A_TIME = threading.Lock()  # cvxpy numbers its variables with a global counter


@dataclass(frozen=True)
class Outcome:
    summary: dict[str, Any] = field(default_factory=dict)
    error: str = ""
    bad_input: bool = False


@dataclass(frozen=True)
class PackedCase:
    """A case file whose paths lead into `files`."""

    document: Document
    files: dict[str, bytes]
    own_types: tuple[Any, ...] = ()  # device classes that a worker would not know
    circuit: "Circuit | None" = None  # an OpenDSS network spans many files, so it travels as read

    def build(self) -> "Case":
        from socp_ems.devices import register_device
        from socp_ems.io.cases.builder import CaseBuilder

        for cls in self.own_types:
            register_device(cls)
        with tempfile.TemporaryDirectory() as folder:
            for name, data in self.files.items():
                (path := Path(folder, name)).parent.mkdir(exist_ok=True)
                path.write_bytes(data)
            try:
                return CaseBuilder(
                    replace(self.document, path=folder / self.document.path), self.circuit
                ).case()
            except InputError as error:
                message = str(error).replace(folder + os.sep, "")
                for name in self.files:
                    message = message.replace(str(Path(name)), Path(name).name)
                raise InputError(message) from None


@dataclass(frozen=True)
class ChangedCase:
    """A case made in Python, with the keys that a case file would have."""

    case: "Case"
    changes: dict[str, Any]
    without: list[str]

    def build(self) -> "Case":
        from socp_ems.tariffs.meter import without_devices

        case = self.case
        own = {device.name: device for device in case.devices if device.name not in case.origins}
        keys: dict[str, Any] = {"run": {}, "tariff": {}, "devices": {name: {} for name in own}}
        changed = Document(Path(case.name), keys).changed(self.changes).without(self.without).keys
        if unknown := changed.keys() - keys.keys():
            raise InputError(
                f"A Case has no table '{(name := unknown.pop())}' to change. {suggest(name, keys)}"
            )

        def updated(model: Any, fields: Any) -> Any:
            if not isinstance(fields, dict):
                return fields
            if getattr(model, "tariff", None) and "tariff" in fields:  # a meter's
                fields = fields | {"tariff": updated(model.tariff, fields["tariff"])}
            return type(model)(**{key: getattr(model, key) for key in model.model_fields_set} | fields)

        devices = [updated(own[name], fields) for name, fields in changed["devices"].items()]
        devices = without_devices(devices, own.keys() - changed["devices"].keys())
        return case.replace(devices=devices, tariff=updated(case.tariff, changed["tariff"]), **changed["run"])


@dataclass(frozen=True)
class Scenario:
    case: PackedCase | ChangedCase
    options: dict[str, Any]
    digest: str  # of all that decides its result


def run_scenario(scenario: Scenario) -> Outcome:
    from threadpoolctl import threadpool_limits

    from socp_ems.simulation.run import configured, simulate
    from socp_ems.studies.sweeps.draws import draw_series

    options = dict(scenario.options)
    try:
        with _ONE_AT_A_TIME, threadpool_limits(1):
            case = configured(scenario.case.build(), None, None, options.pop("dr", True), {})
            if "seed" in options:
                draw_series(case, options.pop("seed"))
            return Outcome(simulate(case, **options).summary)
    except EmsError as error:
        return Outcome(error=str(error), bad_input=isinstance(error, InputError))
    except Exception as error:  # whatever it was, the other scenarios go on
        return Outcome(error=f"{type(error).__name__}: {error}")


def make_scenarios(source: "Document | Case", all_settings: list[dict[str, Any]]) -> Iterator[Scenario]:
    read, read_circuit = cache(_read), cache(_read_circuit)
    if not isinstance(source, Document):
        from socp_ems.io.storage.identity import case_identity

        identity, code = case_identity(source), list(map(fingerprint, own_types_of(source.devices)))
    for settings in all_settings:
        options = {key: value for key, value in settings.items() if key in OPTIONS}
        stored = {"network": "socp"} | options  # stored sweeps have the default under this name
        changes = {ALIASES.get(k, k): v for k, v in settings.items() if k not in (*OPTIONS, "without")}
        without = settings.get("without") or []
        without = [str(name) for name in (without if isinstance(without, list) else [without])]
        case: PackedCase | ChangedCase
        if isinstance(source, Document):
            document, files = source.changed(changes), {}
            document = document.without(without) if without else document
            circuit = None
            for table, key in named_files(document.keys):
                path = source.path.parent / table[key]
                if table is document.keys.get("network") and path.suffix.lower() == ".dss":
                    circuit = read_circuit(path)
                    table[key] = f"{circuit.script.digest()[:20]}/{path.name}"
                elif found := read(path):
                    table[key], files[found[0]] = found
            own = named_own_types(document.keys)
            case = PackedCase(replace(document, path=Path(source.path.name)), files, own, circuit)
            yield Scenario(case, options, _digest([_deciding(document.keys), stored, *map(fingerprint, own)]))
        else:
            case = ChangedCase(source, changes, without)
            yield Scenario(case, options, _digest([identity, changes, without, stored, *code]))


def _deciding(keys: dict[str, Any]) -> dict[str, Any]:
    """The name of the currency changes no figure."""
    if not isinstance(tariff := keys.get("tariff"), dict):
        return keys
    return keys | {"tariff": {key: value for key, value in tariff.items() if key != "currency"}}


def _read_circuit(path: Path) -> "Circuit":
    from socp_ems.io.networks.opendss.circuit import Circuit

    return Circuit.read(path)


def _read(path: Path) -> tuple[str, bytes] | None:
    """A name that depends on the contents, and those. A missing file is reported by its scenarios."""
    try:
        if not path.is_file():
            return None
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path}: is above {MAX_FILE_BYTES:,} bytes. Keep only what the case needs.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
    return f"{hashlib.sha256(data).hexdigest()[:20]}/{path.name}", data


def _digest(value: Any) -> str:
    def plain(item: Any) -> Any:
        import joblib  # its hash sees the whole of a series or a regressor, where `repr` would not

        return item.isoformat() if hasattr(item, "isoformat") else joblib.hash(item)

    return hashlib.sha256(json.dumps(value, default=plain, sort_keys=True).encode()).hexdigest()[:24]
