"""Digests that tell whether stored work belongs to the same case."""

import hashlib
import json
from dataclasses import is_dataclass
from typing import Any

import pandas as pd
from pydantic import BaseModel

from socp_ems.case.case import Case


def case_identity(case: Case) -> dict[str, Any]:
    """By part, so that a message can name the one that differs. Names of files play no role."""
    net = {
        name: table.to_csv() if isinstance(table, pd.DataFrame) else table
        for name, table in case.net.items()
        if name in ("f_hz", "sn_mva", "user_pf_options")
        or (isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("res_", "_")))
    }
    signals = case.signals
    values = hashlib.sha256(signals.values.tobytes()).hexdigest()
    return {
        "network": _digest(net),
        "series": _digest([values, signals.terms.to_csv(), signals.timeline.first_second]),
        "devices": _digest(case.devices),
        "tariff": _digest(case.tariff),
        **{f"run.{name}": value for name, value in case.settings.model_dump(mode="json").items()},
    }


def _digest(value: Any) -> str:
    return "sha256:" + hashlib.sha256(json.dumps(value, default=_plain, sort_keys=True).encode()).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel) or is_dataclass(value):
        return [type(value).__name__, vars(value)]
    if isinstance(value, pd.Series | pd.DataFrame):
        return int(pd.util.hash_pandas_object(value).sum())
    return sorted(value) if isinstance(value, set | frozenset) else str(value)
