"""What a case is built from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from socp_ems.case.settings import Settings
from socp_ems.devices import Device
from socp_ems.devices.parameters import Parameters, Signal
from socp_ems.io.networks.contents import ElementKey, Reader
from socp_ems.tariffs.tariff import Tariff


@dataclass(frozen=True)
class Inputs:
    """The arguments of `Case` as they were given: without the devices and the tariff of the net itself."""

    net: Any
    element_signals: dict[ElementKey, Signal]
    tariff: Tariff | None
    devices: list[Device]
    known_ahead: dict[str, Signal]
    settings: Settings
    name: str
    notes: list[str]
    reader: Reader
    studies: Mapping[str, Parameters]  # the tables of a case file, such as [contingencies], by name
