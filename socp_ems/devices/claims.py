"""What a load that can wait asks of a priority rule in the present step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from socp_ems.devices.commands import Command

if TYPE_CHECKING:
    from socp_ems.devices.base import Device

USUAL_PRIORITY = 5


@dataclass(frozen=True, eq=False)
class Claim:
    """A load's request for power in one step. Priority rules admit claims in order while the limits hold."""

    device: "Device"
    full: Command  # the command that gives it all that it asks for
    held_to: Callable[[float], Command]  # the command that keeps it to so many kW; zero makes it wait
    least_kw: float = 0.0  # while it is on; infinite for all or nothing
    deadline: float = math.inf  # in seconds since 1970
    latest_start: float = math.inf  # from then on it needs full power to meet its deadline
    commits: bool = False  # once it is on, it cannot stop in the next step
