"""`reconfigure`: the radial state of the switches that costs least over a case's horizon.

The search holds the devices' setpoints, and a plan holds the switches, so the two take turns. The best few states of
each search are planned in full, and the AC flow's verdict and cost choose between them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.case.case import TARIFF, Case
from socp_ems.case.security import Reconfiguration
from socp_ems.devices.view import View, Window
from socp_ems.errors import InputError, some
from socp_ems.formulations.soft_limits import VIOLATION_PENALTY
from socp_ems.io.networks.pandapower_net.switches import switched_copy
from socp_ems.network.switching import Configuration, Key, label, operations
from socp_ems.optimization.switching.radial_search import Bill, RadialSearch
from socp_ems.optimization.switching.restoration import connections
from socp_ems.optimization.switching.sequence import switching_order
from socp_ems.results.result import Result
from socp_ems.simulation.operation import operation_of
from socp_ems.simulation.plan import horizon_of, optimize
from socp_ems.studies.options import with_options
from socp_ems.studies.switch_map import drawing_of, picture_of
from socp_ems.system.operation import Operation
from socp_ems.system.switched import SwitchedSystem

MAX_TURNS = 4
PLANNED_PER_SEARCH = 3
LATER_PATIENCE = 0.25
SAME_COST = 1e-7
NUDGE_KW = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class ReconfigurationStudy:
    """What `reconfigure` found.

    Attributes:
        open: The switches, or lines, that are then open: a list of (table, index).
        case: The case with them set, to plan or to run.
        operations: One row for each, in an order that cuts nobody off, with the loading that it leaves.
        plan, before: The least-cost plans with the new switches, and with those of the net.
        summary: Costs, losses and verdicts before and after, and the assumptions.
    """

    open: list[Key]
    case: Case
    operations: pd.DataFrame
    plan: Result
    before: Result
    summary: dict[str, Any]
    _system: SwitchedSystem
    _state: Configuration

    def report(self) -> str:
        """A web page that needs no network: the operations, and the new state on the map."""
        from socp_ems.report.switching_page import reconfiguration_page  # plotly is slow to import

        system = self._system
        return reconfiguration_page(
            self.summary, self.operations, *drawing_of(system), picture_of(system, self._state)
        )

    def __repr__(self) -> str:
        verdict = "secure" if self.plan.secure else "not secure"
        return (
            f"<Reconfiguration of '{self.case.name}': {len(self.operations)} operations, {verdict}, cost "
            f"{self.plan.cost:,.2f} in place of {self.before.cost:,.2f}>"
        )


def reconfigure(
    case: Case, switchable: str | None = None, max_operations: int | None = None, **settings: Any
) -> ReconfigurationStudy:
    """Find the radial state of the switches with the least cost over the horizon, within the limits.

    Arguments that are left out come from the case file's `[reconfigure]` table, if it has one.

    Args:
        case: Its net must come from pandapower or MATPOWER. It may be meshed.
        switchable: "switches", the default, for those of the net. With "lines", every line has one, and those out
            of service are open ties.
        max_operations: The most switches that may change. To move an open point takes two.
        **settings: Keys of a case file's `[run]` table, such as `start` or `horizon_hours`.

    Returns:
        The study, with the new `case`. If no state keeps the limits, it holds the one that breaks them least, and
        its `plan` is not secure.

    Raises:
        InputError: If the net has no switches, or if no state of them makes it radial.
    """
    keywords = {"switchable": switchable, "max_operations": max_operations, **settings}
    case, options = with_options(case, "reconfigure", Reconfiguration, keywords)
    given, (case, pickups) = case, _with_dark_loads_connected(case, options)
    most = options.max_operations and options.max_operations - len(pickups)
    turns = _Turns(SwitchedSystem(case, options.switchable, "reconfigure"), most)
    best = turns.run()
    found, plan = turns.planned[best]
    before = optimize(given) if pickups else turns.planned[turns.normal][1]

    steps = turns.operation(plan)
    lightest = int(np.abs(steps.kva.real.sum(axis=0)).argmin())
    order = switching_order(turns.system, steps[[lightest]], best)
    rows = [("close", *switch, np.nan, True) for switch in pickups] + [
        ("close" if own.closes else "open", *own.switch, own.max_loading_percent, own.within_limits)
        for own in order
    ]
    table = pd.DataFrame(rows, columns=["action", "table", "element", "max_loading_percent", "within_limits"])
    table.index = pd.RangeIndex(1, len(rows) + 1, name="order")
    time = (plan.fine or plan.tables)["p_kw"].index[lightest]
    summary = _summary(turns.system, before, plan, table, sorted(best.open), time)
    return ReconfigurationStudy(sorted(best.open), found, table, plan, before, summary, turns.system, best)


def _with_dark_loads_connected(case: Case, options: Reconfiguration) -> tuple[Case, list[Key]]:
    """And the switches that this closes. Any supply costs less than none."""
    if not case.dark_loads:
        return case, []
    system = SwitchedSystem(case, options.switchable, "reconfigure", keep_dark=False)
    normal = system.gear.normal
    nodes = system.gear.network.buses.node[system.closed_case.draws.bus].to_numpy()
    ways = connections(system, system.flow(normal), normal, nodes)
    state = min(ways, key=lambda state: operations(normal, state))
    if options.max_operations is not None and operations(normal, state) > options.max_operations:
        return case, []
    return case.rebuilt(net=switched_copy(case.net, normal, state)), sorted(normal.open - state.open)


class _Turns:
    def __init__(self, system: SwitchedSystem, max_operations: int | None) -> None:
        self.system, self.normal, self._most, case = system, system.gear.normal, max_operations, system.case
        first, *_, end = horizon_of(case)
        self._window = case.signals.window(case.signals.plant_edges(first, end))
        self.planned = {self.normal: (case, optimize(case))}
        self._price = case.price_scale(self._window)

    def operation(self, plan: Result) -> Operation:
        return operation_of(
            self.system, self._window, plan.fine or plan.tables, self.system.case.initial_states()
        )

    def _search(self, plan: Result, penalty: float) -> RadialSearch:
        bill = _bill(self.system.case, self._window, plan)
        return RadialSearch(self.system, self.operation(plan), bill, penalty * self._price, self._most)

    def run(self) -> Configuration:
        case, plan = self.planned[self.normal]
        search = self._search(plan, VIOLATION_PENALTY)
        best, searches = self._radial_start(search), [search]
        if case.devices:
            # Setpoints that heed no limit show where other switches would spare curtailment.
            searches.append(self._search(optimize(case, "lp", security=None, baseline=False), 1.0))
        radial = [best]
        for turn in range(MAX_TURNS):
            for search in searches:
                search.run(best, turn, LATER_PATIENCE if turn else 1.0)
                count = (
                    PLANNED_PER_SEARCH if case.devices or case.network.phases or case.settings.security else 1
                )
                radial += sorted(search.costs, key=search.costs.__getitem__)[:count]
            last, best = best, self._best(radial)
            if best == last or not case.devices:
                break
            searches = [self._search(self.planned[best][1], penalty) for penalty in (VIOLATION_PENALTY, 1.0)]
        return best

    def _radial_start(self, search: RadialSearch) -> Configuration:
        if (state := search.radial(self.normal)) is None:
            raise InputError(
                f"reconfigure: no state of the switches makes the net radial. {self.system.case.network.loop}"
            )
        if self._most is not None and (count := operations(self.normal, state)) > self._most:
            raise InputError(
                f"reconfigure: to open every loop takes {count} operations. Raise max_operations."
            )
        return state

    def _plan(self, state: Configuration) -> Result:
        if state not in self.planned:
            own = self.system.case
            case = own.rebuilt(net=switched_copy(own.net, self.normal, state))
            self.planned[state] = case, optimize(case)
        return self.planned[state][1]

    def _best(self, states: list[Configuration]) -> Configuration:
        """Secure ones by their cost, then the others by how far they break limits. Ties go to fewer operations."""

        def rank(state: Configuration) -> tuple[bool, float]:
            plan = self._plan(state)
            if plan.secure:
                return False, plan.cost
            return True, self._search(plan, VIOLATION_PENALTY).cost(state) + plan.summary["unserved_cost"]

        ranks = {state: rank(state) for state in dict.fromkeys(states)}
        insecure, least = min(ranks.values())
        equal = [state for state, own in ranks.items() if own <= (insecure, least + SAME_COST * abs(least))]
        return min(equal, key=lambda state: operations(self.normal, state))


def _bill(case: Case, window: Window, plan: Result) -> Bill:
    """Of energy and of the peaks. An island's losses are priced as if they were bought.

    Customers pay for what they take in the `plan`, whichever source supplies them. The rest is billed as one.
    """
    readings = (plan.fine or plan.tables)["readings"]
    customers_kw = sum(
        (readings[f"{own.name}.import_kw"] - readings[f"{own.name}.export_kw"]).to_numpy()
        for own in case.customers
    )
    tariff, view = case.tariff, View(window, TARIFF, {})
    grids = sum(not source.former for source in case.network.sources)

    def by_step(kw: np.ndarray) -> np.ndarray:
        costs = tariff.energy_cost(view, kw)
        costs[grids:] = kw[grids:] * tariff.prices(view)[0] * window.clock.hours
        beyond_paid = np.maximum(kw[:grids].max(axis=1, initial=0.0) - tariff.paid_peak_kw, 0.0)
        costs[np.arange(len(beyond_paid)), kw[:grids].argmax(axis=1)] += (
            tariff.demand_charge_per_kw * beyond_paid
        )
        return costs

    def bill(kw: np.ndarray) -> tuple[float, np.ndarray]:
        billed_kw = kw.sum(axis=0, keepdims=True) - customers_kw if case.customers else kw
        costs = by_step(billed_kw)
        return float(costs.sum()), np.broadcast_to(
            (by_step(billed_kw + NUDGE_KW) - costs) / NUDGE_KW, kw.shape
        )

    return bill


def _summary(
    system: SwitchedSystem,
    before: Result,
    plan: Result,
    table: pd.DataFrame,
    opened: list[Key],
    time: pd.Timestamp,
) -> dict[str, Any]:
    assumptions = [
        "The search is a heuristic with restarts. It gives no proof that no state is cheaper.",
        "The switches keep one state over the whole horizon, and their operations cost nothing.",
    ]
    if system.case.network.phases:
        assumptions.append("The search takes the phases to be balanced. Plans and verdicts do not.")
    if len(table):
        assumptions.append(
            f"The operations are judged at {time:%Y-%m-%d %H:%M}, the step with the least net load. Protection and "
            "the short-circuit level of the loops that they close are not modelled."
        )
    broken = table.index[~table.within_limits.astype(bool)]
    return {
        "case": system.case.name,
        "start": plan.summary["start"],
        "steps": plan.summary["steps"],
        "switchable": system.switchable,
        "open": [label(key) for key in opened],
        "operations": [f"{row.action} {row.table} {row.element}" for row in table.itertuples()],
        "currency": system.case.currency,
        "saving": before.cost - plan.cost,
        **{
            f"{key}{suffix}": result.summary[key]
            for suffix, result in (("", plan), ("_before", before))
            for key in ("secure", "cost", "losses_kwh", "vm_min_pu", "vm_max_pu", "max_loading_percent")
        },
        "causes": plan.summary["causes"],
        "warnings": [f"A limit is broken after operation {some(broken)}, until the next one."]
        * bool(len(broken) and plan.secure),
        "assumptions": [*assumptions, *plan.summary["assumptions"]],
    }
