"""What a result's devices did, or what they do without any plan, as the studies of outages need it."""

import numpy as np

from socp_ems.case.case import Case
from socp_ems.case.timeline import seconds_of
from socp_ems.devices.view import State, Window
from socp_ems.errors import InputError
from socp_ems.optimization.playback import play
from socp_ems.results.result import Result
from socp_ems.results.tables import Tables, load_shares
from socp_ems.system.operation import Operation
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.switched import SwitchedSystem

GRID_SETTINGS = ("step_minutes", "decision_minutes", "fine_minutes")


def case_of(case: Case, plan: Result) -> tuple[Case, np.ndarray]:
    """The case on the time grid of a result, and the ticks between the result's intervals."""
    if not isinstance(plan, Result):
        raise InputError(f"plan is a {type(plan).__name__}. Give a result of ems.optimize or ems.simulate.")
    grid = {key: value for key, value in plan.summary.get("settings", {}).items() if key in GRID_SETTINGS}
    case = case.replace(**grid, step_means=not plan.fine)
    timeline, steps = case.signals.timeline, plan.steps
    has_its_devices = set(plan.p_kw) == {device.name for device in case.devices if device.bus is not None}
    if not (has_its_devices and np.allclose(3600 * steps.hours, timeline.row_seconds)):
        raise InputError(
            "The plan has other devices or steps than the case. Pass the case that it came from."
        )
    edges = edges_of_tables(case, plan.tables, plan.fine)
    case.signals.require(edges[0], edges[-1])
    return case, edges


def edges_of_tables(case: Case, tables: Tables, fine: Tables) -> np.ndarray:
    timeline, rows = case.signals.timeline, tables["steps"].index
    starts = (seconds_of((fine or tables)["p_kw"].index) - timeline.first_second) // timeline.tick_seconds
    return np.append(starts, timeline.tick_of(rows[0]) + len(rows) * timeline.ticks_per_row)


def operation_of(
    system: SwitchedSystem, window: Window, tables: Tables, states: dict[str, State]
) -> Operation:
    """From tables with a row for each step of the window. The devices began in `states`."""
    names, readings = list(system.item_of), tables["readings"]
    fed_kva = (tables["p_kw"][names].to_numpy() + 1j * tables["q_kvar"][names].to_numpy()).T
    shares = {name: share.to_numpy() for name, share in load_shares(readings).items()}
    soc = [[states[store.name]["soc"], *readings[f"{store.name}.soc"].iloc[:-1]] for store in system.stores]
    positions = readings[[f"{device.name}.position" for device in system.case.positioned]].to_numpy().T
    return system.operation(window, fed_kva, shares, np.reshape(soc, (-1, len(window))), positions)


def idle_operation(system: SwitchedSystem, window: Window) -> Operation:
    """Storage rests, and everything else follows its rule."""
    whole, states = PowerSystem(system.case), system.case.initial_states()
    course = play(whole, window, states, lambda _, devices: devices.idle())
    after = dict(course.outcomes)
    soc = [
        [
            states[store.name]["soc"],
            *(after[step][store.name].state["soc"] for step in range(len(window) - 1)),
        ]
        for store in system.stores
    ]
    return system.of_controls(whole.injections, window, course.controls, np.reshape(soc, (-1, len(window))))
