"""What ties the devices of a plan together: balances, the contract's limits on storage, and fixed rules."""

from collections.abc import Callable
from functools import partial

from socp_ems.case.case import TARIFF
from socp_ems.devices.base import Balance, Carrier, Device, Outcome
from socp_ems.devices.builder import DeviceModel, ModelBuilder, once
from socp_ems.devices.carriers import members_of
from socp_ems.devices.commands import FOLLOW_RULE, P_KW, POSITION, Q_KVAR
from socp_ems.devices.hybrid import Hybrid
from socp_ems.devices.site import Site
from socp_ems.devices.view import State, Window
from socp_ems.modelling.model import Expression
from socp_ems.system.power_system import PowerSystem

VENTING_PENALTY = 0.2  # of that of a need: too much heat is better than too little


def close_balances(written: DeviceModel, size_kw: float) -> None:
    for balance, terms in written.balances.items():
        vented = 0.0
        if balance[0] == Carrier.HEAT:  # a unit that may not stop yet must get rid of its heat
            vented = ModelBuilder(written, TARIFF).shortfall(size_kw, VENTING_PENALTY, per_hour=True)
        written.model.require(sum(terms.values()) == vented)


def limit_storage(written: DeviceModel, system: PowerSystem, account: int, size_kw: float) -> None:
    """The `charge_limit` and `discharge_limit` of the account's tariff."""
    accounts, builder = system.accounts, ModelBuilder(written, TARIFF)
    tariff = accounts.tariffs[account]
    devices = [d for d in system.case.electric_devices if d.bus is None or accounts.of[d.name] == account]
    if not tariff.limits_storage or not any(device.category == "storage" for device in devices):
        return

    shares = once(lambda view: accounts.shares(view.window))

    def part(device: Device) -> Expression:
        if device.bus is not None or len(accounts) == 1:
            return written.injections[device.name, "p_kw"]
        # Its injection holds a product already, so a variable stands in for it.
        p_kw = builder.variable(size_kw)
        builder.require(p_kw == written.injections[device.name, "p_kw"])
        return builder.times(lambda view: shares(view)[device.name][account], p_kw)

    def fed(category: str) -> Expression:
        return sum((part(d) for d in devices if d.category == category), builder.given(0.0))

    allowed = once(lambda view: accounts.storage_range_kw(view.window, account))
    # A device that follows its rule could leave no way to keep them.
    beyond = builder.shortfall(size_kw, per_hour=True) if any(device.by_rule for device in devices) else 0.0
    if tariff.charge_limit != "none":
        builder.require(
            -fed("storage") <= fed("generation") + builder.given(lambda view: allowed(view)[0]) + beyond
        )
    if tariff.discharge_limit != "none":
        builder.require(
            fed("storage") <= -fed("load") + builder.given(lambda view: allowed(view)[1]) + beyond
        )


def share_ratings(written: DeviceModel, hybrids: list[Hybrid]) -> None:
    """(P_battery + P_solar)² + Q² <= S². Those that follow their rules keep it by themselves."""
    for hybrid in hybrids:
        if not hybrid.battery.by_rule:
            builder, powers = ModelBuilder(written, name := hybrid.battery.name), written.injections
            p_kw = powers[name, P_KW] + powers[hybrid.solar.name, P_KW]
            q_kvar = powers.get((name, Q_KVAR), builder.given(0.0))
            builder.limit_norm([p_kw, q_kvar], builder.given(hybrid.rating_kva))


def hold_position(builder: ModelBuilder, device: Device, position: Expression) -> None:
    """A position stays where it starts, until `optimization/positions` writes another into the solution."""
    builder.require(position == builder.given(lambda view: view.state[POSITION]))
    builder.command(*((FOLLOW_RULE, builder.given(1.0)) if device.by_rule else (POSITION, position)))


def formulate_by_rule(builder: ModelBuilder, device: Device) -> None:
    """The plan takes as given what `expected_by_rule` has put into the device's state."""

    def given(read: Callable[[Outcome], float]) -> Expression:
        return builder.given(lambda view: [read(outcome) for outcome in view.state["expected"]])

    if device.electric:
        q_kvar = given(lambda outcome: outcome.q_kvar) if device.gives_reactive_power else None
        builder.inject(given(lambda outcome: outcome.p_kw), q_kvar)
    for port in device.ports:
        builder.feed(port.balance, given(partial(_flow, port.balance)))
    builder.command(FOLLOW_RULE, builder.given(1.0))


def _flow(balance: Balance, outcome: Outcome) -> float:
    return outcome.flows[balance]


def expected_by_rule(system: PowerSystem, window: Window, states: dict[str, State]) -> dict[str, State]:
    """The states of the devices that follow their rules, with what they will do if the forecast comes true.

    A rule that looks at other devices sees them follow theirs.
    """
    devices = system.case.devices
    if not (ruled := [device for device in devices if device.by_rule and POSITION not in device.controls]):
        return {}
    acting = devices if any(device.ports or device.category == "storage" for device in ruled) else ruled
    balances, surplus_kw = members_of(acting), -system.accounts.fixed_kw(window)
    steps, present = [], states
    for step in range(len(window)):
        now = window.step(step)
        site = Site(acting, balances, present, now)
        steps.append(site.respond(site.rules(system.accounts.shares(now), surplus_kw[:, step], {})))
        present = {name: outcome.state for name, outcome in steps[-1].items()}
    return {device.name: {"expected": [outcomes[device.name] for outcomes in steps]} for device in ruled}
