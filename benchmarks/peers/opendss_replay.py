"""The three-phase judge: what a schedule really costs and does, by OpenDSS alone, with its controls live."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from dss import DSS, DSSException

from .limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from .phase_days import PhaseDay, copy_feeder
from .replay import DEVICE_TOLERANCE, _broken_rules

PHASE_NODES = {"a": 1, "b": 2, "c": 3}
NEUTRAL_NODE = 4
# OpenDSS gives this rating to each line that has none, so a line rated at exactly this counts as unrated.
DEFAULT_AMPS = 400.0
UNBALANCE_TOLERANCE_PERCENT = 100 * VOLTAGE_TOLERANCE_PU
# Times (Va, Vb, Vc), these give three times the positive and the negative sequence.
POSITIVE_SEQUENCE = np.exp(2j * np.pi / 3 * np.arange(3))
NEGATIVE_SEQUENCE = POSITIVE_SEQUENCE.conj()


@dataclass(frozen=True)
class PhaseReplay:
    """Each frame has a row for each step. Names from the file are in lower case."""

    cost: float  # the bill at the source plus battery wear
    broken_limits: list[str]  # of "convergence", "min_vm_pu", "max_vm_pu", "unbalance" and "loading"
    broken_rules: list[str]  # of the devices
    source_kw: pd.Series  # positive is bought
    vm_phase_pu: pd.DataFrame  # by (bus, phase), to earth
    judged_vm_pu: pd.DataFrame  # to neutral by (bus, "a"), or without an earth between phases by (bus, "ab")
    unbalance_percent: pd.DataFrame  # |V2| / |V1| by three-phase bus
    loading_percent: pd.DataFrame  # by "line.name" where the file rates it, and by "transformer.name"
    taps: pd.DataFrame  # by RegControl
    capacitor_steps: pd.DataFrame  # closed steps by capacitor

    @property
    def secure(self) -> bool:
        return not self.broken_limits

    @property
    def vm_min_pu(self) -> float:
        return float(self.judged_vm_pu.min().min())

    @property
    def vm_max_pu(self) -> float:
        return float(self.judged_vm_pu.max().max())

    def voltage_error_pu(self, predicted: pd.DataFrame) -> float:
        """The largest error in a time x (bus, phase) frame of voltages to earth. NaN if it has a gap.

        Buses without an earth are left out: only stray admittances set their voltages to earth.
        """
        true = self.vm_phase_pu.loc[:, self.vm_phase_pu.columns.isin(self.judged_vm_pu.columns)]
        return float(np.abs(predicted.reindex_like(true).to_numpy(float) - true.to_numpy()).max())


def replay(day: PhaseDay, p_kw: pd.DataFrame, q_kvar: pd.DataFrame | None = None) -> PhaseReplay:
    """Run setpoints (positive feeds the grid) through one power flow per step.

    A column is a device's name, for equal shares on its phases, or (name, phase). Taps and capacitors start
    where the file leaves them, and each step starts from where the step before left them.
    """
    p_kw = _by_phase(day, p_kw)
    q_kvar = 0.0 * p_kw if q_kvar is None else _by_phase(day, q_kvar)
    source_kw, voltages, loadings, taps, capacitors, converged = [], [], [], [], [], True
    with compiled(day.master) as dss:
        circuit = dss.ActiveCircuit
        _connect_devices(dss, day)
        buses, ratings = _Buses(circuit), Ratings(circuit)
        for share, p_step, q_step in zip(day.load_shape, p_kw.to_numpy(), q_kvar.to_numpy(), strict=True):
            circuit.Solution.LoadMult = share
            circuit.Solution.Hour += 1  # or a bank that has once opened would wait out its dead time for ever
            for number, (p, q) in enumerate(zip(p_step, q_step, strict=True)):
                dss.Text.Command = f"Edit Load.replayed_{number} kw={-p:.17g} kvar={-q:.17g}"
            converged &= _solve(circuit)
            source_kw.append(-circuit.TotalPower[0])
            voltages.append(as_complex(circuit.AllBusVolts))
            loadings.append(ratings.loading_percent(circuit))
            taps.append({control.Name: control.TapNumber for control in circuit.RegControls})
            capacitors.append({bank.Name: int(sum(bank.States)) for bank in circuit.Capacitors})

    to_earth, judged, unbalance = buses.tables(np.array(voltages), day.index)
    loading = pd.DataFrame(loadings, day.index, ratings.names)
    keeps = {
        "convergence": converged,
        "min_vm_pu": (judged >= day.min_vm_pu - VOLTAGE_TOLERANCE_PU).all(axis=None),
        "max_vm_pu": (judged <= day.max_vm_pu + VOLTAGE_TOLERANCE_PU).all(axis=None),
        "unbalance": day.max_unbalance_percent is None
        or (unbalance <= day.max_unbalance_percent + UNBALANCE_TOLERANCE_PERCENT).all(axis=None),
        "loading": (loading <= 100 + LOADING_TOLERANCE_PERCENT).all(axis=None),
    }
    bought = pd.Series(source_kw, day.index)
    bill = day.buy @ bought.clip(lower=0) + day.sell @ bought.clip(upper=0)
    total_kw, total_kvar = by_device(p_kw), by_device(q_kvar)
    wear = sum(battery["wear_per_kwh"] * total_kw[battery["name"]].abs().sum() for battery in day.batteries)
    return PhaseReplay(
        cost=float((bill + wear) * day.step_hours),
        broken_limits=[limit for limit, kept in keeps.items() if not kept],
        broken_rules=_broken_rules(day, total_kw, total_kvar) + _broken_phase_rules(day, p_kw, q_kvar),
        source_kw=bought,
        vm_phase_pu=to_earth,
        judged_vm_pu=judged,
        unbalance_percent=unbalance,
        loading_percent=loading,
        taps=pd.DataFrame(taps, day.index),
        capacitor_steps=pd.DataFrame(capacitors, day.index),
    )


@contextmanager
def copied(master: Path) -> Iterator[Path]:
    """The master in a temporary copy of its folder, since a script may write files beside itself."""
    with tempfile.TemporaryDirectory() as folder:
        yield copy_feeder(master, folder)


@contextmanager
def compiled(master: Path) -> Iterator[Any]:
    """An OpenDSS engine of its own, with the feeder read."""
    DSS.AllowChangeDir = False  # first, because a new context already changes the directory
    dss = DSS.NewContext()
    dss.AllowChangeDir = dss.AllowEditor = dss.AllowForms = False
    with copied(master) as copy:
        dss.Text.Command = f'Compile "{copy}"'
        # The defaults leave 3e-4 pu on the 8500-node feeder, and stop before it has converged.
        dss.Text.Command = "Set mode=snapshot controlmode=static"
        dss.Text.Command = "Set tolerance=1e-9 maxiterations=500 maxcontroliter=500"
        try:
            yield dss
        finally:
            dss.ClearAll()


class Ratings:
    """The normal current ratings of the transformers, and of the lines that the file rates.

    A line is judged on each conductor at both ends. A transformer is judged as OpenDSS does: on its first
    winding, against normhkva, which is 110% of its kVA unless the file says otherwise.
    """

    def __init__(self, circuit: Any) -> None:
        branches = circuit.PDElements
        self.amps: dict[str, float] = {}
        self._currents: list[slice] = []
        first = 0
        for name, conductors, terminals in zip(
            branches.AllNames, branches.AllNumConductors, branches.AllNumTerminals, strict=True
        ):
            circuit.SetActiveElement(name)
            kind, element = name.lower().split(".")[0], circuit.ActiveCktElement
            if kind == "transformer" or (kind == "line" and element.NormalAmps not in (0, DEFAULT_AMPS)):
                self.amps[name.lower()] = element.NormalAmps
                judged = element.NumPhases if kind == "transformer" else conductors * terminals
                self._currents.append(slice(first, first + judged))
            first += conductors * terminals

    @property
    def names(self) -> list[str]:
        return list(self.amps)

    def loading_percent(self, circuit: Any) -> np.ndarray:
        amps = np.abs(as_complex(circuit.PDElements.AllCurrents))
        return 100 * np.array([amps[judged].max() for judged in self._currents]) / list(self.amps.values())


class _Buses:
    """Turns the voltages of OpenDSS's nodes into those that the limits apply to."""

    def __init__(self, circuit: Any) -> None:
        self._nodes = [(bus, int(node)) for bus, node in (name.split(".") for name in circuit.AllNodeNames)]
        self._base_volts = {bus.Name: 1e3 * bus.kVBase for bus in circuit.Buses}
        self._earthed = _earthed_buses(circuit)

    def tables(self, volts: np.ndarray, index: pd.DatetimeIndex) -> tuple[pd.DataFrame, ...]:
        """From step x node: the voltages to earth, the judged voltages and the unbalance."""
        nodes = {node: v / self._base_volts[node[0]] for node, v in zip(self._nodes, volts.T, strict=True)}
        to_earth, judged, unbalance = {}, {}, {}
        for bus in self._base_volts:
            v = {phase: nodes[bus, node] for phase, node in PHASE_NODES.items() if (bus, node) in nodes}
            to_earth |= {(bus, phase): v[phase] for phase in v}
            if bus in self._earthed or (bus, NEUTRAL_NODE) in nodes:
                judged |= {(bus, phase): v[phase] - nodes.get((bus, NEUTRAL_NODE), 0) for phase in v}
            else:
                pairs = [(i, j) for i, j in ("ab", "bc", "ca") if i in v and j in v]
                judged |= {(bus, i + j): (v[i] - v[j]) / np.sqrt(3) for i, j in pairs}
            if len(v) == 3:
                abc = np.array(list(v.values()))
                unbalance[bus] = 100 * (NEGATIVE_SEQUENCE @ abc) / (POSITIVE_SEQUENCE @ abc)
        return tuple(pd.DataFrame(table, index).abs() for table in (to_earth, judged, unbalance))


def as_complex(pairs: np.ndarray) -> np.ndarray:
    """OpenDSS lists real and imaginary parts in turn."""
    return np.array(pairs, float).view(complex)


def bus_names(element: Any) -> list[str]:
    """The bus of each terminal, without its node numbers."""
    return [name.split(".")[0].lower() for name in element.BusNames]


def by_device(by_phase: pd.DataFrame) -> pd.DataFrame:
    return by_phase.T.groupby(level=0, sort=False).sum().T


def _earthed_buses(circuit: Any) -> set[str]:
    """Those with a metallic path to a source or to an earthed winding."""
    graph, element, earth = nx.Graph(), circuit.ActiveCktElement, 0
    for series_elements in (circuit.Lines, circuit.Reactors):
        graph.add_edges_from(bus_names(element) for _ in series_elements)
    graph.add_edges_from((earth, bus_names(element)[0]) for _ in circuit.Vsources)
    for transformer in circuit.Transformers:
        terminals = np.reshape(element.NodeOrder, (element.NumTerminals, -1))
        for winding, (bus, nodes) in enumerate(zip(bus_names(element), terminals, strict=True), 1):
            transformer.Wdg = winding
            if not transformer.IsDelta and 0 in nodes:
                graph.add_edge(earth, bus)
    return nx.node_connected_component(graph, earth) - {earth}


def _connect_devices(dss: Any, day: PhaseDay) -> None:
    """One load for each phase of each device, whose power ignores the voltage and the load shape."""
    circuit, buses = dss.ActiveCircuit, {device["name"]: device["bus"] for device in day.devices}
    commands = []
    for number, (name, phase) in enumerate(day.device_phases):
        # OpenDSS would make a new node for it, and say nothing.
        if circuit.SetActiveBus(buses[name]) < 0 or PHASE_NODES[phase] not in circuit.ActiveBus.Nodes:
            raise ValueError(f"{name}: the feeder has no phase {phase} at bus {buses[name]}")
        neutral = NEUTRAL_NODE if NEUTRAL_NODE in circuit.ActiveBus.Nodes else 0
        commands.append(
            f"New Load.replayed_{number} phases=1 bus1={buses[name]}.{PHASE_NODES[phase]}.{neutral} "
            f"kv={circuit.ActiveBus.kVBase} kw=0 kvar=0 model=1 status=fixed vlowpu=0.1 vminpu=0.2 vmaxpu=5"
        )
    for command in [*commands, "MakeBusList"]:
        dss.Text.Command = command


def _solve(circuit: Any) -> bool:
    """Whether the power flow converged and the controls came to rest."""
    try:
        circuit.Solution.Solve()
    except DSSException as error:
        if "control iterations" not in str(error).lower():
            raise
        return False
    return circuit.Solution.Converged


def _by_phase(day: PhaseDay, setpoints: pd.DataFrame) -> pd.DataFrame:
    given = dict(setpoints.loc[day.index].items())
    count = {device["name"]: len(device["phases"]) for device in day.devices}
    shares = {
        (name, phase): given[name, phase] if (name, phase) in given else given[name] / count[name]
        for name, phase in day.device_phases
    }
    frame = pd.DataFrame(shares, day.index, dtype=float)
    if not np.isfinite(frame.to_numpy()).all():
        raise ValueError("The schedule has missing or infinite setpoints")
    return frame


def _broken_phase_rules(day: PhaseDay, p_kw: pd.DataFrame, q_kvar: pd.DataFrame) -> list[str]:
    broken = []
    for device in day.devices:
        name = device["name"]
        kva = p_kw[name].to_numpy() + 1j * q_kvar[name].to_numpy()
        if device.get("balanced", True):
            if np.abs(kva - kva[:, :1]).max() > DEVICE_TOLERANCE * max(np.abs(kva).max(), 1.0):
                broken.append(f"{name} differs between its phases")
        elif np.abs(kva).max() > (1 + DEVICE_TOLERANCE) * device["rating_kva"] / kva.shape[1]:
            broken.append(f"{name} exceeds the kVA rating of a phase")
    return broken
