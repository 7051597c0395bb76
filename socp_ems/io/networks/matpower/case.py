"""A MATPOWER case's tables to a pandapower net with the same power flow and the same bus numbers."""

from typing import Any

import numpy as np
import pandapower as pp
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import (
    BR_B,
    BR_R,
    BR_STATUS,
    BR_X,
    F_BUS,
    RATE_A,
    RATE_B,
    RATE_C,
    SHIFT,
    T_BUS,
    TAP,
)  # fmt: skip
from pandapower.pypower.idx_bus import BASE_KV, BUS_I, BUS_TYPE, PQ, PV, REF
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, MBASE, PMAX, PMIN, QMAX, QMIN

from socp_ems.errors import InputError, some
from socp_ems.io.networks.matlab.expressions import Unknown
from socp_ems.io.networks.matlab.script import refuse
from socp_ems.io.networks.matpower.costs import add_costs, usable_costs
from socp_ems.io.networks.matpower.format import FIELDS, format_notes
from socp_ems.io.networks.matpower.units import add_capability_curves, is_dispatchable_load

# pandapower's stand-in for "no limit", in kA or MVA.
_UNLIMITED = 99999.0
# Version 1 of the format has these columns, and results after them.
_MIN_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_INPUT_COLUMNS = {"bus": 13, "gen": 21, "branch": 13}
_RATINGS = [RATE_A, RATE_B, RATE_C]


def net_from_matpower(variables: dict[str, Any]) -> pp.pandapowerNet:
    fields = _case_fields(variables)
    for name in ("version", "baseMVA", *_MIN_COLUMNS):
        if isinstance(fields.get(name), Unknown):
            refuse(fields[name])
    bus, gen, branch = (_table(fields, name) for name in _MIN_COLUMNS)
    base_mva = fields.get("baseMVA")
    if not isinstance(base_mva, np.ndarray) or base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise InputError("mpc.baseMVA is missing or not a positive number. Set it.")
    notes = ["Buses keep the numbers that they have in the MATPOWER file.", *_choose_slack(bus, gen)]
    _check_buses(bus, gen, branch)

    costs = np.empty((0, 0))
    if any(name.split(".")[0] == "gencost" for name in fields):
        costs, cost_notes = usable_costs(fields.get("gencost"), len(gen))
        notes += cost_notes
    notes += format_notes(fields | {"bus": bus, "gen": gen, "branch": branch, "gencost": costs})
    for rating in (RATE_B, RATE_C):  # what may not flow for a short time may not flow for long
        branch[:, RATE_A] = np.where(branch[:, RATE_A] == 0, branch[:, rating], branch[:, RATE_A])
    if (unrated := bus[:, BASE_KV] <= 0).any():
        bus[unrated, BASE_KV] = 1.0
        notes.append(
            f"{unrated.sum()} buses have no baseKV and get 1 kV. Results in pu and MW are unaffected."
        )

    kv = dict(zip(bus[:, BUS_I], bus[:, BASE_KV], strict=True))
    same_level = np.array([kv[row[F_BUS]] == kv[row[T_BUS]] for row in branch], dtype=bool)
    is_line = same_level & np.isin(branch[:, TAP], (0, 1)) & (branch[:, SHIFT] == 0)
    gen[:, MBASE] = np.nan  # from_ppc would make it a rating
    # from_ppc gives control of a bus to its first generator, even a load or one that is out of service.
    is_load = is_dispatchable_load(gen)
    order = np.lexsort((is_load, gen[:, GEN_STATUS] <= 0))
    gen_buses = gen[~is_load & (gen[:, GEN_STATUS] > 0), GEN_BUS]
    only_loads = np.isin(bus[:, BUS_I], gen[is_load, GEN_BUS]) & ~np.isin(bus[:, BUS_I], gen_buses)
    bus[only_loads & (bus[:, BUS_TYPE] == PV), BUS_TYPE] = PQ
    net = from_ppc({"baseMVA": base_mva.item(), "bus": bus, "gen": gen[order], "branch": branch[is_line]})
    made = net["_from_ppc_lookups"]["gen"].set_axis(order).sort_index()
    units = {row: (table, int(made.element[row])) for row, table in made.element_type.items() if table}
    notes += add_capability_curves(net, gen, units)
    add_costs(net, costs, len(gen), units)

    names = fields.get("bus_name")
    named = isinstance(names, list) and len(names) == len(bus) and all(isinstance(n, str) for n in names)
    if "bus_name" in fields and not named:
        notes.append("mpc.bus_name is left out: it is not a plain list with one text for each bus.")
    net.bus["name"] = [str(name) for name in (names if named else net.bus.index)]  # type: ignore[union-attr]
    net.line["name"] = [f"branch {row + 1}" for row in np.flatnonzero(is_line)]
    for row in np.flatnonzero(~is_line):
        _add_transformer(net, branch[row], f"branch {row + 1}")
    del net["_from_ppc_lookups"]
    net["reader_notes"] = notes
    return net


def _case_fields(variables: dict[str, Any]) -> dict[str, Any]:
    if isinstance(variables.get("mpc"), Unknown):
        refuse(variables["mpc"])
    structs = [name.removesuffix("bus") for name in variables if name.endswith(".bus")]
    if len(structs) > 1 and "mpc." not in structs:
        raise InputError(
            f"holds several cases ({some(name[:-1] for name in structs)}). Name one of them mpc."
        )
    if not structs and any(name.startswith("mpc.") for name in variables):
        structs = ["mpc."]
    if not structs:  # version 1 of the format has plain variables
        return {name: value for name, value in variables.items() if name in FIELDS} | {"version": "1"}
    prefix = "mpc." if "mpc." in structs else structs[0]
    return {name.removeprefix(prefix): value for name, value in variables.items() if name.startswith(prefix)}


def _table(fields: dict[str, Any], name: str) -> np.ndarray:
    table, width = fields.get(name), _MIN_COLUMNS[name]
    if not isinstance(table, np.ndarray) or table.ndim != 2 or table.shape[1] < width:
        raise InputError(
            f"mpc.{name} is missing or has fewer than {width} columns. Use MATPOWER's case format."
        )
    is_version_1 = str(np.ravel(fields.get("version", "2"))[:1].tolist()) in ("['1']", "[1.0]")
    table = table[:, : width if is_version_1 else _INPUT_COLUMNS[name]]
    table = np.pad(table, ((0, 0), (0, _INPUT_COLUMNS[name] - table.shape[1])))
    bad = ~np.isfinite(table)
    limits = {"gen": [QMAX, QMIN, PMAX, PMIN], "branch": _RATINGS}.get(name, [])
    bad[:, limits] = np.isnan(table[:, limits])
    bad[:, width:] = False
    table[:, width:] = np.nan_to_num(table[:, width:])  # an empty optional cell states nothing
    if bad.any():
        row, column = np.argwhere(bad)[0] + 1
        raise InputError(f"mpc.{name}, row {row}, column {column}: not a finite number. Correct it.")
    if name == "branch":
        table[:, _RATINGS] = np.nan_to_num(table[:, _RATINGS], posinf=0, neginf=0)
    return table


def _choose_slack(bus: np.ndarray, gen: np.ndarray) -> list[str]:
    """Without a bus of type 3, MATPOWER takes the first of type 2 that has a generator in service."""
    supplied = np.isin(bus[:, BUS_I], gen[(gen[:, GEN_STATUS] > 0) & ~is_dispatchable_load(gen), GEN_BUS])
    candidates = np.flatnonzero(supplied & (bus[:, BUS_TYPE] == PV))
    if (bus[:, BUS_TYPE] == REF).any() or not len(candidates):
        return []
    bus[candidates[0], BUS_TYPE] = REF
    return [f"No bus has type 3. As in MATPOWER, bus {bus[candidates[0], BUS_I]:.0f} is taken as the slack."]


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
