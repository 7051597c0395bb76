"""Balances beside the grid's: heat circuits, gas, and the output of a shared CHP unit.

In a plan, what the devices feed to a balance sums to zero in each step; `DeviceModel.balances` holds each
device's term. In the plant, demand differs from its forecast, and `settle` closes the gap in the order of
`Rank`. So a deviation of heat demand goes to the boiler, between zero and its `max_kw`, and its gas follows.
Only what the boiler cannot take goes on to the heat store, the heat pump and the CHP unit.

Heat that is still lacking is cut from zones, then from heat loads. They name it in `Outcome.unmet`, as
`comfort_c` and `heat_kwh`. Heat that is left over is vented. The boiler does not know the gas contract: gas
above its limit is in `Outcome.broken`, and is a violation with the limit `max_gas_kw`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated

from pydantic import Field

from socp_ems.devices.base import Balance, Carrier, Command, Device, Outcome, Port, Rank
from socp_ems.devices.commands import GAS_KW, HEAT_KW
from socp_ems.errors import InputError, some

BALANCED_KW = 1e-6
ROUNDS = 2  # a unit that jumps to its minimum leaves a surplus for those before it

CircuitName = Annotated[str, Field(min_length=1)]
Members = dict[Balance, list[tuple[Device, Port]]]


def heat_port(circuit: str, rank: Rank | None) -> Port:
    return Port((Carrier.HEAT, circuit), HEAT_KW, rank)


def gas_port(supply: str, rank: Rank | None = None) -> Port:
    return Port((Carrier.GAS, supply), GAS_KW, rank)


def members_of(devices: Iterable[Device]) -> Members:
    """The balances, and the members of each, in the order in which they are settled."""
    members: Members = defaultdict(list)
    for device in devices:
        for port in device.ports:
            members[port.balance].append((device, port))
    return {balance: sorted(members[balance], key=lambda m: m[1].rank or 0) for balance in sorted(members)}


def check_connections(devices: list[Device]) -> None:
    peers = {device.name: device for device in devices}
    for device in devices:
        device.check_interface()
        device.check(peers)
    for (carrier, name), members in members_of(devices).items():
        ranks = {port.rank for _, port in members}
        names = some(device.name for device, _ in members)
        if carrier == Carrier.GAS and Rank.SUPPLY not in ranks:
            raise InputError(
                f"{members[0][0].name}.gas: there is no gas supply '{name}'. Add a device of that name, "
                'with type = "gas_supply" and a price.'
            )
        if carrier == Carrier.SHARED and len(members) == 1:
            raise InputError(f'{names}.shared: it has no outlet. Add devices with type = "chp_outlet".')
        if carrier == Carrier.HEAT and not ranks & {Rank.ZONE, Rank.CONSUMER}:
            raise InputError(
                f"{members[0][0].name}.heat: nothing uses heat on the circuit '{name}', which has {names}. "
                "Correct the name, or add a heat_load or a thermal_zone."
            )
        if carrier == Carrier.HEAT and ranks <= {Rank.STORE, Rank.ZONE, Rank.CONSUMER}:
            raise InputError(
                f"{members[0][0].name}.heat: nothing heats the circuit '{name}', which has {names}. "
                "Correct the name, or add a heat_pump, a boiler or a chp."
            )


def settle(
    members: Members,
    commands: Mapping[str, Command],
    outcomes: dict[str, Outcome],
    step: Callable[[Device, Command], Outcome],
) -> None:
    """Replace `outcomes` with ones in which each balance closes, as far as its members can close it."""
    commands = dict(commands)
    for balance, group in members.items():
        gap = sum(outcomes[device.name].flows[balance] for device, _ in group)
        for device, port in ROUNDS * [member for member in group if member[1].rank]:
            if abs(gap) <= BALANCED_KW:
                break
            name, before = device.name, outcomes[device.name].flows[balance]
            commands[name] = {**commands[name], port.key: before - gap}
            outcomes[name] = step(device, commands[name])
            gap += outcomes[name].flows[balance] - before
