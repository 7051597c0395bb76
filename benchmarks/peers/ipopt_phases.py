"""The nonconvex multi-period three-phase AC problem in current-injection form, solved by IPOPT.

With V the voltages of all nodes (bus, phase) to earth, in rectangular form, each step keeps

    Y V = I_source + A conj(S / U),    U = Aᵀ V.

Y sums OpenDSS's primitive admittances of the branches and of the source, whose Norton current is I_source.
Each column of A is one phase of a load or of a device: +1 at the node that it feeds, and -1 at the node that
its current returns from, unless that is earth. A device's S is a variable. A load's is

    S = -load_shape S_rated (|U| / U_rated)^n,

with n = 0, 2 and 1 for OpenDSS's models 1, 2 and 5. That holds only between its vminpu and vmaxpu.

It is meant for small feeders with one source, an earthed neutral, and no transformers or controls.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from .ipopt import OPTIONS, OVERLAP_TOLERANCE, _add_batteries, _diagonal, _Problem, _total
from .opendss_replay import (
    NEGATIVE_SEQUENCE,
    PHASE_NODES,
    POSITIVE_SEQUENCE,
    Ratings,
    as_complex,
    bus_names,
    by_device,
    compiled,
)
from .phase_days import PhaseDay
from .schedule import Schedule

BASE_KW = 100.0  # of one phase
VOLTAGE_EXPONENTS = {1: 0, 2: 2, 5: 1}  # by OpenDSS's load model


@dataclass(frozen=True)
class PhaseSchedule(Schedule):
    p_phase_kw: pd.DataFrame  # time x (device name, phase)
    q_phase_kvar: pd.DataFrame
    vm_phase_pu: pd.DataFrame  # time x (bus, phase), to earth


def solve_ipopt_phases(day: PhaseDay) -> PhaseSchedule:
    """A local optimum, from the no-load voltages. It fails if a battery charges while it discharges."""
    if (day.sell > day.buy).any():
        raise ValueError("The reference solvers need selling to pay no more than buying")
    with compiled(day.master) as dss:
        net = _Network(dss.ActiveCircuit)
    problem = _Problem(len(day.index))
    battery_p, wear = _add_batteries(problem, day.batteries, day.step_hours, BASE_KW)
    available = np.reshape([plant["available_kw"] for plant in day.solar], (-1, len(day.index)))
    solar_p = problem.variable("solar", len(day.solar), 0, available / BASE_KW, 0)
    p, q = _add_inverters(problem, day, ca.vertcat(battery_p, solar_p))
    v = _add_power_flow(problem, day, net, p, q)
    _add_limits(problem, day, net, v)
    bill = _add_bill(problem, day, net, v)

    # The objective is in per-unit power at a typical price, so that its gradient is near one.
    typical_price = np.abs(day.buy).mean()
    x = ca.veccat(*problem.variables.values())
    nlp = {"x": x, "f": (bill + wear) / typical_price, "g": ca.veccat(*problem.constraints)}
    solver = ca.nlpsol("phases", "ipopt", nlp, OPTIONS)
    answer = solver(**{key: np.concatenate(parts) for key, parts in problem.arguments.items()})

    def frame(values: ca.MX, columns: list[tuple[str, str]]) -> pd.DataFrame:
        solved = ca.Function("solved", [x], [values])(answer["x"]).full()
        return pd.DataFrame(solved.T, day.index, pd.MultiIndex.from_tuples(columns))

    solution = answer["x"].full().ravel()
    overlap = np.minimum(solution[problem.positions["charge"]], solution[problem.positions["discharge"]])
    p_kw, q_kvar = frame(BASE_KW * p, day.device_phases), frame(BASE_KW * q, day.device_phases)
    return PhaseSchedule(
        cost=float(answer["f"]) * typical_price * BASE_KW * day.step_hours,
        p_kw=by_device(p_kw),
        q_kvar=by_device(q_kvar),
        success=bool(solver.stats()["success"] and (overlap <= OVERLAP_TOLERANCE).all()),
        iterations=solver.stats()["iter_count"],
        p_phase_kw=p_kw,
        q_phase_kvar=q_kvar,
        vm_phase_pu=frame(ca.sqrt(v.abs_squared()), net.nodes),
    )


class _Network:
    """The feeder as dense matrices, in per unit of its one phase voltage and of BASE_KW."""

    def __init__(self, circuit: Any) -> None:
        phases = {str(node): phase for phase, node in PHASE_NODES.items()}
        names = [name.split(".") for name in circuit.AllNodeNames]
        controls = circuit.Transformers.Count + circuit.CapControls.Count
        if controls or circuit.Vsources.Count != 1 or any(node not in phases for _, node in names):
            raise ValueError("IPOPT's model has one source, and no transformer, control or neutral wire")
        self.nodes = [(bus, phases[node]) for bus, node in names]
        self._base_kv = circuit.Buses[0].kVBase
        self._base_amps = BASE_KW / self._base_kv
        self._read_source(circuit)
        self._read_branches(circuit)
        self._read_loads(circuit)

    def incidence(self, nodes: list[tuple[str, str | None]]) -> np.ndarray:
        """Picks these nodes' voltages from V. Earth has the phase None, and a row of zeros."""
        rows = np.zeros((len(nodes), len(self.nodes)))
        for row, (bus, phase) in zip(rows, nodes, strict=True):
            if phase:
                row[self.nodes.index((bus.lower(), phase))] = 1
        return rows

    def _conductors(self, element: Any) -> np.ndarray:
        buses = np.repeat(bus_names(element), element.NumConductors)
        phases = [(None, *PHASE_NODES)[node] for node in element.NodeOrder]
        return self.incidence(list(zip(buses, phases, strict=True)))

    def _primitive(self, element: Any) -> np.ndarray:
        size = len(element.NodeOrder)
        return (
            as_complex(element.Yprim).reshape(size, size, order="F") * 1e3 * self._base_kv / self._base_amps
        )

    def _read_source(self, circuit: Any) -> None:
        """It drives I = Y_source (E - V) into its bus."""
        source, element = next(iter(circuit.Vsources)), circuit.ActiveCktElement
        magnitude = source.pu * source.BasekV / np.sqrt(3) / self._base_kv
        self.emf = magnitude * np.exp(1j * np.radians(source.AngleDeg - 120 * np.arange(3)))
        self.at_source, self.y_source = self._conductors(element)[:3], self._primitive(element)[:3, :3]
        self.source_current = self.at_source.T @ self.y_source @ self.emf

    def _read_branches(self, circuit: Any) -> None:
        """`y_rated` gives each conductor's current at both ends of a rated line, over its rating."""
        self.y_bus = self.at_source.T @ self.y_source @ self.at_source
        self.y_rated = np.empty((0, len(self.nodes)))
        amps, element = Ratings(circuit).amps, circuit.ActiveCktElement
        for name in circuit.PDElements.AllNames:
            circuit.SetActiveElement(name)
            conductors = self._conductors(element)
            currents = self._primitive(element) @ conductors
            self.y_bus += conductors.T @ currents
            if name.lower() in amps:
                self.y_rated = np.vstack([self.y_rated, currents * self._base_amps / amps[name.lower()]])

    def _read_loads(self, circuit: Any) -> None:
        """One row for each phase of each load."""
        rows, element = [], circuit.ActiveCktElement
        for load in circuit.Loads:
            conductors, count = self._conductors(element), element.NumPhases
            # The kV of a wye load is between phases, unless it has only one.
            rated_kv = load.kV if load.IsDelta or count == 1 else load.kV / np.sqrt(3)
            power = (load.kW + 1j * load.kvar) / count / BASE_KW
            for phase in range(count):
                back = conductors[(phase + 1) % len(conductors)] if load.IsDelta else conductors[count]
                exponent = VOLTAGE_EXPONENTS[load.Model]
                rows.append((conductors[phase] - back, power, rated_kv / self._base_kv, exponent))
        self.at_loads, self.load_power, self.load_vm, self.load_exponent = map(
            np.array, zip(*rows, strict=True)
        )


@dataclass(frozen=True)
class _Phasors:
    """A complex matrix with a column for each step. CasADi has no complex numbers."""

    real: ca.MX
    imag: ca.MX

    def times(self, matrix: np.ndarray) -> "_Phasors":
        """matrix @ self"""
        g, b = ca.sparsify(ca.DM(matrix.real)), ca.sparsify(ca.DM(matrix.imag))
        return _Phasors(g @ self.real - b @ self.imag, b @ self.real + g @ self.imag)

    def abs_squared(self) -> ca.MX:
        return self.real**2 + self.imag**2

    def current(self, p: ca.MX, q: ca.MX) -> "_Phasors":
        """conj(S / U) = (P - jQ) U / |U|², with these phasors as U."""
        squared = self.abs_squared()
        return _Phasors((p * self.real + q * self.imag) / squared, (p * self.imag - q * self.real) / squared)


def _add_inverters(problem: _Problem, day: PhaseDay, total_p: ca.MX) -> tuple[ca.MX, ca.MX]:
    """Return P and Q for each phase of each device.

    With a rating S and n phases, each phase keeps P² + Q² <= (S / n)². Without one, Q is zero.
    """
    p, q = [], []
    for row, device in enumerate(day.devices):
        name, count = device["name"], len(device["phases"])
        rating = (device.get("rating_kva") or 0.0) / count / BASE_KW
        if device.get("balanced", True):
            copies, phase_p = count, total_p[row, :] / count
        else:
            copies, phase_p = 1, rating * problem.variable(f"p_{name}", count, -1, 1, 0)
            problem.constrain(ca.sum1(phase_p) - total_p[row, :], 0, 0)
        phase_q = ca.MX.zeros(phase_p.shape)
        if rating:
            phase_q = rating * problem.variable(f"q_{name}", phase_p.shape[0], -1, 1, 0)
            problem.constrain((phase_p**2 + phase_q**2) / rating**2, -np.inf, 1)
        p += [phase_p] * copies
        q += [phase_q] * copies
    return ca.vertcat(*p), ca.vertcat(*q)


def _add_power_flow(problem: _Problem, day: PhaseDay, net: _Network, p: ca.MX, q: ca.MX) -> _Phasors:
    """Add the current balance of each node, and return the voltages."""
    start = np.linalg.solve(net.y_bus, net.source_current)[:, None]
    v = _Phasors(
        problem.variable("v_real", len(start), -np.inf, np.inf, start.real),
        problem.variable("v_imag", len(start), -np.inf, np.inf, start.imag),
    )
    u = v.times(net.at_loads)
    squared = _diagonal(net.load_vm**-2) @ u.abs_squared()
    response = ca.vertcat(*(squared[row, :] ** (n / 2) for row, n in enumerate(net.load_exponent)))
    rated = np.outer(net.load_power, day.load_shape)
    drawn = u.current(response * rated.real, response * rated.imag).times(net.at_loads.T)

    at_devices = net.incidence(
        [(device["bus"], phase) for device in day.devices for phase in device["phases"]]
    )
    fed = v.times(at_devices).current(p, q).times(at_devices.T)

    flowing, source = v.times(net.y_bus), net.source_current[:, None]
    problem.constrain(flowing.real + drawn.real - fed.real, source.real, source.real)
    problem.constrain(flowing.imag + drawn.imag - fed.imag, source.imag, source.imag)
    return v


def _add_limits(problem: _Problem, day: PhaseDay, net: _Network, v: _Phasors) -> None:
    """V_min² <= |V|² <= V_max², |I|² <= I_rated², and |V2|² <= (max_unbalance |V1|)²."""
    problem.constrain(v.abs_squared(), day.min_vm_pu**2, day.max_vm_pu**2)
    problem.constrain(v.times(net.y_rated).abs_squared(), -np.inf, 1)
    if day.max_unbalance_percent is None:
        return
    buses = [bus for bus, phase in net.nodes if phase == "a" and {(bus, "b"), (bus, "c")} <= set(net.nodes)]
    abc = np.array([net.incidence([(bus, phase) for phase in "abc"]) for bus in buses])
    positive = v.times(POSITIVE_SEQUENCE / 3 @ abc)
    negative = v.times(NEGATIVE_SEQUENCE / 3 @ abc * 100 / day.max_unbalance_percent)
    problem.constrain(negative.abs_squared() - positive.abs_squared(), -np.inf, 0)


def _add_bill(problem: _Problem, day: PhaseDay, net: _Network, v: _Phasors) -> ca.MX:
    """The meter nets the three phases at the source's bus: P = Σ Re(V conj(Y_source (E - V)))."""
    u = v.times(net.at_source)
    norton, shunted = np.outer(net.y_source @ net.emf, np.ones(problem.steps)), u.times(net.y_source)
    bought = ca.sum1(u.real * (norton.real - shunted.real) + u.imag * (norton.imag - shunted.imag))
    bill = problem.variable("bill", 1, -np.inf, np.inf, 0)
    problem.constrain(bill - bought @ _diagonal(day.buy), 0, np.inf)
    problem.constrain(bill - bought @ _diagonal(day.sell), 0, np.inf)
    return _total(bill)
