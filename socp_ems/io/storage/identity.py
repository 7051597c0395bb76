"""Digests that tell whether stored work belongs to the same case."""

import hashlib
import json
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from socp_ems.case.case import Case
from socp_ems.devices import Appliance, Device
from socp_ems.devices.curves import Curves
from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.pandapower_files.stored import net_identity
from socp_ems.io.networks.pandapower_net.controllers import LOCAL_CONTROL

# Fields that the first release did not have count only where they are set, so that its digests still hold.
LATER_FIELDS = {
    "Appliance": {"supply_phases"},
    "Settings": {"step_means", "security"},
    "Tariff": {"unserved_per_kwh"},
    "Generator": {"q_kvar", "capability_curve", "grid_forming", "vm_pu", *Curves.model_fields}
    | {"can_stop", "start_cost", "min_run_minutes", "min_stop_minutes", "initially_on"},
    "SheddableLoad": {"loads"},
    "Battery": {
        "q_kvar",
        "min_kvar",
        "max_kvar",
        "solar",
        "balanced",
        "grid_forming",
        "vm_pu",
        *Curves.model_fields,
    },
    "Solar": {"balanced", "q_kvar", "min_kvar", "max_kvar", *Curves.model_fields},
}
# These change no step of a run.
NO_EFFECT = {"Settings": {"baseline"}, "Tariff": {"currency"}}


def case_identity(case: Case, values: np.ndarray | None = None) -> dict[str, Any]:
    """By part, so that a message can name the one that differs. Names of files play no role.

    `values` stand in for those of its series.
    """
    signals = case.signals
    series = hashlib.sha256((signals.values if values is None else values).tobytes()).hexdigest()
    settings = case.settings.model_dump(mode="json", include=set(_fields(case.settings)))
    return {
        "network": _digest(_net_identity(case)),
        "series": _digest([series, signals.terms.to_csv(), signals.timeline.first_second]),
        "devices": _digest(case.devices),
        "tariff": _digest(case.tariff),
        **{f"run.{name}": value for name, value in settings.items()},
    }


def lacks_only_controllers(stored: dict[str, Any], case: Case) -> bool:
    """Whether a stored identity has the network of the case, but not its controllers."""
    tables = _net_identity(case)
    return tables.pop(LOCAL_CONTROL, None) is not None and stored.get("network") == _digest(tables)


def _net_identity(case: Case) -> dict[str, Any]:
    return case.net.identity() if isinstance(case.net, Circuit) else net_identity(case.net)


def _digest(value: Any) -> str:
    return "sha256:" + hashlib.sha256(json.dumps(value, default=_plain, sort_keys=True).encode()).hexdigest()


def _fields(model: BaseModel) -> dict[str, Any]:
    known, later = type(model).model_fields, LATER_FIELDS.get(type(model).__name__, set())
    if isinstance(model, Device):  # the phases of an appliance are those of its cycle
        later = later | ({"delta"} if isinstance(model, Appliance) else {"delta", "phases"})
    fields = {k: v for k, v in vars(model).items() if k not in later or v != known[k].default}
    return {k: v for k, v in fields.items() if k not in NO_EFFECT.get(type(model).__name__, ())}


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return [type(value).__name__, _fields(value)]
    if is_dataclass(value):
        return [type(value).__name__, vars(value)]
    if isinstance(value, pd.Series | pd.DataFrame):
        return int(pd.util.hash_pandas_object(value).sum())
    return sorted(value) if isinstance(value, set | frozenset) else str(value)
