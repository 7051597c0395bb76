"""Holds a result against its raw inputs. Neither this file nor any that it imports uses the product.

Secure means that every load is served, and that every limit of the network, the meters and the equipment holds,
on every phase and in every minute. Only the setpoints are taken from the result. All else in it is checked.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import pandapower as pp

from tests.judge.equipment import SLACK_KW, stated_range, units_of
from tests.judge.flows import WINDINGS, has_phase_data, power_flow
from tests.judge.inputs import HOURS_PER_MINUTE

VOLTAGE_PU, LOADING_POINTS = 1e-4, 0.1  # the tolerances of a secure result
METER_KW, METER_SHARE = 0.01, 1e-3
BAND = 0.05  # of a tolerance: this close to it, either verdict is right
FLOW_ERROR_KW = 2e-3  # between two sound power flows
ROUNDING_KW = 1e-3  # of a solver: a load that lacks less is served
FALSE_SECURE, FALSE_ALARM = "false secure", "false alarm"


@dataclass
class Judgement:
    secure: bool | None = None  # None within the band
    faults: list[str] = field(default_factory=list)  # each starts with its kind

    def compare(self, what, reported, true, slack):
        error = np.abs(np.asarray(reported, float) - true)
        if not (error <= slack).all():
            at = error.argmax()
            self.faults.append(
                f"{what}: reported {np.ravel(reported)[at]:.6g}, true {np.ravel(true)[at]:.6g}"
            )


def judge(inputs, result):
    found, units = Judgement(), units_of(inputs)
    _check_steps(found, inputs, result)
    if result.summary["fallback_steps"]:
        found.faults.append(f"fallback: {result.summary['fallbacks']}")
    if (result.violations.limit == "pandapower_audit").any():
        found.faults.append("audit: pandapower does not confirm the product's flow")
    powers = [_setpoints(inputs, result, unit) for unit in units]
    try:
        flow = power_flow(inputs, units, powers, _has_phases(inputs.net))
        excess = excesses(inputs, flow)
    except pp.LoadflowNotConverged:
        _check_verdict(found, result, {("power flow", "the net"): np.array([np.inf])})
        return found

    cut_kw, running_cost = inputs.sample(0), 0.0
    for unit, power in zip(units, powers, strict=True):
        if np.isnan(flow.vm_pu[unit.bus]).all():
            cut_kw += np.maximum(-power.real, 0.0)
            continue
        _check_unit(found, inputs, result, unit, power)
        running_cost += unit.cost(power)
        if unit.is_demand:
            cut_kw += power.real - unit.p_range[0]
    _check_verdict(found, result, excess | {("unserved", "load"): cut_kw / ROUNDING_KW})
    _check_flow(found, inputs, result, flow)
    _check_cost(found, inputs, result, flow, cut_kw, running_cost)
    _check_assumptions(found, inputs, result)
    if "policy" not in inputs.run and max(over.max() for over in excess.values()) > 1:
        _check_against_doing_nothing(found, inputs, units, powers)
    return found


def _by_minute(inputs, result, name, column):
    return inputs.held((result.fine or result.tables)[name][column])


def _setpoints(inputs, result, unit):
    """P + jQ. A row of the net that the result does not name follows its own power."""
    if unit.name not in result.p_kw:
        return unit.idle(len(inputs.minutes))
    return _by_minute(inputs, result, "p_kw", unit.name) + 1j * _by_minute(
        inputs, result, "q_kvar", unit.name
    )


def _is_unbalanced(net):
    return bool(len(net.asymmetric_load) or len(net.asymmetric_sgen))


def _has_phases(net):
    return _is_unbalanced(net) and has_phase_data(net)


def _in_outage(inputs):
    return sum(map(inputs.during, inputs.tariff.get("outages", ())), inputs.sample(0)) > 0


def _contract(inputs, name):
    """A price or a limit of the tariff in each minute, with its signals."""
    values = inputs.sample(inputs.tariff.get(name, np.inf))
    for signal in inputs.tariff.get("signals", ()):
        changed = np.minimum(values + signal.get(f"{name}_change", 0.0), signal.get(name, np.inf))
        values = np.where(inputs.during(signal), changed, values)
    return values


def rated_ka(net, table, cells):
    """The current at each end that counts as a loading of 100%."""
    if table == "switch":
        return cells.get("in_ka", np.inf)
    factor = cells.get("df", 1.0) * cells.get("parallel", 1)
    if table in WINDINGS:
        mva = [cells["sn_mva" if table == "trafo" else f"sn_{side}_mva"] for side in WINDINGS[table]]
        return factor * np.divide(mva, [cells[f"vn_{side}_kv"] for side in WINDINGS[table]]) / np.sqrt(3)
    return factor * (net.std_types["line"].get(cells.get("std_type"), {}) | cells).get("max_i_ka", np.inf)


def excesses(inputs, flow):
    """By kind of limit and element: how far beyond it each minute is, in tolerances."""
    excess, outage = {}, _in_outage(inputs)
    for bus, cells in inputs.rows("bus"):
        if not np.isnan(vm := flow.vm_pu[bus]).all():
            excess["low voltage", f"bus {bus}"] = (cells.get("min_vm_pu", 0.9) - vm.min(axis=1)) / VOLTAGE_PU
            excess["high voltage", f"bus {bus}"] = (vm.max(axis=1) - cells.get("max_vm_pu", 1.1)) / VOLTAGE_PU
    for table in ("line", *WINDINGS, "switch"):
        for index, cells in inputs.rows(table):
            if (table, index) in flow.current_ka:
                percent = (100 * flow.current_ka[table, index] / rated_ka(inputs.net, table, cells)).max(
                    axis=1
                )
                over = percent - cells.get("max_loading_percent", 100.0)
                excess["loading", f"{table} {index}"] = over / LOADING_POINTS
    for index, cells in inputs.rows("ext_grid"):
        kva, (least_kw, most_kw) = flow.meter_kva[index], stated_range(cells, "p_mw")
        least_kvar, most_kvar = stated_range(cells, "q_mvar")
        for kind, value, bound in (
            ("import", kva.real, np.minimum(most_kw, _contract(inputs, "import_limit_kw"))),
            ("export", -kva.real, np.minimum(-least_kw, _contract(inputs, "export_limit_kw"))),
            ("reactive import", kva.imag, most_kvar),
            ("reactive export", -kva.imag, -least_kvar),
        ):
            bound = np.where(outage, 0.0, np.minimum(bound, 1e9))
            tolerance = np.maximum(METER_KW, METER_SHARE * np.abs(bound))
            excess[kind, f"ext_grid {index}"] = (value - bound) / tolerance
    return excess


def _check_steps(found, inputs, result):
    """A table has one row a step, which is the mean of the step's minutes."""
    for name in ("p_kw", "q_kvar", "grid_kw"):
        table = result.tables[name]
        if list(table.index) != list(inputs.minutes[:: inputs.step_minutes]):
            found.faults.append(f"steps: the rows of {name} are not the steps")
            continue
        for column in table:
            means = _by_minute(inputs, result, name, column).reshape(inputs.steps, -1).mean(axis=1)
            found.compare(f"steps: {name} of {column}", table[column], means, 1e-6)


def _check_unit(found, inputs, result, unit, power):
    found.faults += [f"equipment: {unit.name} leaves {what}" for what in unit.impossible(power)]
    if unit.has_choice and unit.name not in result.p_kw:
        found.faults.append(f"equipment: {unit.name} has no schedule")
    elif store := unit.store:
        soc, ends = store.soc(power.real), slice(inputs.step_minutes - 1, None, inputs.step_minutes)
        seen = store.present[ends]
        found.compare(f"equipment: soc of {unit.name}", result.soc[unit.name][seen], soc[ends][seen], 1e-6)
        is_named = any(line.startswith(unit.name) for line in result.summary["unmet"])
        if not store.present[-1] and soc[-1] < 0.998 * store.soc_target and not is_named:
            found.faults.append(
                f"unmet: {unit.name} leaves short of its target, and the result does not say so"
            )


def _check_verdict(found, result, excess):
    (kind, name), over = max(excess.items(), key=lambda item: item[1].max())
    worst = f"{kind} of {name}, {over.max():.2f} tolerances beyond its limit in minute {over.argmax()}"
    if abs(over.max() - 1) > BAND:
        found.secure = bool(over.max() < 1)
    if result.secure and found.secure is False:
        found.faults.append(f"{FALSE_SECURE}: {worst}")
    if not result.secure and found.secure:
        found.faults.append(f"{FALSE_ALARM}: {result.summary['causes']}, but the worst is {worst}")


def _check_flow(found, inputs, result, flow):
    for index, kva in flow.meter_kva.items():
        reported = _by_minute(inputs, result, "grid_kw", f"ext_grid {index}")
        found.compare(f"flow: ext_grid {index}", reported, kva.real * ~_in_outage(inputs), FLOW_ERROR_KW)
    vm = np.hstack(list(flow.vm_pu.values()))
    reported = [result.summary["vm_min_pu"], result.summary["vm_max_pu"]]
    found.compare("flow: extreme voltage", reported, [np.nanmin(vm), np.nanmax(vm)], BAND * VOLTAGE_PU)


def _check_cost(found, inputs, result, flow, cut_kw, running_cost):
    """cost = Σ Δt (buy import - sell export) + demand charges + wear and fuel + the value of unserved load."""
    tariff, outage, hours = inputs.tariff, _in_outage(inputs), len(inputs.minutes) * HOURS_PER_MINUTE
    buy, sell, charge = (
        _contract(inputs, "buy"),
        _contract(inputs, "sell"),
        tariff.get("demand_charge_per_kw", 0),
    )
    period = inputs.minutes.day if tariff.get("billing_period") == "day" else inputs.minutes.month
    bill, unserved_kw = 0.0, cut_kw
    for kva in flow.meter_kva.values():
        unserved_kw = unserved_kw + outage * np.maximum(kva.real, 0.0)
        kw = kva.real * ~outage
        bill += (np.where(kw > 0, buy, sell) * kw).sum() * HOURS_PER_MINUTE
        for number in period.unique():
            paid_kw = tariff.get("paid_peak_kw", 0.0) if number == period[0] else 0.0
            bill += charge * max(kw[period == number].max() - paid_kw, 0.0)
    kwh, value = result.summary["unserved_kwh"], result.summary["unserved_cost"]
    slack = len(flow.meter_kva) * FLOW_ERROR_KW * (np.abs([buy, sell]).max() * hours + charge)
    found.compare("bill", result.cost - value, bill + running_cost, slack)
    slack = 2 * SLACK_KW * (unserved_kw > 0).sum() * HOURS_PER_MINUTE + 1e-9
    found.compare("unserved: kWh", kwh, unserved_kw.sum() * HOURS_PER_MINUTE, slack)
    if "unserved_per_kwh" in tariff:
        found.compare("unserved: cost", value, tariff["unserved_per_kwh"] * kwh, 1e-6)
    elif value < buy.max() * kwh:
        found.faults.append(f"unserved: {kwh:.3g} kWh at {value:.3g} look like a saving")


def _check_assumptions(found, inputs, result):
    """What cannot be honoured must be listed."""
    net, listed, wanted = inputs.net, " ".join(result.summary["assumptions"]), []
    if _is_unbalanced(net) and not has_phase_data(net):
        wanted.append("phases were not checked")
    for index, cells in inputs.rows("line"):
        if rated_ka(net, "line", cells) == np.inf:
            wanted.append(rf"line [^.]*\b{index}\b")
    for index, cells in inputs.rows("trafo"):
        if cells["tap_pos"] != cells["tap_neutral"] and cells.get("tap_changer_type") != "Ratio":
            wanted.append(rf"trafo [^.]*\b{index}\b[^.]* has a tap_pos without effect")
    found.faults += [f"assumptions: '{words}' is missing" for words in wanted if not re.search(words, listed)]


def _check_against_doing_nothing(found, inputs, units, powers):
    """Of each kind of limit, neither the worst violation nor their sum is larger than with no plan."""
    phases = _has_phases(inputs.net) and inputs.run.get("network") != "socp"  # which plans as if balanced
    try:
        planned, idle = (
            excesses(inputs, power_flow(inputs, units, own, phases))
            for own in (powers, [unit.idle(len(inputs.minutes)) for unit in units])
        )
    except pp.LoadflowNotConverged:
        return
    for (
        kind,
        element,
    ) in idle:  # serving an outage's load may add reactive losses, up to the power that it saves
        if kind.startswith("reactive"):
            idle[kind, element] += _in_outage(inputs) * np.abs(idle["import", element])
    for kind in sorted({kind for kind, _ in planned}):
        ours, theirs = (
            np.array([over for key, over in run.items() if key[0] == kind]) for run in (planned, idle)
        )
        ours, theirs = np.maximum(ours - 1 - BAND, 0.0), np.maximum(theirs, 0.0)
        for name, measure in (("worst", np.max), ("sum", np.sum)):
            if measure(ours) > measure(theirs):
                found.faults.append(
                    f"worse than doing nothing: {name} of {kind}, {measure(ours):.1f} against {measure(theirs):.1f}"
                )
