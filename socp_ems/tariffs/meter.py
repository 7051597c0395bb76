"""A customer's meter."""

from typing import Any, ClassVar, Self

from pydantic import field_validator, model_validator

from socp_ems.devices.base import Command, Device, Outcome
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.calendar import Event
from socp_ems.devices.parameters import Varying
from socp_ems.devices.view import State, View
from socp_ems.tariffs.tariff import Tariff

TABLES = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")

Rows = int | str | tuple[int | str, ...]


class Meter(Device):
    """A customer: loads and devices that share a bill, and do not net their power with their neighbours'.

    power[t] = Σ loads[t] - Σ generation[t] - Σ what its devices feed[t].

    Its tariff bills that power and limits it. The case's tariff bills the rest: the losses of the network, and
    whatever lies behind no meter.

    Its readings in a result: `import_kw`, `export_kw`, and with limits `limited_kw`, by which its controller
    has moved that power. `result.bills` has its bill and its saving.
    """

    kind: ClassVar[str] = "meter"
    category: ClassVar[str] = "load"
    allows_long_steps: ClassVar[bool] = True

    loads: Rows = ()
    """Rows of the net's loads: their indices, their names, or patterns for their name or type."""
    sgens: Rows = ()
    """Likewise, of its static generators, or of an OpenDSS circuit's plants."""
    asymmetric_loads: Rows = ()
    """Likewise, of pandapower's per-phase loads."""
    asymmetric_sgens: Rows = ()
    """Likewise, of its per-phase generators."""
    devices: tuple[str, ...] = ()
    """The names of the devices behind it."""
    tariff: Tariff | None = None
    """Its prices and limits. If unset, it has the `buy` and `sell` of the case's tariff, and no limits."""

    @field_validator("devices", mode="before")
    @classmethod
    def _take_one_name(cls, names: Any) -> Any:
        return (names,) if isinstance(names, str) else names

    @field_validator(*(f"{table}s" for table in TABLES), mode="wrap")
    @classmethod
    def _explain_rows(cls, rows: Any, validate: Any) -> Any:
        try:
            return validate(rows.tolist() if hasattr(rows, "tolist") else rows)
        except ValueError:
            raise ValueError(f'{rows!r:.40} names no rows. Give such as [6, 7] or "House*"') from None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if placed := [key for key in ("bus", "phases", "delta") if getattr(self, key) is not None]:
            raise ValueError(f"{placed[0]}: a meter is where its loads and devices are. Remove the key")
        if self.by_rule:
            raise ValueError("by_rule: a meter has no rule. Set it on the devices behind the meter")
        if self.tariff and (self.tariff.outages or self.tariff.unserved_per_kwh is not None):
            key = "outages" if self.tariff.outages else "unserved_per_kwh"
            raise ValueError(f"tariff.{key} holds for the whole case. Move it to the case's tariff")
        return self

    def selectors(self, table: str) -> tuple[int | str, ...]:
        rows = getattr(self, f"{table}s")
        return rows if isinstance(rows, tuple) else (rows,)

    @property
    def electric(self) -> bool:
        return False

    @property
    def events(self) -> tuple[Event, ...]:
        return self.tariff.signals if self.tariff else ()

    def varying(self) -> dict[str, Varying]:
        return self.tariff.varying() if self.tariff else {}

    def initial_state(self) -> State:
        return self.tariff.initial_state() if self.tariff else {}

    def formulate(self, builder: ModelBuilder) -> None:
        """Nothing of its own: `formulations/customers.py` sums its members."""

    def step(self, command: Command, now: View) -> Outcome:
        """The plant bills it once all devices have acted."""
        return Outcome(0.0, state=now.state)

    def rule(self, now: View, surplus_kw: float) -> Command:
        return {}


def meters_of(devices: list[Device]) -> list[Meter]:
    return [device for device in devices if isinstance(device, Meter)]


def without_devices(devices: list[Device], names: set[str]) -> list[Device]:
    """The others, whose meters no longer list these."""
    pruned = {
        meter.name: meter.model_copy(update={"devices": tuple(n for n in meter.devices if n not in names)})
        for meter in meters_of(devices)
    }
    return [pruned.get(device.name, device) for device in devices if device.name not in names]
