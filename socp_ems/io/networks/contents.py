"""What a reader of any network format hands to a case."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from socp_ems.devices import Device
from socp_ems.devices.grid.positioned import Positioned
from socp_ems.devices.parameters import Signal
from socp_ems.network.adjustable import Adjustable
from socp_ems.network.model import Network
from socp_ems.network.phases.controls import PhaseAdjustable
from socp_ems.network.phases.model import PhaseNetwork
from socp_ems.tariffs.tariff import Tariff

ElementKey = tuple[str, int, str]  # the id of an injection (table, element), and "p_mw" or "q_mvar"


@dataclass(frozen=True)
class Contents:
    """A network, with the devices, prices and profiles that its file states."""

    network: Network
    signals: dict[ElementKey, Signal]  # an injection without one keeps its nominal power
    devices: list[Device] = field(default_factory=list)
    origins: dict[str, tuple[str, int]] = field(default_factory=dict)  # the injection behind each device
    tariff: Tariff | None = None
    notes: list[str] = field(default_factory=list)  # what is assumed or left out, with the network's notes
    # Takes the case's tap changers and capacitors. Returns them with the net's positions, and what each changes.
    adjust: Callable[[list[Positioned]], Sequence[tuple[Positioned, Adjustable | PhaseAdjustable]]] | None = (
        None
    )
    # For a balanced network. Takes it, and the devices that are not balanced. Returns its phases if they differ.
    find_phases: Callable[[Network, list[str]], tuple[PhaseNetwork | None, list[str]]] | None = None
    # By device: the controller in the file that it stands for. It gives way to a device of the case on its element.
    controllers: dict[str, str] = field(default_factory=dict)


Reader = Callable[[Any, dict[ElementKey, Signal], bool], Contents]
"""Takes a net in its own format, the profiles of its injections, and whether the user gave a tariff."""
