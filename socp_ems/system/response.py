"""What the devices do with a set of commands in one interval.

The plant runs this model on the true series. Policies and plans run it on what they measure or expect.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from socp_ems.case.islands import Island
from socp_ems.devices.base import Command, Device, Outcome, clip
from socp_ems.devices.commands import AUTOMATIC, FOLLOW_RULE, FORMS_GRID, METER_KW, POSITION, RESTS
from socp_ems.devices.site import Site
from socp_ems.devices.view import State, Window
from socp_ems.powerflow.solver import Flow
from socp_ems.system.balancing import ACTS_ABOVE_KVA, Balancing
from socp_ems.system.customer_limits import keep_customer_limits
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.tracking import ripple_kw, track

Commands = dict[str, Command]
Outcomes = dict[str, Outcome]


class _RememberingSite(Site):
    """A rule tries many sets of commands, of which most are the same for most devices."""

    @cached_property
    def _known(self) -> dict[tuple, Outcome]:
        return {}

    def step(self, device: Device, command: Command) -> Outcome:
        if (key := (device.name, *command.items())) not in self._known:
            self._known[key] = super().step(device, command)
        return self._known[key]


class DeviceResponse:
    """The devices in these `states`, in the one step of `now`."""

    def __init__(self, system: PowerSystem, states: dict[str, State], now: Window) -> None:
        self.system, self.now = system, now
        self.site = _RememberingSite(system.case.devices, system.case.balances, states, now)
        self._flows: dict[bytes, Flow] = {}

    def rules(self, given: Commands | None = None) -> Commands:
        """Each device's own rule, unless its command is `given`."""
        accounts, given = self.system.accounts, given or {}
        if all(device.name in given for device in self.system.case.devices):
            return dict(given)
        return self.site.rules(accounts.shares(self.now), -accounts.fixed_kw(self.now)[:, 0], given)

    def resting(self) -> Commands:
        """The commands that keep each store idle."""
        flag = {RESTS: 1.0} if self.system.accounts.has_limits else {}
        stores = (device for device in self.system.case.devices if device.category == "storage")
        return {store.name: {"p_kw" if store.electric else "heat_kw": 0.0} | flag for store in stores}

    def idle(self) -> Commands:
        """Doing nothing: storage rests, planned positions stay, and everything else follows its rule."""
        devices = self.system.case.devices
        ruled = {device.name: {FOLLOW_RULE: 1.0} for device in devices if device.by_rule}
        resting = {name: command for name, command in self.resting().items() if name not in ruled}
        resting |= {
            device.name: {POSITION: self.site.views[device.name].state[POSITION]}
            for device in self.system.case.positioned
            if not device.by_rule
        }
        return self.rules(resting) | ruled

    def respond(self, commands: Commands, tracking: bool = False) -> Outcomes:
        """With `tracking`, PID loops run second by second. They only bring a meter nearer to the plan."""
        planned = {name: command for name, command in commands.items() if FOLLOW_RULE not in command}
        if len(planned) < len(self.system.case.devices):
            commands = self.rules(planned)
        if self.system.case.islands:
            return self._balance_islands(commands, tracking)
        return self._follow(commands, tracking)

    def _balance_islands(self, commands: Commands, tracking: bool) -> Outcomes:
        system = self.system
        formed = [island for island, _ in system.islands.formed(self.now)]
        outcomes = {} if formed else self._follow(commands, tracking)

        def lacking(island: Island, outcomes: Outcomes) -> complex:
            return complex(system.islands.imbalance_kva(island, *self._flow(outcomes))[0])

        def respond(island: Island, commands: Commands) -> tuple[Outcomes, complex]:
            outcomes = self._follow(commands, tracking)
            return outcomes, lacking(island, outcomes)

        for _ in formed:  # a class of loads that one island sheds may reach into another
            for island in formed:
                balancing = Balancing(system, island, self.site, self.now, partial(respond, island))
                commands, outcomes, _ = balancing.balance(commands)
            if all(abs(lacking(island, outcomes)) <= ACTS_ABOVE_KVA for island in formed):
                break
        for island in system.case.islands:
            outcome, forms = outcomes[name := island.holder.name], float(FORMS_GRID in commands[name])
            outcomes[name] = replace(outcome, readings=outcome.readings | {FORMS_GRID: forms})
        return outcomes

    def _follow(self, commands: Commands, tracking: bool) -> Outcomes:
        if self.system.accounts.has_limits:
            return keep_customer_limits(self, commands, partial(self._as_told, tracking=tracking))
        return self._as_told(commands, tracking)

    def _as_told(self, commands: Commands, tracking: bool) -> Outcomes:
        outcomes = self.site.respond(commands)
        if self.system.accounts.limits_storage:
            self._keep_contract(commands, outcomes)
        if tracking and any(METER_KW in command for command in commands.values()):
            self._track_meters(commands, outcomes)
        if self.system.regulators:
            self._regulate(commands, outcomes)
        return outcomes

    def _regulate(self, commands: Commands, outcomes: Outcomes) -> None:
        """Let the controllers of taps and banks come to rest."""
        system, devices = self.system, self.system.case.positioned
        assert system.regulators
        acts = np.array([[bool(commands[device.name].get(AUTOMATIC))] for device in devices])
        hunting = np.zeros(acts.shape, bool)
        if acts.any():
            controls = self.controls(outcomes)[:, None]
            start = controls[system.injections.position_controls]
            reach = np.array([device.within_reach(self.site.views[device.name]) for device in devices])
            low, high = np.hsplit(np.where(acts, reach, start), 2)
            demand = system.injections.at(self.now).demand(controls)
            positions, hunting = system.regulators.settle(demand, start, low, high)
            for device, position in zip(devices, positions[:, 0].tolist(), strict=True):
                outcomes[device.name] = self.site.step(device, {POSITION: position})
        for device, hunts in zip(devices, hunting[:, 0].tolist(), strict=True):
            outcome = outcomes[device.name]
            outcomes[device.name] = replace(outcome, readings=outcome.readings | {"hunting": float(hunts)})

    def on_curves(self, outcomes: Outcomes) -> Outcomes:
        """With what the inverters that follow a curve really feed. The network's controls are those before it."""
        feeder = self.system.feeder
        if not (inverters := feeder.terminals.inverters):
            return outcomes
        demand, flow = self._flow(outcomes)
        if not flow.solved.all():
            return outcomes
        asked, fed = (
            -feeder.base_kva * s[:, 0] for s in (demand, feeder.terminals.taken(demand, np.abs(flow.voltage)))
        )
        outcomes = dict(outcomes)
        for name, terminal in inverters.items():
            p_kw = outcomes[name].p_kw + float((fed[terminal] - asked[terminal]).real)
            device, view = self.site.peers[name][0], self.site.views[name]
            outcomes[name] = device.held_to(outcomes[name], p_kw, float(fed[terminal].imag), view)
        return outcomes

    def _flow(self, outcomes: Outcomes) -> tuple[np.ndarray, Flow]:
        """With its demand."""
        demand = self.system.injections.at(self.now).demand(self.controls(outcomes)[:, None])
        if (key := demand.tobytes()) not in self._flows:
            self._flows[key] = self.system.power_flow.solve(demand)
        return demand, self._flows[key]

    def controls(self, outcomes: Outcomes) -> np.ndarray:
        return self.system.injections.controls_of(outcomes)

    def metered_kw(self, outcomes: Outcomes) -> np.ndarray:
        """By meter, in the AC flow."""
        return self.system.meters.metered_kw(*self._flow(outcomes))[:, 0]

    def customers_kw(self, outcomes: Outcomes) -> np.ndarray:
        """By customer. The outcomes are those before `on_curves`."""
        accounts, controls = self.system.accounts, self.controls(outcomes)[:, None]
        if not self.system.feeder.terminals.voltage_dependent:
            return accounts.nominal_kw(self.now, controls)[:, 0]
        return accounts.true_kw(self.now, controls, *self._flow(outcomes))[:, 0]

    def billed_kw(self, outcomes: Outcomes) -> np.ndarray:
        """By account."""
        accounts, metered_kw = self.system.accounts, self.metered_kw(outcomes)
        return accounts.split(metered_kw, self.customers_kw(outcomes)) if accounts.customers else metered_kw

    def allowed_kw(self, store: Device, outcomes: Outcomes) -> tuple[float, float]:
        """The range that the tariff's limits on storage leave a store, beside what the other devices do."""
        case, accounts = self.system.case, self.system.accounts
        if not accounts.tariffs[account := accounts.of[store.name]].limits_storage:
            return -math.inf, math.inf
        shares = accounts.shares(self.now)
        fed = dict.fromkeys(("load", "generation", "storage"), 0.0)
        for device in case.electric_devices:
            if device is not store:
                fed[device.category] += shares[device.name][account, 0] * outcomes[device.name].p_kw
        take, give = (float(np.min(kw)) for kw in accounts.storage_range_kw(self.now, account))
        return min(-take - fed["generation"] - fed["storage"], 0.0), max(
            give - fed["load"] - fed["storage"], 0.0
        )

    def _keep_contract(self, commands: Commands, outcomes: Outcomes) -> None:
        for store in self.system.case.electric_devices:
            if store.category == "storage":
                p_kw, (low, high) = outcomes[store.name].p_kw, self.allowed_kw(store, outcomes)
                if not low <= p_kw <= high:
                    outcomes[store.name] = self.site.step(
                        store, commands[store.name] | {"p_kw": clip(p_kw, low, high)}
                    )

    def _track_meters(self, commands: Commands, outcomes: Outcomes) -> None:
        each_second_kw = self.metered_kw(outcomes)[:, None] + ripple_kw(self.system, outcomes, self.now)
        for device in self.system.case.devices:
            if METER_KW in commands[name := device.name]:
                meter_kw, allowed = (
                    each_second_kw[self.system.meters.area_of[name]],
                    self.allowed_kw(device, outcomes),
                )
                outcomes[name] = track(
                    device, commands[name], self.site.views[name], outcomes[name], meter_kw, allowed
                )
