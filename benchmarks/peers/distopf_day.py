"""A day on an unbalanced feeder in distopf 1.0.2: three-phase LinDistFlow in Pyomo, solved by HiGHS.

    v_j = v_i - 2 Re(Z̃_ij conj(S_ij)),    S_ij = s_j + Σ_k S_jk,

where v is |V|² by phase, and Z̃ is the line's impedance matrix, rotated as if the voltages were balanced.

What this model leaves out:
- Losses and line charging, so its own cost is too low.
- The regulators' control. It has one fixed ratio for the whole day, or taps as integer decisions, but no
  voltage band and no line-drop compensation. Here each step is given the taps that OpenDSS had.
- Delta connections. A delta load becomes the wye loads that it equals at no-load voltages, and a delta
  winding is a series impedance.
- Loads of different models at one bus. They share one linear voltage dependence.
- A limit on unbalance.

Its nonlinear branch-flow model has losses, but needs IPOPT as a program, and is not compared.
"""

import time
from dataclasses import dataclass

import distopf
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from distopf.pyomo_models import add_constraints, create_lindist_model

from .opendss_replay import PHASE_NODES, PhaseReplay, bus_names, compiled, copied, replay
from .phase_days import PhaseDay

BASE_KW = 1000.0  # distopf's default, of one phase
TAP_STEP = 0.00625
MAX_ROUNDS = 6


@dataclass(frozen=True)
class DistopfPlan:
    cost: float  # its own objective
    p_kw: pd.DataFrame  # time x device name; positive feeds the grid
    vm_phase_pu: pd.DataFrame  # time x (bus, phase): what it predicts for p_kw, at the taps of `replayed`
    replayed: PhaseReplay
    seconds: float  # to read the feeder, build the model and solve it once: the median of the rounds
    rounds: int


def solve_distopf(day: PhaseDay) -> DistopfPlan:
    """Alternate between distopf and OpenDSS, until the plan leads to the taps that it was made for.

    The taps may never settle. So the voltages come from one more solution of its equations, with the last
    plan's setpoints and the taps of their replay. Their error is then the model's alone.
    """
    controls, taps = _regulated_phases(day), replay(day, day.uncontrolled_kw()).taps
    loads_per_bus, seconds = _loads_per_bus(day), []
    for _ in range(MAX_ROUNDS):
        began = time.perf_counter()
        model = _Model(day, controls, loads_per_bus)
        model.set_taps(taps)
        cost, p_kw = model.solve(), model.p_kw()
        seconds.append(time.perf_counter() - began)
        replayed = replay(day, p_kw)
        if replayed.taps.equals(taps):
            break
        taps = replayed.taps
    model.set_taps(replayed.taps)
    model.hold_setpoints()
    model.solve()
    return DistopfPlan(cost, p_kw, model.vm_phase_pu(), replayed, float(np.median(seconds)), len(seconds))


class _Model:
    """distopf's model of the day, with the taps of each step, the final charge and our objective added."""

    def __init__(self, day: PhaseDay, controls: dict[tuple[str, str], str], loads_per_bus: pd.Series) -> None:
        plain = all(len(device["phases"]) == 1 and not device.get("rating_kva") for device in day.devices)
        if not plain or day.max_unbalance_percent is not None or (day.buy != day.sell).any():
            raise ValueError(
                "This peer takes unrated devices on one phase, one price, and no unbalance limit"
            )
        self._day, self._controls = day, controls
        with copied(day.master) as master:
            feeder = distopf.create_case(master)
        self._ids = dict(zip(feeder.bus_data.name, feeder.bus_data.id, strict=True))
        self._model = model = create_lindist_model(self._case(feeder, loads_per_bus))
        add_constraints(model, circular_constraints=False)

        last = model.time_set.last()
        model.final_charge = pyo.Constraint(model.bat_set, rule=lambda m, b: m.soc[b, last] >= m.start_soc[b])
        head = [branch for branch in model.branch_phase_set if branch[0] in model.swing_bus_set]
        wear = {self._ids[battery["bus"]]: battery["wear_per_kwh"] for battery in day.batteries}
        per_hour = sum(
            day.buy[t] * sum(model.p_flow[*branch, t] for branch in head)
            + sum(price * (model.p_charge[b, t] + model.p_discharge[b, t]) for b, price in wear.items())
            for t in model.time_set
        )
        model.objective = pyo.Objective(expr=per_hour * BASE_KW * day.step_hours)

    def set_taps(self, taps: pd.DataFrame) -> None:
        """v_regulated = (1 + 0.00625 tap)² v, in place of its one ratio for the day."""
        model = self._model
        for (before, after, phase, t), equation in model.regulator_ratio.items():
            ratio = 1 + TAP_STEP * taps[self._controls[model.name_map[after], phase]].iloc[t]
            equation.set_value(model.v2_reg[before, after, phase, t] == ratio**2 * model.v2[before, phase, t])

    def hold_setpoints(self) -> None:
        """Leave only a power flow."""
        model = self._model
        model.p_gen.fix()
        model.p_bat.fix()
        model.voltage_limits.deactivate()

    def solve(self) -> float:
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(self._model))
        return pyo.value(self._model.objective)

    def p_kw(self) -> pd.DataFrame:
        model, columns = self._model, {}
        for power, devices in ((model.p_bat, self._day.batteries), (model.p_gen, self._day.solar)):
            for device in devices:
                site = self._ids[device["bus"]], device["phases"]
                columns[device["name"]] = [BASE_KW * power[*site, t].value for t in model.time_set]
        return pd.DataFrame(columns, self._day.index)

    def vm_phase_pu(self) -> pd.DataFrame:
        model = self._model
        squared = {
            (model.name_map[bus], phase): [model.v2[bus, phase, t].value for t in model.time_set]
            for bus, phase in model.bus_phase_set
        }
        return pd.DataFrame(squared, self._day.index) ** 0.5

    def _case(self, feeder: distopf.Case, loads_per_bus: pd.Series) -> distopf.Case:
        day = self._day
        buses = feeder.bus_data.assign(v_min=day.min_vm_pu, v_max=day.max_vm_pu)
        # Its reader adds up the voltage exponents of a bus's loads: 6 for three impedances. Take their mean.
        count = buses.name.map(loads_per_bus).fillna(1)
        buses[["cvr_p", "cvr_q"]] = buses[["cvr_p", "cvr_q"]].div(count, axis=0)
        available = {plant["name"]: plant["available_kw"].to_numpy() / BASE_KW for plant in day.solar}
        return distopf.Case(
            feeder.branch_data,
            buses,
            pd.DataFrame(map(self._generator, day.solar)),
            feeder.cap_data,
            feeder.reg_data,
            bat_data=pd.DataFrame(map(self._battery, day.batteries)),
            schedules=pd.DataFrame({"time": range(len(day.index)), "default": day.load_shape, **available}),
            n_steps=len(day.index),
            delta_t=day.step_hours,
        )

    def _generator(self, plant: dict) -> dict:
        """Of 1 pu, so that its schedule is the available power."""
        row = {"id": self._ids[plant["bus"]], "name": plant["name"], "phases": plant["phases"]}
        for phase in PHASE_NODES:
            size = float(phase in plant["phases"])
            row |= {f"p_{phase}": size, f"q_{phase}": 0.0, f"s_{phase}_max": size}
        return row | {"control_variable": "P", "gen_shape": plant["name"]}

    def _battery(self, battery: dict) -> dict:
        """Its Pyomo model never divides by the capacity, so the states of charge are given as energies."""
        capacity = battery["capacity_kwh"] / BASE_KW
        return {
            "id": self._ids[battery["bus"]],
            "s_max": battery["power_kw"] / BASE_KW,
            "energy_capacity": capacity,
            "min_soc": battery["soc_min"] * capacity,
            "max_soc": battery["soc_max"] * capacity,
            "start_soc": battery["soc_initial"] * capacity,
            "control_variable": "P",
        } | {key: battery[key] for key in ("name", "phases", "charge_efficiency", "discharge_efficiency")}


def _loads_per_bus(day: PhaseDay) -> pd.Series:
    with compiled(day.master) as dss:
        circuit = dss.ActiveCircuit
        return pd.Series([bus_names(circuit.ActiveCktElement)[0] for _ in circuit.Loads]).value_counts()


def _regulated_phases(day: PhaseDay) -> dict[tuple[str, str], str]:
    """The RegControl of each (bus, phase) on a regulator's output side."""
    controls = {}
    with compiled(day.master) as dss:
        circuit = dss.ActiveCircuit
        for name, transformer in [(control.Name, control.Transformer) for control in circuit.RegControls]:
            circuit.SetActiveElement(f"Transformer.{transformer}")
            element = circuit.ActiveCktElement
            phases = [phase for phase, node in PHASE_NODES.items() if node in element.NodeOrder]
            controls |= {(bus_names(element)[1], phase): name for phase in phases}
    return controls
