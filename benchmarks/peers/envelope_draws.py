"""Judges operating envelopes in pandapower and OpenDSS. It shares no code with the package.

Powers are draw x customer, in kW, and positive where they feed the grid. A judge gives the worst excess of each draw,
in the verdict's tolerances: 0 is at a limit, and above 1 is a violation.
"""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd

VOLTAGE, LOADING, UNBALANCE = 1e-4, 0.1, 0.01
TABLES = (
    "bus",
    "line",
    "trafo",
    "ext_grid",
    "gen",
    "load",
    "sgen",
    "shunt",
    "asymmetric_load",
    "asymmetric_sgen",
)
MAX_BUSES = 20_000  # in one flow


def draws(export_kw, import_kw, count, seed=0):
    """Evenly within the envelopes."""
    return np.random.default_rng(seed).uniform(-import_kw, export_kw, (count, len(export_kw)))


def all_corners(export_kw, import_kw):
    return np.array(list(itertools.product(*zip(export_kw, -np.asarray(import_kw), strict=True))))


def some_corners(export_kw, import_kw, phases, count, seed=0):
    """Those at which each phase exports or imports as a whole, and `count` random ones."""
    groups = pd.factorize(np.asarray(phases))[0]
    by_phase = np.array(list(itertools.product((True, False), repeat=groups.max() + 1)))[:, groups]
    rng = np.random.default_rng(seed)
    exports = np.vstack([by_phase, rng.random((count, len(groups))) < rng.random((count, 1))])
    return np.where(exports, np.asarray(export_kw), -np.asarray(import_kw))


def flips(kw, export_kw, import_kw):
    """A point, and all that differ from it in that one customer is at its other end."""
    other = np.where(kw > 0, -np.asarray(import_kw), export_kw)
    return np.vstack([kw, np.where(np.eye(len(kw), dtype=bool), other, kw)])


def in_pandapower(net, buses, kw, phases=None):
    """By `runpp`, or with each customer's `phases` by `runpp_3ph`. The net has no switches and no controllers."""
    parts = np.array_split(kw, -(-len(kw) * len(net.bus) // MAX_BUSES))
    return np.concatenate([_in_copies(net, np.asarray(buses), part, phases) for part in parts])


def _in_copies(net, buses, kw, phases):
    """One copy of the net for each draw, side by side in a single flow."""
    count, span, many = len(kw), net.bus.index.max() + 1, copy.deepcopy(net)
    for name in TABLES:
        table = net[name].iloc[np.tile(np.arange(len(net[name])), count)].copy()
        shift = span * np.repeat(np.arange(count), len(net[name]))
        for column in {"bus", "from_bus", "to_bus", "hv_bus", "lv_bus"} & set(table):
            table[column] = table[column].to_numpy(int) + shift
        many[name] = table.set_axis(table.index + shift if name == "bus" else np.arange(len(table)))
    at, mw = (buses + span * np.arange(count)[:, None]).ravel(), kw.ravel() / 1000
    if phases is None:
        pp.create_sgens(many, at, mw)
        pp.runpp(
            many, numba=False, init="flat" if net.trafo.empty else "dc", tolerance_mva=1e-8, max_iteration=30
        )
        vm, parts = many.res_bus[["vm_pu"]], [many.res_line.loading_percent, many.res_trafo.loading_percent]
    else:
        shares = np.tile([[(phase in own) / len(own) for phase in "abc"] for own in phases], (count, 1))
        powers = {f"p_{phase}_mw": mw * share for phase, share in zip("abc", shares.T, strict=True)}
        powers |= {f"q_{phase}_mvar": 0.0 for phase in "abc"}
        added = pd.DataFrame({"bus": at, **powers, "type": "wye", "scaling": 1.0, "in_service": True})
        own = [many.asymmetric_sgen] * bool(len(many.asymmetric_sgen))
        many.asymmetric_sgen = pd.concat([*own, added], ignore_index=True)
        pp.runpp_3ph(many, numba=False, max_iteration=100)
        vm, line = many.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]], many.res_line_3ph
        neutral = 100 * line.i_n_ka / (many.line.max_i_ka * many.line.parallel * many.line.df)
        trafo = np.fmax(many.res_trafo_3ph.loading_percent, _star_point_percent(many))
        parts = [np.fmax(line.loading_percent, neutral), trafo]
    assert vm.notna().all(axis=None)
    excess = [
        (vm.max(axis=1) - _limit(many.bus, "max_vm_pu", 1.1)) / VOLTAGE,
        (_limit(many.bus, "min_vm_pu", 0.9) - vm.min(axis=1)) / VOLTAGE,
        *(
            (percent - _limit(table, "max_loading_percent", 100.0)) / LOADING
            for percent, table in zip(parts, (many.line, many.trafo), strict=True)
        ),
    ]
    if phases is not None:
        limit = _limit(many.bus, "max_unbalance_percent", np.inf)
        excess.append((many.res_bus_3ph.unbalance_percent - limit) / UNBALANCE)
    return np.nanmax(
        np.hstack([own.to_numpy(float).reshape(count, len(own) // count) for own in excess]), axis=1
    )


def _star_point_percent(net):
    """The sum of the phase currents on each transformer's low side, against the rating of one."""
    flows, at, current = net.res_trafo_3ph, net.res_bus_3ph.loc[net.trafo.lv_bus], 0j
    for phase in "abc":
        voltage = (at[f"vm_{phase}_pu"] * np.exp(1j * np.deg2rad(at[f"va_{phase}_degree"]))).to_numpy()
        current += (flows[f"p_{phase}_lv_mw"] + 1j * flows[f"q_{phase}_lv_mvar"]) / voltage
    return (
        300
        * np.abs(current)
        / net.trafo.sn_mva
        * net.trafo.vn_lv_kv
        / net.bus.vn_kv[net.trafo.lv_bus].to_numpy()
    )


def _limit(table, column, usual):
    return table[column].astype(float).fillna(usual) if column in table else usual


class InOpenDss:
    """A circuit with a constant-power load for each customer. Its controls are live, and keep their positions."""

    def __init__(self, master, connections, band, load_mult=1.0, rated=(), skipped=()):
        """`connections` has the phases of each bus, such as "a" or "ab delta". The voltages to earth of the
        `skipped` buses are not judged. Of the currents, those of the `rated` lines are.
        """
        from dss import DSS

        DSS.AllowChangeDir = False
        self._engine, self._band = DSS.NewContext(), band
        self._circuit = circuit = self._engine.ActiveCircuit
        self.run(
            f'Redirect "{master}"',
            f"Set LoadMult={load_mult} Tolerance=1e-8 MaxIterations=200 MaxControlIter=200",
        )
        for number, (bus, words) in enumerate(connections.items()):
            circuit.SetActiveBus(bus)
            names, *delta = words.split()
            count = 1 if delta and len(names) == 2 else len(names)
            kv = circuit.ActiveBus.kVBase * (np.sqrt(3) if delta or count > 1 else 1.0)
            nodes = ".".join(str("abc".index(name) + 1) for name in names)
            self.run(
                f"New Load.customer{number} bus1={bus}.{nodes} phases={count} conn={'delta' if delta else 'wye'} "
                f"kv={kv} kw=0 kvar=0 model=1 status=fixed vminpu=0.5 vmaxpu=2"
            )
        self.run("Solve")
        self._judged = [name.split(".")[0] not in skipped for name in circuit.AllNodeNames]
        self._deltas, self._delta_volts = self._across_delta_loads()
        self._rated = [f"Line.{name}" for name in rated]

    def _across_delta_loads(self):
        """The pairs of nodes that a delta load lies between, and the nominal voltage of each."""
        circuit, pairs, volts = self._circuit, [], []
        number_of = {name: number for number, name in enumerate(circuit.AllNodeNames)}
        for load in circuit.Loads:
            if load.IsDelta:
                bus = circuit.ActiveCktElement.BusNames[0].split(".")[0]
                nodes = [number_of[f"{bus}.{node}"] for node in circuit.ActiveCktElement.NodeOrder if node]
                pairs += (own := list(itertools.combinations(nodes, 2)))
                circuit.SetActiveBus(bus)
                volts += [1000 * np.sqrt(3) * circuit.ActiveBus.kVBase] * len(own)
        return np.array(pairs, int).reshape(-1, 2).T, np.array(volts)

    def run(self, *commands):
        self._engine.Text.Commands("\n".join(commands))

    def __call__(self, kw):
        return np.array([self._excess(own) for own in kw])

    def _excess(self, kw):
        circuit, (low, high) = self._circuit, self._band
        circuit.Solution.Hour += 1  # so that a bank may close again
        self.run(*(f"Edit Load.customer{number} kw={-own} kvar=0" for number, own in enumerate(kw)), "Solve")
        assert circuit.Solution.Converged
        across = np.abs(np.diff(np.asarray(circuit.AllBusVolts).view(complex)[self._deltas], axis=0))[0]
        vm = np.append(np.asarray(circuit.AllBusVmagPu)[self._judged], across / self._delta_volts)
        excess = [(vm.max() - high) / VOLTAGE, (low - vm.min()) / VOLTAGE]
        for name in self._rated:
            circuit.SetActiveElement(name)
            line = circuit.ActiveCktElement
            amps = np.asarray(line.Currents).view(complex).reshape(2, -1)
            most = max(np.abs(amps).max(), np.abs(amps.sum(axis=1)).max())
            excess.append((100 * most / line.NormalAmps - 100) / LOADING)
        return max(excess)
