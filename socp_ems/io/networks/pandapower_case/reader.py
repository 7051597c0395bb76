"""A pandapower net as the contents of a case."""

import copy
from functools import partial

import pandapower as pp

from socp_ems.devices.parameters import Signal
from socp_ems.errors import InputError
from socp_ems.io.networks.contents import Contents, ElementKey
from socp_ems.io.networks.pandapower_case.adjustables import Fitter
from socp_ems.io.networks.pandapower_case.controlled import regulators_of
from socp_ems.io.networks.pandapower_case.costs import cost_notes, net_tariff
from socp_ems.io.networks.pandapower_case.devices import net_devices
from socp_ems.io.networks.pandapower_case.profiles import profile_notes
from socp_ems.io.networks.pandapower_net.checks import fill_empty_cells, net_notes
from socp_ems.io.networks.pandapower_net.controllers import take_controllers
from socp_ems.io.networks.pandapower_net.convert import network_of
from socp_ems.io.networks.pandapower_net.copies import copy_net
from socp_ems.io.networks.pandapower_net.phases import find_phases
from socp_ems.io.networks.pandapower_net.sequences import assume_zero_sequence

MAX_REASONS = 3


def prepared_copy(
    net: pp.pandapowerNet,
    zero_sequence_ratio: float | None = None,
    max_unbalance_percent: float | None = None,
) -> tuple[pp.pandapowerNet, list[str]]:
    """The copy that a case keeps, with its empty cells filled, and the notes on what that assumes."""
    own = copy.copy(net)
    own.pop("profiles", None)  # SimBench keeps a year of relative profiles here
    own = copy_net(own)
    if reasons := take_controllers(own):
        raise InputError(" ".join(reasons[:MAX_REASONS]))
    notes = fill_empty_cells(own)
    if max_unbalance_percent is not None:
        own.bus["max_unbalance_percent"] = max_unbalance_percent
    return own, notes if zero_sequence_ratio is None else notes + assume_zero_sequence(
        own, zero_sequence_ratio
    )


def net_name(net: pp.pandapowerNet) -> str | None:
    return net.name


def read_net(net: pp.pandapowerNet, signals: dict[ElementKey, Signal], has_tariff: bool) -> Contents:
    """The `Reader` of pandapower nets. `net` comes from `prepared_copy`."""
    network = network_of(net)
    own = net_devices(net, network.supplied_buses, signals)
    regulators, idle = regulators_of(net, network)
    notes = [
        *net_notes(net),
        *network.notes,
        *own.notes,
        *idle,
        *profile_notes(net, signals),
        *cost_notes(net, has_tariff, set(own.origins.values())),
    ]
    tariff = None if has_tariff else net_tariff(net)
    devices, fitter = (
        [*own.devices, *regulators],
        Fitter(net, network, {device.name for device in regulators}),
    )
    return Contents(
        network, own.signals, devices, own.origins, tariff, notes, fitter, partial(find_phases, net)
    )
