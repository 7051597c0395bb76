"""Devices that can stand in when a supply is lost, and those among them that can form an island's grid."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from pydantic import Field, model_validator

from socp_ems.devices.base import Device, Headroom
from socp_ems.devices.curves import CurveFollower
from socp_ems.devices.view import View


class Reservoir(NamedTuple):
    """The store behind a device. Its level is the state and the reading `soc`."""

    capacity_kwh: float
    soc_min: float
    soc_max: float
    charge_efficiency: float
    discharge_efficiency: float
    self_discharge_per_hour: float


class Backup(Device):
    """It leaves its schedule at once when an outage calls for that."""

    def emergency_room(self, now: View) -> Headroom:
        """What it could feed in this step, whatever its state. Its `reservoir` limits the energy."""
        raise NotImplementedError

    @property
    def can_stand_in(self) -> bool:
        return True

    @property
    def reservoir(self) -> Reservoir | None:
        return None

    def least_running_kw(self, now: View) -> float:
        """It feeds nothing, or at least this."""
        return 0.0


class GridForming(CurveFollower, Backup):
    grid_forming: bool = False
    """Where no external grid does, it holds the voltage, and takes up the imbalance and the losses."""
    vm_pu: float = Field(1.0, ge=0.5, le=1.5)
    """The voltage that it holds while it forms the grid."""

    @property
    def assumes_kvar(self) -> bool:
        """It forms the grid, and states no limit on reactive power. It then gives as many kvar as its size in kW."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _check_forming(self) -> Self:
        if not self.grid_forming:
            if self.vm_pu != 1:
                raise ValueError("vm_pu is the voltage of a unit that forms the grid. Set grid_forming")
            return self
        others = {
            "a curve": self.follows_curves,
            "q_kvar": getattr(self, "q_kvar", None) is not None,
            "power_factor": getattr(self, "power_factor", 1) < 1,
            "balanced = false": not getattr(self, "balanced", True),
        }
        if clash := [name for name, given in others.items() if given]:
            raise ValueError(
                f"a grid-forming unit gives the reactive power that its island needs. Remove {clash[0]}"
            )
        return self


def backups_of(devices: Iterable[Any]) -> list[Backup]:
    return [device for device in devices if isinstance(device, Backup) and device.can_stand_in]


def formers_of(devices: Iterable[Any]) -> list[GridForming]:
    """The grid-forming units. In each island the first holds the voltage.

    Stores come first, since they need not run for it, and then the generators that run anyway.
    """
    formers = [device for device in devices if isinstance(device, GridForming) and device.grid_forming]
    return sorted(formers, key=lambda device: (device.reservoir is None, getattr(device, "can_stop", False)))
