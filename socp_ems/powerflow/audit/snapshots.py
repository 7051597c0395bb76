"""The user's net with one step's setpoints, and pandapower's own power flow as the independent judge."""

import copy
import warnings
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.io.networks.pandapower_net.controllers import LOCAL_CONTROL
from socp_ems.io.networks.pandapower_net.couplers import Couplers, start_vm_pu
from socp_ems.io.networks.pandapower_net.elements import PER_PHASE
from socp_ems.io.networks.pandapower_net.gens import voltage_gens
from socp_ems.io.networks.pandapower_net.injections import (
    PROFILE_KEYS,
    WYE_OR_DELTA,
    phase_powers,
    phase_shares,
)
from socp_ems.io.networks.pandapower_net.position_tables import separate_characteristics, set_positions
from socp_ems.io.networks.pandapower_net.ratings import RATED, complete_ratings, rated_switches
from socp_ems.io.networks.pandapower_net.sequences import complete_sequence_data
from socp_ems.io.networks.pandapower_net.zip_loads import SHARE_COLUMNS, mixed_loads, voltage_shares
from socp_ems.network.voltage_dependence import voltage_factor
from socp_ems.powerflow.audit.gen_states import GenStates

RECYCLE = {"bus_pq": True, "trafo": False, "gen": True}
MAX_ROUNDS = 60
AUDITED_PU, CONVERGED_PU = 1e-7, 1e-9  # how far the voltage may lie from that at which a load was set


def element_terms(draws: pd.DataFrame, terms: pd.DataFrame) -> pd.DataFrame:
    """The `elements` of `Snapshots`, from a case's `draws` and the `terms` of its signals."""
    rows = pd.DataFrame(
        [
            (table, element, field, load_class)
            for (table, element), load_class in draws.load_class.items()
            for field in ("p_mw", "q_mvar")
            if (table, field) in PROFILE_KEYS
        ],
        columns=["table", "element", "field", "load_class"],
    )
    own = terms.loc[[(f"{row.table} {row.element}", row.field) for row in rows.itertuples()]]
    return rows.join(own.reset_index(drop=True))


class Snapshots:
    """A copy of a net in which each device has a row, and on which a plain `runpp` follows our physics.

    `elements` holds, for each varying value of the net, its table, element and field, and its value as
    scale x series[column] + offset, times the share of its load_class. `devices` holds each device's bus,
    and its table and element if it came from the net; other devices become `sgen` rows.
    """

    def __init__(
        self,
        net: pp.pandapowerNet,
        elements: pd.DataFrame,
        devices: pd.DataFrame,
        split_couplers: bool = False,
        positioned: pd.DataFrame | None = None,
        ports: pd.DataFrame | None = None,
        nominal: bool = False,
    ) -> None:
        """With `split_couplers`, pandapower also finds the current in rated switches without impedance.

        `positioned` has a row for each element that a device moves: device, table and element. With the `ports` of a
        network with phases, devices become `asymmetric_sgen` rows. With `nominal`, loads keep their power at 1 pu.
        """
        self.net = net = copy.deepcopy(net)
        complete_ratings(net)
        net.pop(LOCAL_CONTROL, None)  # each step has what the controllers have done
        self._positioned, self._positions = positioned, pd.Series(dtype=int)
        if positioned is not None:
            separate_characteristics(net, positioned)
        devices = devices.copy()
        self._by_phase, self._ports = phase_powers(net), list[tuple[int, int, str]]()
        if ports is not None:
            # runpp_3ph leaves out storage, and rows whose type is no connection.
            by_phase = devices.table.isin(("", "storage"))
            net.storage.loc[devices.element[devices.table == "storage"], "in_service"] = False
            self._add_ports(devices[by_phase], ports)
            devices = devices[~by_phase]
            for name in WYE_OR_DELTA:
                net[name]["type"] = net[name].type.astype(object).where(net[name].type.isin(["delta"]), "wye")
            complete_sequence_data(net)
        if (new := devices.table == "").any():
            rows = pp.create_sgens(net, devices.bus[new].to_numpy(), 0.0, name=list(devices.index[new]))
            devices.loc[new, "element"], devices.loc[new, "table"] = rows, "sgen"
        self._elements, self._devices = (
            list(elements.groupby(["table", "field"])),
            list(devices.groupby("table")),
        )
        for table, rows in self._devices:
            net[table].loc[rows.element, "scaling"] = 1.0
        self._solved = False

        net.load.loc[devices.element[devices.table == "load"], SHARE_COLUMNS] = 0.0
        # pandapower would apply their shares to their neighbours too, so they get their power at the step's voltage.
        self._mixed = mixed_loads(net)[: 0 if nominal else None]
        net.load.loc[self._mixed.index, SHARE_COLUMNS] = 0.0
        if len(voltage_shares(net)):
            net.load[SHARE_COLUMNS] = net.load[SHARE_COLUMNS].fillna(0.0)
        net.user_pf_options.pop("enforce_q_lims", None)
        gens = voltage_gens(net)
        self._gens = GenStates(net, gens) if ports is None and any(gen.is_limited for gen in gens) else None
        self._start: dict[str, Any] = {}
        if split_couplers and (couplers := Couplers.of(net)) != Couplers():
            self._start = {"init_vm_pu": start_vm_pu(net)}
            net.user_pf_options.pop("init", None)
            couplers.split_all(net)
        self._switches = rated_switches(net)

    def _add_ports(self, devices: pd.DataFrame, ports: pd.DataFrame) -> None:
        """pandapower calls the pairs of a delta a-b, b-c and c-a by their first phase."""
        rows = {}
        for name, bus in devices.bus.items():
            kind = "delta" if (ports.minus[ports.device == name] > 0).any() else "wye"
            rows[name] = pp.create_asymmetric_sgen(self.net, bus, name=name, type=kind)
        first = np.where((ports.port == "ac").to_numpy(bool), 3, ports.plus)
        self._ports = [
            (number, rows[device], "abc"[phase - 1])
            for number, (device, phase) in enumerate(zip(ports.device, first, strict=True))
            if device in rows
        ]

    def set(
        self,
        series: pd.Series,
        p_kw: pd.Series,
        q_kvar: pd.Series,
        load_shares: pd.Series,
        vm_pu: pd.Series,
        port_kva: np.ndarray | None = None,
    ) -> None:
        """`vm_pu` is a first guess of the voltages, by bus, or NaN. `port_kva` is what each of the `ports` feeds."""
        net, values = self.net, series.to_numpy()
        for (table, field), rows in self._elements:
            share = load_shares.reindex(rows.load_class).fillna(1.0).to_numpy(float)
            power = rows.scale.to_numpy() * values[rows["column"]] + rows.offset.to_numpy()
            if table in PER_PHASE:
                self._set_phases(table, field, rows.element, power * share)
            else:
                net[table].loc[rows.element, field] = power * share
        for number, row, phase in self._ports:
            assert port_kva is not None
            net.asymmetric_sgen.at[row, f"p_{phase}_mw"] = port_kva[number].real / 1000
            net.asymmetric_sgen.at[row, f"q_{phase}_mvar"] = port_kva[number].imag / 1000
        for table, rows in self._devices:
            to_mw = 1e-3 if table == "sgen" else -1e-3
            net[table].loc[rows.element, "p_mw"] = to_mw * p_kw[rows.index].to_numpy()
            net[table].loc[rows.element, "q_mvar"] = to_mw * q_kvar[rows.index].to_numpy()
        if self._gens:
            self._gens.guess(vm_pu)
        if len(self._mixed):
            self._nominal = net.load.loc[self._mixed.index, ["p_mw", "q_mvar"]].to_numpy(float)
            self._set_mixed_loads(vm_pu)

    def _set_phases(self, table: str, field: str, elements: pd.Series, total: np.ndarray) -> None:
        parts = np.array([phase_shares(self._by_phase[table, element]) for element in elements])
        shares, offsets = (parts.real if field == "p_mw" else parts.imag).swapaxes(0, 1)
        columns = [field.replace("_", f"_{phase}_") for phase in "abc"]
        self.net[table].loc[elements, columns] = shares * total[:, None] + offsets

    def move(self, positions: pd.Series) -> None:
        """Set the taps and shunt steps, by device."""
        if self._positioned is not None and not positions.equals(self._positions):
            set_positions(self.net, self._positioned, positions)
            self._positions, self._solved = positions, False  # a recycled case keeps its admittances

    def converged_net(self) -> pp.pandapowerNet:
        """The net of the step that was set. Where its values depend on the voltages, it is solved first."""
        solved = self.solve(CONVERGED_PU) if len(self._mixed) or self._gens else None
        if not self._gens:
            return self.net
        # The gens stay gens wherever pandapower's own way with their limits comes to the same.
        plain = copy.deepcopy(self.net)
        self._gens.leave_to_pandapower(plain)
        if solved is None or (
            _converges(plain) and (plain.res_bus.vm_pu - solved[0]).abs().max() < AUDITED_PU
        ):
            return plain
        return self.net

    def start_afresh(self) -> None:
        """Forget the last solution, whose rounding the next one would inherit."""
        self._solved = False

    def solve(self, tolerance_pu: float = AUDITED_PU) -> tuple[pd.Series, pd.Series] | None:
        """Voltages by bus and loadings by name, or None if pandapower finds no solution."""
        for _ in range(MAX_ROUNDS):
            if not self._run():
                break
            if not (self._loads_moved(tolerance_pu) | bool(self._gens and self._gens.corrected())):
                return self.net.res_bus.vm_pu, self._loadings()
        return None

    def _run(self) -> bool:
        net = self.net
        # pandapower takes its tolerance per unit. Tiny impedances keep it from reaching a tight one.
        tight = {"tolerance_mva": 1e-7 / max(net.sn_mva, 1.0)}
        loose = {"tolerance_mva": 1e-6}
        attempts = [
            tight | self._start,
            loose | self._start,
            {**loose, "init": "flat", "calculate_voltage_angles": False},
        ]
        # A recycled case keeps the gens that were in service.
        can_recycle = self._solved and len(net.bus) > 1 and not self._gens
        attempts = [{**tight, "recycle": RECYCLE}] * can_recycle + attempts
        self._solved = any(_converges(net, max_iteration=30, **options) for options in attempts)
        return self._solved

    def _set_mixed_loads(self, vm_pu: pd.Series) -> None:
        loads = self._mixed
        self._assumed_vm = vm_pu[loads.bus].fillna(1.0).to_numpy(float)
        factor = voltage_factor(loads.current.to_numpy(), loads.impedance.to_numpy(), self._assumed_vm)
        self.net.load.loc[loads.index, ["p_mw", "q_mvar"]] = self._nominal * np.c_[factor.real, factor.imag]

    def _loads_moved(self, tolerance_pu: float) -> bool:
        """Give the mixed loads their power at the last solution, if that is not where they were set."""
        if not len(self._mixed):
            return False
        vm_pu = self.net.res_bus.vm_pu
        if moved := bool((np.abs(vm_pu[self._mixed.bus].to_numpy() - self._assumed_vm) > tolerance_pu).any()):
            self._set_mixed_loads(vm_pu)
        return moved

    def _loadings(self) -> pd.Series:
        net = self.net
        parts = {name: net[f"res_{name}"].loading_percent for name in RATED}
        if len(table := net.impedance):
            ends = [
                net.res_impedance[f"i_{end}_ka"] * table[f"{end}_bus"].map(net.bus.vn_kv)
                for end in ("from", "to")
            ]
            parts["impedance"] = 100 * np.sqrt(3) * np.maximum(*ends) / table.sn_mva
        if len(switches := self._switches):
            current = net.res_switch.i_ka[switches.index].astype(float)
            for row in switches[switches.et == "t3"].itertuples():  # pandapower leaves these out
                side = next(
                    s for s in ("hv", "mv", "lv") if net.trafo3w.at[row.element, f"{s}_bus"] == row.bus
                )
                current[row.Index] = net.res_trafo3w.at[row.element, f"i_{side}_ka"]
            parts["switch"] = 100 * current / switches.in_ka
        loading = [part.rename(f"{name} {{}}".format) for name, part in parts.items()]
        return pd.concat([part for part in loading if len(part)] or loading[:1])


def _converges(net: pp.pandapowerNet, **options: Any) -> bool:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            pp.runpp(net, numba=False, **options)
    except (pp.LoadflowNotConverged, KeyError):  # KeyError: a net without branches has nothing to recycle
        return False
    return True
