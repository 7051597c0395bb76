"""A customer's own controller, which keeps the import and export limits of its meter in each interval.

Storage first stops working against the limit. Then generation moves, and then storage helps. Against too much import,
flexible loads then wait, and last sheddable loads are shed. What is left is a violation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from socp_ems.devices.base import ROUNDING_KW, Device, Outcome, clip
from socp_ems.devices.commands import CURTAILED_KW, P_KW, RESTS, Command
from socp_ems.powerflow.limits import METER_TOLERANCE_KW, METER_TOLERANCE_SHARE
from socp_ems.system.balancing import Commands, Outcomes, drawn_kw

if TYPE_CHECKING:
    from socp_ems.system.response import DeviceResponse

LIMITED_KW = "limited_kw"  # a reading of the meter: how far the controller has moved its power
MAX_ROUNDS = 6  # a move changes the voltage, and what a heat circuit or a shared inverter allows


def keep_customer_limits(
    devices: DeviceResponse, commands: Commands, follow: Callable[[Commands], Outcomes]
) -> Outcomes:
    """`follow` gives the outcomes of any commands. A meter's outcome holds the limit that stays broken."""
    accounts, outcomes = devices.system.accounts, follow(commands)
    import_kw, export_kw = accounts.limits_kw(devices.now)[:, :, 0]

    def measure() -> tuple[np.ndarray, np.ndarray]:
        kw = devices.customers_kw(outcomes)
        return kw, np.clip(kw, -export_kw, import_kw)

    kw, allowed = measure()
    first_kw = kw
    for _ in range(MAX_ROUNDS):
        moves: Commands = {}
        for number in np.flatnonzero(np.abs(kw - allowed) > ROUNDING_KW):
            members = [devices.site.peers[name][0] for name in accounts.customers[number].devices]
            moves |= _moves(devices, members, commands, outcomes, float(kw[number] - allowed[number]))
        if not moves:
            break
        commands = commands | moves
        outcomes = follow(commands)
        kw, allowed = measure()
    tolerance = np.maximum(METER_TOLERANCE_KW, METER_TOLERANCE_SHARE * np.abs(allowed))
    for own, first, last, bound, slack in zip(
        accounts.customers, first_kw, kw, allowed, tolerance, strict=True
    ):
        limit = "max_p_kw" if last > bound else "min_p_kw"
        broken = {limit: (float(last), float(bound) + 0.0)} if abs(last - bound) > slack else {}
        readings = {LIMITED_KW: float(abs(last - first))} if own.tariff.has_limits else {}
        outcomes[own.name] = replace(outcomes[own.name], readings=readings, broken=broken)
    return outcomes


def _moves(
    devices: DeviceResponse, members: list[Device], commands: Commands, outcomes: Outcomes, wanted_kw: float
) -> Commands:
    """New commands, with which the members would feed `wanted_kw` more."""
    site, moves, now = devices.site, dict[str, Command](), dict(outcomes)
    sign = float(np.sign(wanted_kw))

    def setpoint(device: Device, low: float = -np.inf, high: float = np.inf) -> Command | None:
        if (room := device.headroom(site.views[device.name])) is None:
            return None
        p_kw = clip(clip(now[device.name].p_kw + wanted_kw, low, high), *room.p_kw)
        return {k: v for k, v in commands[device.name].items() if k != CURTAILED_KW} | {P_KW: p_kw}

    def towards_rest(store: Device) -> Command | None:
        return setpoint(store, *sorted((now[store.name].p_kw, 0.0)))

    def helping(store: Device) -> Command | None:
        return setpoint(store, *devices.allowed_kw(store, now))

    def held_back(load: Device) -> Command | None:
        outcome = now[load.name]
        if sign < 0 or not (claim := load.claim(commands[load.name], outcome, site.views[load.name])):
            return None
        left_kw = drawn_kw(load, outcome, site) - wanted_kw
        return claim.held_to(left_kw if left_kw >= claim.least_kw else 0.0)

    stores = [d for d in members if d.category == "storage" and RESTS not in commands[d.name]]
    # Sun is the last to be curtailed, and the first to be let back.
    plants = sorted((d for d in members if d.category == "generation"), key=lambda d: -sign * d.can_curtail)
    loads = sorted(
        (d for d in members if d.category == "load"), key=lambda d: (d.is_essential, d.priority_level)
    )
    for group, command_of in (
        (stores, towards_rest),
        (plants, setpoint),
        (stores, helping),
        (loads, held_back),
    ):
        for device in group:
            if sign * wanted_kw > ROUNDING_KW and (command := command_of(device)) is not None:
                outcome: Outcome = site.step(device, command)
                if sign * (gain := outcome.p_kw - now[device.name].p_kw) > ROUNDING_KW / 2:
                    moves[device.name], now[device.name] = command, outcome
                    wanted_kw -= gain
    return moves
