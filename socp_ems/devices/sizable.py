"""Devices whose size a study can choose."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

from socp_ems.devices.base import Device
from socp_ems.devices.parameters import Daily, Scaled, Signal
from socp_ems.devices.registry import is_built_in

POWER, CAPACITY = "power_kw", "capacity_kwh"


class Sizable(Device):
    """It writes its equations with `builder.per`, so that they hold for any share of its stated sizes."""

    @property
    def sizes(self) -> dict[str, float]:
        """As stated: `power_kw`, and for a store `capacity_kwh`."""
        raise NotImplementedError

    @property
    def _scaling(self) -> dict[str, tuple[str, ...]]:
        """For each size, the parameters that are in proportion to it."""
        raise NotImplementedError

    def resized(self, sizes: Mapping[str, float]) -> Self:
        """A copy with these sizes."""
        changes = {
            field: _in_proportion(value, sizes[size], self.sizes[size])
            for size, fields in self._scaling.items()
            for field in fields
            if (value := getattr(self, field)) is not None
        }
        return self.model_copy(update=changes)


def _in_proportion(value: Signal, new: float, old: float) -> Signal:
    if isinstance(value, Scaled):
        return replace(value, scale=value.scale / old * new, offset=value.offset / old * new)
    return value.times(new / old) if isinstance(value, Daily) else value / old * new


def sizable_of(devices: Iterable[Any]) -> dict[str, Sizable]:
    """By name. A subclass with equations of its own may not keep them in proportion."""
    return {d.name: d for d in devices if isinstance(d, Sizable) and is_built_in(type(d).formulate)}


def why_fixed(device: Sizable, peers: Iterable[Device]) -> str | None:
    """What keeps its size from being chosen, and the remedy. None if nothing does."""
    behind_another = any((peer.shared_inverter or (None,))[0] == device.name for peer in peers)
    reasons = {
        "follows its own rule, whose effect on the size a plan cannot foresee. Remove by_rule": device.by_rule,
        "follows an inverter curve, which does not scale within a plan. Size it without the curve": getattr(
            device, "follows_curves", False
        ),
        "shares a hybrid inverter. Remove `solar` from the battery, so that each has its own": (
            device.shared_inverter or behind_another
        ),
        "forms the grid, so the case cannot do without it. Let another device form the grid": getattr(
            device, "grid_forming", False
        ),
        "has no power. Give it the most that may be built": device.sizes[POWER] <= 0,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)
