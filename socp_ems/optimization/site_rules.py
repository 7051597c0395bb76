"""What ties the devices of a plan together: balances, the contract's limits on storage, and fixed rules."""

import math
from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.case.wiring import Wiring
from socp_ems.devices.base import Balance, Carrier, Device, Outcome
from socp_ems.devices.carriers import members_of
from socp_ems.devices.scope import Formulation, Scope, once
from socp_ems.devices.site import Site
from socp_ems.devices.view import State, Window
from socp_ems.modelling.model import Expression

VENTING_PENALTY = 0.2  # of that of a need: too much heat is better than too little


def close_balances(written: Formulation, size_kw: float) -> None:
    for balance, terms in written.balances.items():
        vented = 0.0
        if balance[0] == Carrier.HEAT:  # a unit that may not stop yet must get rid of its heat
            vented = Scope(written, TARIFF).shortfall(size_kw, VENTING_PENALTY, per_hour=True)
        written.model.require(cp.sum(list(terms.values())) == vented)


def limit_storage(written: Formulation, wiring: Wiring, meter: int, size_kw: float) -> None:
    """The tariff's `charge_limit` and `discharge_limit`."""
    tariff, scope = wiring.case.tariff, Scope(written, TARIFF)
    here = wiring.link_control[wiring.link_areas[meter] > 0]
    devices = [d for d in wiring.case.electric_devices if wiring.control_of[d.name, "p_kw"] in here]
    if not tariff.limits_storage or not any(device.category == "storage" for device in devices):
        return

    shares = once(lambda view: wiring.meter_shares(view.window))

    def part(device: Device) -> Expression:
        if device.bus is not None or wiring.feeder.roots == 1:
            return written.injections[device.name, "p_kw"]
        # Its injection holds a product already, so a variable stands in for it.
        p_kw = scope.variable(size_kw)
        scope.require(p_kw == written.injections[device.name, "p_kw"])
        return scope.times(lambda view: shares(view)[device.name][meter], p_kw)

    def fed(category: str) -> Expression:
        return cp.sum([scope.given(0.0), *(part(d) for d in devices if d.category == category)])

    allowed = once(lambda view: wiring.storage_range_kw(view.window, meter))
    # A device that follows its rule could leave no way to keep them.
    beyond = scope.shortfall(size_kw, per_hour=True) if any(device.by_rule for device in devices) else 0.0
    if tariff.charge_limit != "none":
        scope.require(
            -fed("storage") <= fed("generation") + scope.given(lambda view: allowed(view)[0]) + beyond
        )
    if tariff.discharge_limit != "none":
        scope.require(fed("storage") <= -fed("load") + scope.given(lambda view: allowed(view)[1]) + beyond)


def allowed_kw(
    wiring: Wiring, battery: Device, outcomes: dict[str, Outcome], now: Window
) -> tuple[float, float]:
    """The range that the same limits leave a battery in the present step, beside what the others do."""
    if not wiring.case.tariff.limits_storage:
        return -math.inf, math.inf
    meter, shares = wiring.area_of[battery.name], wiring.meter_shares(now)
    fed = dict.fromkeys(("load", "generation", "storage"), 0.0)
    for device in wiring.case.electric_devices:
        if device is not battery:
            fed[device.category] += shares[device.name][meter, 0] * outcomes[device.name].p_kw
    take, give = (float(np.min(kw)) for kw in wiring.storage_range_kw(now, meter))
    return min(-take - fed["generation"] - fed["storage"], 0.0), max(give - fed["load"] - fed["storage"], 0.0)


def formulate_by_rule(scope: Scope, device: Device) -> None:
    """The plan takes as given what `expected_by_rule` has put into the device's state."""

    def given(read: Callable[[Outcome], float]) -> Expression:
        return scope.given(lambda view: [read(outcome) for outcome in view.state["expected"]])

    if device.electric:
        q_kvar = given(lambda outcome: outcome.q_kvar) if device.gives_reactive_power else None
        scope.inject(given(lambda outcome: outcome.p_kw), q_kvar)
    for port in device.ports:
        scope.feed(port.balance, given(partial(_flow, port.balance)))
    scope.command("follow_rule", scope.given(1.0))


def _flow(balance: Balance, outcome: Outcome) -> float:
    return outcome.flows[balance]


def expected_by_rule(wiring: Wiring, window: Window, states: dict[str, State]) -> dict[str, State]:
    """The states of the devices that follow their rules, with what they will do if the forecast comes true.

    A rule that looks at other devices sees them follow theirs.
    """
    devices = wiring.case.devices
    if not (ruled := [device for device in devices if device.by_rule]):
        return {}
    acting = devices if any(device.ports or device.category == "storage" for device in ruled) else ruled
    balances, surplus_kw = members_of(acting), -wiring.fixed_kw(window)
    steps, present = [], states
    for step in range(len(window)):
        now = window.step(step)
        site = Site(acting, balances, present, now)
        steps.append(site.respond(site.rules(wiring.meter_shares(now), surplus_kw[:, step], {})))
        present = {name: outcome.state for name, outcome in steps[-1].items()}
    return {device.name: {"expected": [outcomes[device.name] for outcomes in steps]} for device in ruled}
