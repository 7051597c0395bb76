"""A battery."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from socp_ems.devices.backup import GridForming, Reservoir
from socp_ems.devices.base import Command, Device, Headroom, Outcome, clip, nearest
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.commands import BY_RULE, CORRECTED
from socp_ems.devices.generation.solar import Solar
from socp_ems.devices.inverter import RATINGS, Inverter
from socp_ems.devices.sizable import CAPACITY, POWER, Sizable
from socp_ems.devices.storage.pid import Pid
from socp_ems.devices.storage.store import Store
from socp_ems.devices.view import View
from socp_ems.errors import InputError, suggest

USUAL_HOURS = (0.1, 100)


class Battery(Store, Inverter, GridForming, Sizable):
    """A store of electricity behind an inverter.

    Its readings in a result: `soc`, from 0 to 1. Its `p_kw` is positive while it discharges.
    """

    kind: ClassVar[str] = "battery"
    allows_long_steps: ClassVar[bool] = True

    balances_meter: bool = False
    """Whether, in real time under MPC, it stops its meter from importing or exporting where the plan did not."""
    pid: Pid | None = None
    """A loop that moves it each second, to hold its meter to the plan. An empty table gives the defaults."""
    solar: str | None = None
    """A hybrid inverter: the name of the solar array that shares its rating_kva."""

    @model_validator(mode="after")
    def _check_reserve(self) -> Self:
        if 2 * self._reserve > self.soc_max - self.soc_min:
            raise ValueError("pid.reserve_soc leaves nothing between soc_min and soc_max. Lower it")
        return self

    @model_validator(mode="after")
    def _check_inverter(self) -> Self:
        if self.volt_watt or self.reactive_priority:
            raise ValueError(
                "no curve may change a battery's active power. Remove volt_watt and reactive_priority"
            )
        if self.solar is not None and self.rating_kva is None:
            raise ValueError("a hybrid inverter needs the rating that it shares. Add rating_kva")
        if self.solar is not None and self.pid:
            raise ValueError("a PID loop cannot run on a hybrid inverter. Remove pid or solar")
        return self

    @property
    def shared_inverter(self) -> tuple[str, float] | None:
        return None if self.solar is None else (self.solar, self.rating_kva or 0.0)

    def check(self, peers: Mapping[str, Device]) -> None:
        if self.solar is None:
            return
        arrays = {name: peer for name, peer in peers.items() if isinstance(peer, Solar)}
        if (array := arrays.get(self.solar)) is None:
            raise InputError(
                f"{self.name}.solar: there is no solar '{self.solar}'. {suggest(self.solar, arrays)}"
            )
        sharing = [peer for peer in peers.values() if (peer.shared_inverter or (None,))[0] == self.solar]
        for wrong, remedy in (
            (array.bus != self.bus, f"is at bus {array.bus}. Put both at one bus"),
            (
                (array.phases, array.delta) != (self.phases, self.delta),
                "has other phases. Give both the same",
            ),
            (len(sharing) > 1, "is named by several batteries. Keep one"),
            (not array.curtailable, "must be curtailable, since the inverter clips it. Remove curtailable"),
            (array.by_rule != self.by_rule, "differs in by_rule. Set it for both or for neither"),
            (
                array.rating_kva or array.gives_reactive_power or array.follows_curves,
                "has an inverter of its own. Move its rating, reactive power and curves to the battery",
            ),
        ):
            if wrong:
                raise InputError(f"{self.name}.solar: '{self.solar}' {remedy}.")

    @property
    def assumes_kvar(self) -> bool:
        return self.grid_forming and self.rating_kva is None and not self._has_range

    @property
    def _range_kvar(self) -> tuple[float, float]:
        return (-self.power_kw, self.power_kw) if self.assumes_kvar else super()._range_kvar

    @property
    def _reserve(self) -> float:
        return self.pid.reserve_soc if self.pid else 0.0

    @property
    def tracks_meter(self) -> bool:
        return self.pid is not None

    @property
    def takes_up_errors(self) -> bool:
        return self.balances_meter

    @property
    def sizes(self) -> dict[str, float]:
        return {POWER: self.power_kw, CAPACITY: self.capacity_kwh}

    @property
    def _scaling(self) -> dict[str, tuple[str, ...]]:
        return {POWER: (POWER, "charge_kw", *RATINGS), CAPACITY: (CAPACITY,)}

    def warnings(self) -> list[str]:
        hours = self.capacity_kwh / self.power_kw
        if USUAL_HOURS[0] <= hours <= USUAL_HOURS[1]:
            return []
        return [f"empties in {hours:,.4g} hours. Check that power_kw is in kW and capacity_kwh in kWh."]

    def reach_kw(self, view: View) -> tuple[float, float]:
        return -self._charge_kw, self.power_kw

    def formulate(self, builder: ModelBuilder) -> None:
        self._inject(builder.per(POWER), self._exchange(builder))

    def headroom(self, now: View) -> Headroom:
        return self._headroom(*self._range_kw(now), now)

    def emergency_room(self, now: View) -> Headroom:
        return self._headroom(-self._charge_kw, self.power_kw, now)

    @property
    def reservoir(self) -> Reservoir:
        return Reservoir(*(getattr(self, name) for name in Reservoir._fields))

    def step(self, command: Command, now: View) -> Outcome:
        p_kw, q_kvar = nearest(command, self.headroom(now))
        cost, state, unmet = self._move(max(-p_kw, 0.0), max(p_kw, 0.0), BY_RULE in command, now)
        return Outcome(p_kw, q_kvar, cost, state, state | self._by_phase(command, p_kw, q_kvar), unmet)

    def track(
        self,
        command: Command,
        now: View,
        errors_kw: np.ndarray,
        planned_kw: float,
        range_kw: tuple[float, float],
    ) -> tuple[np.ndarray, Outcome]:
        """Its power in each second under the PID loop, and what that comes to over the step."""
        assert self.pid is not None
        room = self.emergency_room(now)
        low, high = max(room.p_kw[0], range_kw[0]), min(room.p_kw[1], range_kw[1])
        kw_seconds = 3600 * self.capacity_kwh
        level = [now.state["soc"] * self._kept(now.hours)]

        def give(kw: float) -> float:
            most = max(level[0] - self.soc_min, 0.0) * kw_seconds * self.discharge_efficiency
            least = min(level[0] - self.soc_max, 0.0) * kw_seconds / self.charge_efficiency
            kw = clip(kw, max(low, least), min(high, most))
            level[0] -= (
                kw / self.discharge_efficiency if kw > 0 else kw * self.charge_efficiency
            ) / kw_seconds
            return kw

        start = level[0]
        powers, memory = self.pid.run(errors_kw, planned_kw, give, now.state.get("pid", [0.0] * 3))
        if CORRECTED in command:  # the real-time layer has set the mean over the step
            level[0] = start
            powers = np.array([give(kw) for kw in (powers + planned_kw - powers.mean()).tolist()])
        charge_kw, discharge_kw = (float(np.maximum(sign * powers, 0.0).mean()) for sign in (-1, 1))
        cost, state, unmet = self._move(charge_kw, discharge_kw, False, now)
        p_kw, q_kvar = nearest(command | {"p_kw": discharge_kw - charge_kw}, room)
        return powers, Outcome(p_kw, q_kvar, cost, state | {"pid": memory}, state, unmet)

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Store any surplus and cover any deficit, after getting back within bounds."""
        least, most = (self._power_to_reach(soc, now) for soc in (self.soc_max, self.soc_min))
        return {"p_kw": clip(-surplus_kw, least, most), BY_RULE: 1.0}
