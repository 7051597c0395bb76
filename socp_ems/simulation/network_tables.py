"""The voltages and loadings of a flow, as tables of a result."""

import numpy as np
import pandas as pd

from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.phases.feeder import BY_PHASE, PhaseFeeder
from socp_ems.powerflow.phases.flow import PhaseFlow
from socp_ems.powerflow.phases.readings import sequence_rows
from socp_ems.powerflow.solver import Flow
from socp_ems.results.tables import Tables

# Those that a row takes from the flow at its mean powers.
OF_MEANS = ("vm_pu", "loading_percent", "vm_phase_pu", "vm_service_pu", "unbalance_percent")


def network_tables(feeder: Feeder | PhaseFeeder, flow: Flow, times: pd.Index) -> Tables:
    blank, network = np.where(flow.solved, 1.0, np.nan), feeder.network
    vm, ends = (sizes * blank for sizes in feeder.sizes(flow))
    loading = (
        pd.DataFrame(ends, feeder.end_names, times).groupby(level=0).max().reindex(network.loading_names).T
    )
    if not isinstance(flow, PhaseFlow):
        return {
            "vm_pu": pd.DataFrame(vm.T, times, feeder.buses).reindex(columns=network.buses.index),
            "loading_percent": loading,
        }
    phases, services = flow.feeder.phases, flow.feeder.readings.services
    by_bus = pd.DataFrame(vm, feeder.buses[feeder.voltage_buses], times).groupby(level=0)
    nodes = {(bus, name): node for bus, own in phases.buses.items() for name, node in own.phases.items()}
    columns = pd.MultiIndex.from_tuples(list(nodes), names=BY_PHASE)
    to_earth = pd.DataFrame((np.abs(flow.state[list(nodes.values())]) * blank).T, times, columns)
    buses, negative, positive = sequence_rows(phases, flow.feeder.response.no_load, phases.buses)
    is_to_earth = all(own.neutral < 0 for own in phases.buses.values()) and services.equals(columns)
    return {
        **{
            name: by_bus.agg(rule).reindex(network.buses.index).T
            for name, rule in (("vm_pu", "mean"), ("vm_min_pu", "min"), ("vm_max_pu", "max"))
        },
        "loading_percent": loading,
        "vm_phase_pu": to_earth,
        **({} if is_to_earth else {"vm_service_pu": pd.DataFrame(vm.T, times, services)}),
        "unbalance_percent": pd.DataFrame(
            (np.abs(negative @ flow.state / (positive @ flow.state)) * blank).T, times, buses
        ),
    }
