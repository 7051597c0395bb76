"""pandapower's power flows for every minute of a case.

Each distinct minute is one island of a larger net, so that a single call solves them all.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from tests.judge.equipment import curve_of, reactive_limits, stated_range
from tests.nets import empty_net

COUPLER_OHM = 1e-6  # stands in for none, since pandapower gives no current in a switch without impedance
SETTLED_PU = 1e-5  # between two rounds on voltage-dependent loads; the error left is a tenth of it
SETTLED_MVAR = 1e-7
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


@dataclass
class Flow:
    """The first axis runs over minutes. A bus without supply has NaN."""

    vm_pu: dict[int, np.ndarray]  # by bus: minute x phase, and x pair of phases where a load lies in delta
    current_ka: dict[tuple[str, int], np.ndarray]  # by branch or switch: minute x end, the worst conductor
    meter_kva: dict[int, np.ndarray]  # by ext_grid; positive is import


def has_phase_data(net):
    return "r0_ohm_per_km" in net.line and net.line.r0_ohm_per_km.notna().all()


def power_flow(inputs, units, powers, phases=False):
    """With the P + jQ that each unit feeds. With `phases`, by `runpp_3ph`."""
    buses, kinds, shares, drawn_kva = _draws(inputs, units, powers)
    gens = _gens(inputs)
    minutes = np.hstack([drawn_kva.reshape(len(drawn_kva), -1), gens.reshape(len(gens), -1)])
    _, distinct, island_of = np.unique(minutes, axis=0, return_index=True, return_inverse=True)
    islands = _Islands(inputs.net, len(distinct))
    islands.net.gen[["p_mw", "min_q_mvar", "max_q_mvar"]] = gens[distinct].reshape(-1, 3) / 1000
    at, nominal_mva = islands.buses(buses), drawn_kva[distinct] / 1000

    # pandapower would apply a load's voltage dependence to all at its bus, so it is iterated here.
    vm, (current, impedance) = np.ones((len(distinct), len(buses), 1)), shares.transpose(1, 2, 0)[..., None]
    for _ in range(30):
        p, q = (1 + current[part] * (vm - 1) + impedance[part] * (vm**2 - 1) for part in (0, 1))
        drawn_mva = (nominal_mva.real * p + 1j * nominal_mva.imag * q).reshape(-1, 3)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            solve = _three_phase if phases else _balanced
            voltages = solve(islands.net, at, np.tile(kinds, len(distinct)), drawn_mva)
        before, vm = vm, voltages.loc[at].fillna(1.0).to_numpy().reshape(len(distinct), len(buses), -1)
        if not shares.any() or np.abs(vm - before).max() < SETTLED_PU:
            return islands.flow(voltages, island_of.ravel(), phases)
    raise pp.LoadflowNotConverged("The voltage-dependent loads do not settle.")


def _draws(inputs, units, powers):
    """The bus, connection and voltage dependence of each draw, and minute x draw x phase in kVA."""
    draws = [
        (unit.bus, "wye", unit.shares, np.outer(-power, [1 / 3] * 3))
        for unit, power in zip(units, powers, strict=True)
    ]
    for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        for _, cells in inputs.rows(table):
            mva = [cells[f"p_{phase}_mw"] + 1j * cells[f"q_{phase}_mvar"] for phase in "abc"]
            kva = np.outer(inputs.sample(1000 * sign * cells["scaling"]), mva)
            draws.append((cells["bus"], cells["type"], np.zeros((2, 2)), kva))
    buses, kinds, shares, kva = map(np.array, zip(*draws, strict=True))
    return buses, kinds, shares, kva.transpose(1, 0, 2)


def _gens(inputs):
    """Minute x gen x (kW, least kvar, most kvar). As in pandapower, a curve is read before `scaling`."""
    gens = np.zeros((len(inputs.minutes), len(inputs.net.gen), 3))
    for number, (index, cells) in enumerate(inputs.rows("gen")):
        unscaled_kw, curve = inputs.unscaled_kw("gen", index, "p_mw"), curve_of(inputs.net, cells)
        p_kw, stated = cells.get("scaling", 1.0) * unscaled_kw, stated_range(cells, "q_mvar")
        if curve is not None:
            stated = reactive_limits(unscaled_kw, curve=curve)
        limits = reactive_limits(p_kw, stated, 1000 * cells.get("sn_mva", np.inf))
        gens[:, number] = np.column_stack([p_kw, *np.clip(limits, -1e9, 1e9)])
    return gens


def _balanced(net, buses, _, drawn_mva):
    total = drawn_mva.sum(axis=1)
    net.load = pd.DataFrame({"bus": buses, "p_mw": total.real, "q_mvar": total.imag})
    net.load = net.load.assign(scaling=1.0, in_service=True)
    if not len(net.gen):
        _runpp(net)
    elif not _limits_are_enforced(net):
        _search_reactive_power(net)
    return net.res_bus[["vm_pu"]]


def _runpp(net, **options):
    pp.runpp(net, voltage_depend_loads=False, numba=False, max_iteration=30, **options)
    return net.res_bus.vm_pu[net.gen.bus].to_numpy()


def _limits_are_enforced(net):
    """pandapower first solves without them. Where that has no solution, it may put a gen at the wrong limit.

    From a bad start it may also end at the low-voltage solution.
    """
    try:
        error_pu = _runpp(net, enforce_q_lims=True) - net.gen.vm_pu
    except pp.LoadflowNotConverged:
        return False
    q_mvar, gens = net.res_gen.q_mvar, net.gen
    is_right = (error_pu > 0) & np.isclose(q_mvar, gens.min_q_mvar)
    is_right |= (error_pu < 0) & np.isclose(q_mvar, gens.max_q_mvar)
    return (is_right | (error_pu.abs() < 1e-8)).all() and net.res_bus.vm_pu.min() > 0.7


def _search_reactive_power(net):
    """Each gen feeds a given Q instead. An island has at most one, whose voltage rises almost linearly with Q."""
    gens, loads = net.gen, net.load
    net.gen = gens.assign(in_service=False)

    def error_pu(q_mvar):
        fed = gens[["bus", "scaling", "in_service"]].assign(p_mw=-gens.p_mw, q_mvar=-q_mvar)
        net.load = pd.concat([loads, fed], ignore_index=True)
        return _runpp(net) - gens.vm_pu

    least, most = gens.min_q_mvar, gens.max_q_mvar
    mvar_per_pu = ((most - least) / (error_pu(most) - error_pu(least))).fillna(0.0)
    q_mvar = (least + most) / 2
    for _ in range(30):
        before, q_mvar = q_mvar, (q_mvar - mvar_per_pu * error_pu(q_mvar)).clip(least, most)
        if (q_mvar - before).abs().max() < SETTLED_MVAR:
            net.gen = gens
            return
    raise pp.LoadflowNotConverged("The reactive power of the gens does not settle.")


def _three_phase(net, buses, kinds, drawn_mva):
    cells = {"bus": buses, "type": kinds.astype(object), "scaling": 1.0, "in_service": True}
    for phase, power in zip("abc", drawn_mva.T, strict=True):
        cells |= {f"p_{phase}_mw": power.real, f"q_{phase}_mvar": power.imag}
    net.asymmetric_load = pd.DataFrame(cells)
    pp.runpp_3ph(net, numba=False, max_iteration=100)
    return net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]]


class _Islands:
    """Copies of a net's passive parts and voltage sources. An index of copy n is the original's + n x STRIDE."""

    STRIDE = 100
    FIRST_COUPLER = 50  # a closed switch between two buses becomes the line of this index plus its own

    def __init__(self, original, count):
        self.original, self.offsets, self.net = original, self.STRIDE * np.arange(count), empty_net()
        switches = original.switch[original.switch.et != "b"]
        self.couplers = original.switch[(original.switch.et == "b") & original.switch.closed]
        lines = original.line.fillna({"df": 1.0, "parallel": 1, "max_i_ka": 1.0})
        tables = {
            "bus": original.bus,
            "ext_grid": original.ext_grid,
            "gen": original.gen[["bus", "vm_pu", "slack", "slack_weight", "in_service", "sn_mva"]],
            "line": pd.concat([lines, self._as_lines(self.couplers)]) if len(self.couplers) else lines,
            "trafo": original.trafo.fillna({"df": 1.0}),
            "trafo3w": original.trafo3w,
            "switch": switches,
        }
        for name, table in tables.items():
            copies = table.iloc[np.tile(np.arange(len(table)), count)].copy()
            shift = np.repeat(self.offsets, len(table))
            copies.index = copies.index.astype(int) + shift
            for column in copies.columns.intersection([*BUS_COLUMNS, "element"]):
                copies[column] = copies[column].astype(int) + shift
            self.net[name] = copies
        self.net.gen["scaling"] = 1.0

    def _as_lines(self, couplers):
        x_ohm = np.maximum(couplers.z_ohm, COUPLER_OHM) / np.sqrt(5)  # pandapower's switches have R = 2 X
        cells = {"from_bus": couplers.bus, "to_bus": couplers.element, "in_service": True, "parallel": 1}
        cells |= dict.fromkeys(("length_km", "df", "max_i_ka"), 1.0)
        for sequence in ("", "0"):
            cells |= {f"r{sequence}_ohm_per_km": 2 * x_ohm, f"x{sequence}_ohm_per_km": x_ohm}
            cells |= {f"c{sequence}_nf_per_km": 0.0, f"g{sequence}_us_per_km": 0.0}
        return pd.DataFrame(cells).set_axis(self.FIRST_COUPLER + couplers.index)

    def buses(self, buses):
        return np.add.outer(self.offsets, buses).ravel()

    def flow(self, voltages, island_of, phases):
        net, original, offsets = self.net, self.original, self.offsets[island_of]

        def by_minute(table, indices):
            values = table.to_numpy()
            return {index: values[table.index.get_indexer(offsets + index)] for index in indices}

        def at_ends(table, ends, indices):
            if not len(indices):
                return {}
            ka = (
                _worst_conductors(net, table, ends)
                if phases
                else net[f"res_{table}"][[f"i_{end}_ka" for end in ends]]
            )
            return {(table, index): values for index, values in by_minute(ka.fillna(0.0), indices).items()}

        currents = at_ends(
            "line", ("from", "to"), [*original.line.index, *(self.FIRST_COUPLER + self.couplers.index)]
        )
        for table, windings in WINDINGS.items():
            currents |= at_ends(table, windings, original[table].index)
        for switch in original.switch[original.switch.closed].itertuples():
            if switch.et == "b":
                ka = currents.pop(("line", self.FIRST_COUPLER + switch.Index))
            elif switch.et == "l":
                ka = currents["line", switch.element]
            else:
                table = "trafo" if switch.et == "t" else "trafo3w"
                buses = [original[table].at[switch.element, f"{side}_bus"] for side in WINDINGS[table]]
                ka = currents[table, switch.element][:, [buses.index(switch.bus)]]
            currents["switch", switch.Index] = ka
        at_grid = net.res_ext_grid_3ph if phases else net.res_ext_grid
        p_mw, q_mvar = (at_grid.filter(regex=f"^{power}_").sum(axis=1) for power in "pq")
        supplied = p_mw + 1j * q_mvar
        if phases:  # runpp_3ph leaves out what is drawn at the grid's own bus
            loads = net.asymmetric_load
            drawn = loads.filter(regex="^p_").sum(axis=1) + 1j * loads.filter(regex="^q_").sum(axis=1)
            supplied += drawn.groupby(loads.bus).sum().reindex(net.ext_grid.bus, fill_value=0).to_numpy()
        meters = by_minute(1000 * supplied, original.ext_grid.index)
        vm_pu = by_minute(voltages, original.bus.index)
        if phases:
            rows = [*original.asymmetric_load.itertuples(), *original.asymmetric_sgen.itertuples()]
            in_delta = {row.bus for row in rows if row.type == "delta" and row.in_service}
            for bus, between in by_minute(_between_phases(net.res_bus_3ph), in_delta).items():
                vm_pu[bus] = np.hstack([vm_pu[bus], between])
        return Flow(vm_pu, currents, meters)


def _between_phases(solved):
    a, b, c = (solved[f"vm_{p}_pu"] * np.exp(1j * np.radians(solved[f"va_{p}_degree"])) for p in "abc")
    return pd.concat([a - b, b - c, c - a], axis=1).abs() / np.sqrt(3)


def _worst_conductors(net, table, ends):
    """Element x end, in kA. The neutral carries the sum of the phases' currents, each (S / V)*."""
    results, worst = net[f"res_{table}_3ph"], pd.DataFrame(index=net[table].index, columns=ends, dtype=float)
    for end in ends:
        at, currents = net[table][f"{end}_bus"], []
        buses, phase_kv = net.res_bus_3ph.loc[at], net.bus.vn_kv[at].to_numpy() / np.sqrt(3)
        for phase in "abc":
            kv = phase_kv * buses[f"vm_{phase}_pu"] * np.exp(1j * np.radians(buses[f"va_{phase}_degree"]))
            mva = results[f"p_{phase}_{end}_mw"] + 1j * results[f"q_{phase}_{end}_mvar"]
            currents.append(mva.to_numpy() / kv.fillna(np.inf).to_numpy())
        worst[end] = np.abs([*currents, sum(currents)]).max(axis=0)
    return worst
