"""The decision on each field and column of MATPOWER's case format.

A note follows the words "mpc.gen, row 2, 3" or the like, and `{column}` stands for the column's name.
"""

from typing import Any

import numpy as np
from pandapower.pypower.idx_brch import ANGMAX, ANGMIN, BR_STATUS, RATE_A
from pandapower.pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL
from pandapower.pypower.idx_gen import GEN_STATUS

from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.decisions import (
    Decisions,
    Treatment,
    honoured,
    listed,
    no_bearing,
    refused,
)

_RESULT = "a result of a past run"

# Any other field is listed: user constraints and costs, interface limits, reserves, soft limits and so on.
FIELDS: Decisions = (
    honoured("version baseMVA bus gen branch gencost bus_name")
    | refused("dcline", "DC lines cannot be modelled. Replace each with a load and a generator.")
    | refused(
        "bus3p line3p xfmr3p load3p shunt3p gen3p buslink",
        "three-phase elements cannot be read. Replace them with balanced ones.",
    )
    | no_bearing("gentype genfuel", "a label")
    | no_bearing("areas", "MATPOWER does not use it either")
    | no_bearing("dclinecost", "DC lines are refused")
    | no_bearing("success et iterations f order", _RESULT)
)


def _limits_angle(values: np.ndarray, branch: np.ndarray) -> np.ndarray:
    return branch[:, [ANGMIN, ANGMAX]].any(axis=1) & (np.abs(values) < 360)


def _has_higher_terms(counts: np.ndarray, costs: np.ndarray) -> np.ndarray:
    higher = np.arange(costs.shape[1] - COST) < counts[:, None] - 3
    return (costs[:, MODEL] == POLYNOMIAL) & (higher & (costs[:, COST:] != 0)).any(axis=1)


# In the order of the columns.
COLUMNS: dict[str, Decisions] = {
    "bus": honoured("BUS_I BUS_TYPE PD QD GS BS")
    | no_bearing("BUS_AREA", "a label")
    | no_bearing("VM", "where a power flow starts")
    | honoured("VA BASE_KV")
    | no_bearing("ZONE", "a label")
    | honoured("VMAX VMIN")
    | no_bearing("LAM_P LAM_Q MU_VMAX MU_VMIN", _RESULT),
    "gen": honoured("GEN_BUS PG QG QMAX QMIN VG")
    | no_bearing("MBASE", "a per-unit base of the machine, and no rating")
    | honoured("GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX")
    | listed("RAMP_AGC RAMP_10 RAMP_30 RAMP_Q", "has a {column}, but ramps between steps are not limited.")
    | no_bearing("APF", "shares a change among several slacks, and a supply area has one")
    | no_bearing("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", _RESULT),
    "branch": honoured("F_BUS T_BUS BR_R BR_X BR_B")
    | listed("RATE_A", "has a RATE_A in MVA, which is kept as a limit on the current at rated voltage.")
    | listed(
        "RATE_B RATE_C",
        "has a {column} but no RATE_A, so its first short-term rating holds at all times.",
        lambda values, branch: (values != 0) & (branch[:, RATE_A] == 0),
    )
    | honoured("TAP SHIFT BR_STATUS")
    | listed("ANGMIN ANGMAX", "has an {column}, but angle differences are not limited.", _limits_angle)
    | no_bearing("PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX", _RESULT),
    "gencost": honoured("MODEL")
    | listed("STARTUP SHUTDOWN", "has a {column} cost that is left out: units are not switched.")
    | listed("NCOST", "has terms above the second order, which are left out.", _has_higher_terms)
    | honoured("COST"),
}
_STATUS = {"gen": GEN_STATUS, "branch": BR_STATUS}


def format_notes(fields: dict[str, Any]) -> list[str]:
    """What the case states that has no effect, or not its full one. Raises for what is refused."""
    for name, decision in FIELDS.items():
        if decision.treatment is Treatment.REFUSED and np.size(fields.get(name, [])):
            raise InputError(f"mpc.{name}: {decision.text}")
    notes = []
    if unused := sorted(name for name in fields if name.split(".")[0] not in FIELDS):
        notes.append(f"Not used from the MATPOWER file: {some(unused)}.")
    for name, decisions in COLUMNS.items():
        table = fields.get(name)
        if not isinstance(table, np.ndarray) or table.ndim != 2 or table.shape[1] <= NCOST:
            continue
        active = table[:, _STATUS[name]] > 0 if name in _STATUS else True
        for values, (column, decision) in zip(table.T, decisions.items(), strict=False):
            if decision.treatment is Treatment.LISTED:
                is_set = decision.is_set(values, table) if decision.is_set else values != 0
                if len(rows := np.flatnonzero(is_set & active) + 1):
                    notes.append(f"mpc.{name}, row {some(rows)} {decision.text.format(column=column)}")
    return notes
