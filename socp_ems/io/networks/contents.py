"""What a reader of any network format hands to a case."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from socp_ems.devices import Device
from socp_ems.devices.grid.positioned import Positioned
from socp_ems.devices.parameters import Signal
from socp_ems.io.networks.pandapower_net.sequences import SequenceNetworks
from socp_ems.network.adjustable import Adjustable
from socp_ems.network.model import Network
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
    sequences: SequenceNetworks | None = None  # if its phases can be judged
    # Takes the case's tap changers and capacitors. Returns them with the net's positions, and what each changes.
    adjust: Callable[[list[Positioned]], list[tuple[Positioned, Adjustable]]] | None = None


Reader = Callable[[Any, dict[ElementKey, Signal], bool], Contents]
"""Takes a net in its own format, the profiles of its injections, and whether the user gave a tariff."""
