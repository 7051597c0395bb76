"""All devices in one step: their rules, and what they do together."""

from collections.abc import Mapping

import numpy as np

from socp_ems.devices.base import Command, Device, Outcome
from socp_ems.devices.carriers import Members, settle
from socp_ems.devices.hybrid import hybrids_of
from socp_ems.devices.view import State, View, Window

RULE_ORDER = {"load": 0, "generation": 1, "storage": 2, "network": 3}


class Site:
    def __init__(
        self, devices: list[Device], balances: Members, states: dict[str, State], now: Window
    ) -> None:
        self._devices, self._balances = devices, balances
        self.peers = peers = {device.name: (device, states[device.name]) for device in devices}
        self.views = {name: View(now, name, state, peers) for name, (_, state) in peers.items()}

    def step(self, device: Device, command: Command) -> Outcome:
        return device.step(command, self.views[device.name])

    def respond(self, commands: Mapping[str, Command]) -> dict[str, Outcome]:
        outcomes = {device.name: self.step(device, commands[device.name]) for device in self._devices}
        settle(self._balances, commands, outcomes, self.step)
        for hybrid in hybrids_of(self._devices):
            hybrid.share_rating(commands, outcomes, self.step, self.views[hybrid.battery.name])
        return outcomes

    def rules(
        self, shares: Mapping[str, np.ndarray], surplus_kw: np.ndarray, given: Mapping[str, Command]
    ) -> dict[str, Command]:
        """Each device's own rule, unless its command is `given`. Storage goes last, and takes what is left.

        `surplus_kw` is what each meter would export without the devices, and `shares` (meter x 1) how each
        device's power is divided among the meters.
        """
        commands, surplus = dict(given), surplus_kw.copy()
        coupled = [device for device in self._devices if device.ports]
        for device in coupled:
            if device.name not in commands:
                commands[device.name] = device.rule(self.views[device.name], 0.0)
        outcomes = {device.name: self.step(device, commands[device.name]) for device in coupled}
        settle(self._balances, commands, outcomes, self.step)
        for device in sorted(self._devices, key=lambda d: (d.name not in commands, RULE_ORDER[d.category])):
            name, share = device.name, shares[device.name][:, 0]
            if name not in commands:
                commands[name] = device.rule(self.views[name], float(share @ surplus))
            surplus += share * (outcomes.get(name) or self.step(device, commands[name])).p_kw
        return commands
