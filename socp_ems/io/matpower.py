"""A MATPOWER case's tables to a pandapower net with the same power flow and the same bus numbers."""

from typing import Any

import numpy as np
import pandapower as pp
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BUS_I, BUS_TYPE, REF
from pandapower.pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, PMAX, PMIN, QMAX, QMIN

from socp_ems.errors import InputError, some

# pandapower's stand-in for "no limit", in kA or MVA.
_UNLIMITED = 99999.0
_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_USED_FIELDS = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "bus_name", "dcline"}


def net_from_matpower(variables: dict[str, Any]) -> pp.pandapowerNet:
    fields = _case_fields(variables)
    bus, gen, branch = (_table(fields, name) for name in _LEAST_COLUMNS)
    base_mva = fields.get("baseMVA")
    if not isinstance(base_mva, np.ndarray) or base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise InputError("mpc.baseMVA is missing or not a positive number. Set it.")
    if np.size(fields.get("dcline", [])):
        raise InputError("mpc.dcline: DC lines cannot be modelled. Replace each with a load and a generator.")
    _check_buses(bus, gen, branch)

    notes = ["Buses keep the numbers that they have in the MATPOWER file."]
    if unused := sorted(fields.keys() - _USED_FIELDS):
        notes.append(f"Not used from the MATPOWER file: {some(unused)}.")
    if (unrated := bus[:, BASE_KV] <= 0).any():
        bus[unrated, BASE_KV] = 1.0
        notes.append(
            f"{unrated.sum()} buses have no baseKV and get 1 kV. Results in pu and MW are unaffected."
        )

    kv = dict(zip(bus[:, BUS_I], bus[:, BASE_KV], strict=True))
    same_level = np.array([kv[row[F_BUS]] == kv[row[T_BUS]] for row in branch], dtype=bool)
    is_line = same_level & np.isin(branch[:, TAP], (0, 1)) & (branch[:, SHIFT] == 0)
    # from_ppc gives control of a bus to its first generator, even one that is out of service.
    order = np.argsort(gen[:, GEN_STATUS] <= 0, kind="stable")
    case = {"baseMVA": base_mva.item(), "bus": bus, "gen": gen[order], "branch": branch[is_line]}
    if np.size(costs := fields.get("gencost", [])):
        if len(costs) not in (len(gen), 2 * len(gen)):
            raise InputError(f"mpc.gencost has {len(costs)} rows for {len(gen)} generators. Give each a row.")
        if costs.shape[1] <= COST:
            raise InputError("mpc.gencost has no coefficients. Add them, or delete the table.")
        if ((costs[:, MODEL] == POLYNOMIAL) & (costs[:, NCOST] > 3)).any():
            notes.append("Terms of mpc.gencost above the second order were left out.")
        case["gencost"] = np.vstack([block[order] for block in np.split(costs, len(costs) // len(gen))])
    net = from_ppc(case)

    names = fields.get("bus_name")
    named = isinstance(names, list) and len(names) == len(bus)
    net.bus["name"] = [str(name) for name in (names if named else net.bus.index)]  # type: ignore[union-attr]
    net.line["name"] = [f"branch {row + 1}" for row in np.flatnonzero(is_line)]
    for row in np.flatnonzero(~is_line):
        _add_transformer(net, branch[row], f"branch {row + 1}")
    del net["_from_ppc_lookups"]
    net["reader_notes"] = notes
    return net


def _case_fields(variables: dict[str, Any]) -> dict[str, Any]:
    structs = [name.removesuffix("bus") for name in variables if name.endswith(".bus")]
    if len(structs) > 1 and "mpc." not in structs:
        raise InputError(
            f"holds several cases ({some(name[:-1] for name in structs)}). Name one of them mpc."
        )
    if not structs:  # version 1 of the format has plain variables
        return {name: value for name, value in variables.items() if name in _USED_FIELDS}
    prefix = "mpc." if "mpc." in structs else structs[0]
    return {name.removeprefix(prefix): value for name, value in variables.items() if name.startswith(prefix)}


def _table(fields: dict[str, Any], name: str) -> np.ndarray:
    table, width = fields.get(name), _LEAST_COLUMNS[name]
    if not isinstance(table, np.ndarray) or table.ndim != 2 or table.shape[1] < width:
        raise InputError(
            f"mpc.{name} is missing or has fewer than {width} columns. Use MATPOWER's case format."
        )
    table = table[:, :width].copy()
    bad = ~np.isfinite(table)
    limits = {"gen": [QMAX, QMIN, PMAX, PMIN], "branch": [RATE_A]}.get(name, [])
    bad[:, limits] = np.isnan(table[:, limits])
    if bad.any():
        row, column = np.argwhere(bad)[0] + 1
        raise InputError(f"mpc.{name}, row {row}, column {column}: not a finite number. Correct it.")
    if name == "branch":
        table[np.isinf(table[:, RATE_A]), RATE_A] = 0
    return table


def _check_buses(bus: np.ndarray, gen: np.ndarray, branch: np.ndarray) -> None:
    numbers = bus[:, BUS_I]
    if len(np.unique(numbers)) < len(numbers) or not np.all(
        (numbers % 1 == 0) & (numbers >= 0) & (numbers < 1e7)
    ):
        raise InputError("mpc.bus: give each bus its own whole number, below 10,000,000, in column 1.")
    if not np.isin(bus[:, BUS_TYPE], (1, 2, 3, 4)).all():
        raise InputError("mpc.bus: the bus type in column 2 must be 1, 2, 3 or 4.")
    for name, ends in (("gen", gen[:, [GEN_BUS]]), ("branch", branch[:, [F_BUS, T_BUS]])):
        for row, column in np.argwhere(~np.isin(ends, numbers)):
            raise InputError(
                f"mpc.{name}, row {row + 1}: bus {ends[row, column]:g} is not in mpc.bus. Add it."
            )
    if not np.isin(gen[gen[:, GEN_STATUS] > 0, GEN_BUS], numbers[bus[:, BUS_TYPE] == REF]).any():
        raise InputError(
            "no bus of type 3 has a generator in service. Add one where the feeder meets the grid."
        )


def _add_transformer(net: pp.pandapowerNet, branch: np.ndarray, name: str) -> None:
    """from_ppc puts every tap on the high side, closes open branches and makes charging inductive."""
    start, end = int(branch[F_BUS]), int(branch[T_BUS])
    ratio, in_service = branch[TAP] or 1.0, bool(branch[BR_STATUS])
    rated_kv = {start: net.bus.vn_kv[start] * ratio, end: net.bus.vn_kv[end]}
    high, low = (start, end) if net.bus.vn_kv[start] >= net.bus.vn_kv[end] else (end, start)
    sn_mva = branch[RATE_A] or _UNLIMITED
    to_percent = 100 * sn_mva / net.sn_mva
    pp.create_transformer_from_parameters(
        net,
        hv_bus=high,
        lv_bus=low,
        sn_mva=sn_mva,
        vn_hv_kv=rated_kv[high],
        vn_lv_kv=rated_kv[low],
        vkr_percent=branch[BR_R] * to_percent,
        vk_percent=np.copysign(np.hypot(branch[BR_R], branch[BR_X]), branch[BR_X]) * to_percent,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=branch[SHIFT] if high == start else -branch[SHIFT],
        max_loading_percent=100.0,
        in_service=in_service,
        name=name,
    )
    if branch[BR_B]:
        for side, share in ((start, 0.5 / ratio**2), (end, 0.5)):
            q_mvar = -share * branch[BR_B] * net.sn_mva
            pp.create_shunt(net, side, q_mvar=q_mvar, in_service=in_service, name=f"{name} charging")
