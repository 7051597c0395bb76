"""A battery and a solar array behind one inverter: (P_battery + P_solar)² + Q² <= S²."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from socp_ems.devices.base import Device, Outcome, clip, spare
from socp_ems.devices.commands import CURTAILED_KW, P_KW, Command
from socp_ems.devices.inverter import Inverter
from socp_ems.devices.view import View


@dataclass(frozen=True)
class Hybrid:
    battery: Inverter  # it has the inverter, and gives the reactive power
    solar: Device
    rating_kva: float

    def share_rating(
        self,
        commands: Mapping[str, Command],
        outcomes: dict[str, Outcome],
        step: Callable[[Device, Command], Outcome],
        now: View,
    ) -> None:
        """Bring `outcomes` within the rating. The battery takes what sun it can, and the rest is clipped."""
        battery, solar, most_kw = self.battery.name, self.solar.name, float(np.min(self.battery.most_kw(now)))
        # At the rating, even a trace of planned curtailment makes room for much reactive power.
        planned_kw, curtailed_kw = commands[solar][P_KW], commands[solar].get(CURTAILED_KW, 0.0)
        if 0 < outcomes[solar].p_kw - planned_kw <= 2 * curtailed_kw:
            outcomes[solar] = step(self.solar, {P_KW: planned_kw})
        stored_kw, sun_kw = outcomes[battery].p_kw, outcomes[solar].p_kw
        if abs(stored_kw + sun_kw) > most_kw:
            wanted_kw = clip(stored_kw + sun_kw, -most_kw, most_kw) - sun_kw
            outcomes[battery] = step(self.battery, commands[battery] | {P_KW: wanted_kw})
            if sun_kw > (room_kw := most_kw - outcomes[battery].p_kw):
                outcomes[solar] = step(self.solar, {P_KW: room_kw})
        most_kvar = float(spare(self.rating_kva, outcomes[battery].p_kw + outcomes[solar].p_kw))
        outcomes[battery] = replace(
            outcomes[battery], q_kvar=clip(outcomes[battery].q_kvar, -most_kvar, most_kvar)
        )


def hybrids_of(devices: list[Device]) -> list[Hybrid]:
    return [
        Hybrid(battery, solar, shared[1])
        for battery in devices
        if (shared := battery.shared_inverter) and isinstance(battery, Inverter)
        for solar in devices
        if solar.name == shared[0]
    ]
