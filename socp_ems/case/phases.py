"""Puts a case's devices on the phases of its network."""

from dataclasses import replace

import pandas as pd

from socp_ems.devices import Device
from socp_ems.errors import InputError
from socp_ems.io.networks.contents import Contents
from socp_ems.network.model import Network
from socp_ems.network.phases.connections import EARTH, PHASES, BusNodes, Connection, Port
from socp_ems.network.phases.model import PhaseNetwork

ALL_THREE = BusNodes(dict(zip(PHASES, range(3), strict=True)))


def with_phases(
    devices: list[Device], network: Network, contents: Contents
) -> tuple[list[Device], Network, list[str]]:
    """The devices and the network, with its phases if they differ, and what the verdict says of that."""
    placed = [device for device in devices if device.bus is not None]
    for device in devices:
        if device.bus is None and (device.connected_phases or device.delta):
            raise InputError(
                f"{device.name}.phases: it has no bus, and so no phases. Remove phases and delta."
            )
    uneven = [device.name for device in placed if _is_uneven(device)]
    notes: list[str] = []
    if network.phases is None and contents.find_phases and len(network.branches):
        phases, notes = contents.find_phases(network, uneven)
        # On three phases, every rated switch is a branch.
        network = replace(network, phases=phases, audited_switches=[]) if phases else network
    on_ports, connections = {}, dict[object, Connection]()
    for device in placed:
        ports = _ports(device, network, contents.origins.get(device.name))
        on_ports[device.name] = device.on_ports(list(ports))
        assert device.bus is not None
        connections[device.name] = Connection(device.bus, tuple(ports.values()))
        if on_ports[device.name].phase_controls:
            connections |= {
                (device.name, name): Connection(device.bus, (port,)) for name, port in ports.items()
            }
    if network.phases:
        own = {
            key: value
            for key, value in network.phases.connections.items()
            if key not in contents.origins.values()
        }
        network = replace(network, phases=replace(network.phases, connections=own | connections))
    return [on_ports.get(device.name, device) for device in devices], network, notes


def states_phases(network: Network, devices: list[Device]) -> bool:
    """Whether its file or a device gives power by phase. A single bus has no phases to tell apart."""
    uneven = network.phase_powers or any(_is_uneven(device) for device in devices if device.bus is not None)
    return bool(network.phases or (uneven and len(network.branches)))


def _is_uneven(device: Device) -> bool:
    return device.connected_phases not in (None, PHASES) or device.on_ports(list(PHASES)) is not device


def _ports(device: Device, network: Network, origin: tuple[str, int] | None) -> dict[str, Port]:
    """One that stands for an element of the network is connected as that is."""
    phases = network.phases
    if phases is None:
        return ALL_THREE.checked_ports(device.name, device.bus, device.connected_phases, device.delta)
    nodes = phases.buses[device.bus]
    if origin is None:
        return nodes.checked_ports(device.name, device.bus, device.connected_phases, device.delta)
    names = {node: name for name, node in nodes.phases.items()}
    return {
        names.get(port.plus, "") + names.get(port.minus, ""): port
        for port in phases.connections[origin].ports
    }


def port_table(devices: list[Device], phases: PhaseNetwork) -> pd.DataFrame:
    """For each port of each device: its name, its bus, the numbers of its two nodes, and its nominal voltage."""
    rows = []
    for device in devices:
        names = {node: name for name, node in phases.buses[device.bus].phases.items()}
        for port in phases.connections[device.name].ports:
            numbers = (0 if node == EARTH else int(phases.node_numbers[node]) for node in port[:2])
            name = names.get(port.plus, "") + names.get(port.minus, "")
            rows.append((device.name, name, device.bus, *numbers, port.nominal))
    return pd.DataFrame(rows, columns=["device", "port", "bus", "plus", "minus", "nominal"])
