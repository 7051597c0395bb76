"""One step after an outage, as a pandapower net."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from socp_ems.case.phases import port_table
from socp_ems.devices.view import Window
from socp_ems.io.networks.pandapower_net.switches import scale_rows, switched_copy
from socp_ems.network.switching import Configuration
from socp_ems.powerflow.audit.islands import IslandSnapshots
from socp_ems.powerflow.audit.snapshots import element_terms
from socp_ems.results.tables import Tables, port_kva
from socp_ems.simulation.audit import positioned_table
from socp_ems.system.switched import SwitchedSystem

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def restored_net(
    system: SwitchedSystem, now: Window, state: Configuration, planned: np.ndarray, kva: np.ndarray
) -> "pandapowerNet":
    """`planned` is what each item would draw without the outage, and `kva` what it is asked to draw after it."""
    case, flow, count = system.case, system.flow(state), len(system.case.draws)
    ports = port_table(system.devices, case.network.phases) if case.network.phases else None
    net, holders = switched_copy(case.net, system.gear.normal, state), tuple(flow.forest.formers)
    snapshots = IslandSnapshots(net, _fixed_tables(system), holders, ports=ports, nominal=ports is not None)
    snapshots.move(pd.Series(state.positions, [device.name for device in case.positioned], int))

    # A load without supply keeps its power, so that the net shows what is cut off.
    drawn, stated = np.where(system.connected(flow), kva, planned)[:count], case.drawn_kva @ now.columns[:, 0]
    shares = pd.Series(
        np.divide(drawn, stated, out=np.ones(count, complex), where=stated != 0).real, case.draws.index
    )
    scale_rows(snapshots.net, dict(shares[(shares - 1).abs() > 1e-12].items()))

    after = system.after_outage(state)
    fed = -after.on_curves(after.solve(kva[:, None]), kva[:, None])[count:].T
    p_kw, q_kvar = (pd.DataFrame(part, columns=list(system.item_of)) for part in (fed.real, fed.imag))
    by_port = (
        None
        if ports is None
        else port_kva(ports, {"p_kw": p_kw, "q_kvar": q_kvar, "readings": pd.DataFrame()})[0]
    )
    nodes, vm_pu = (
        system.gear.network.buses.node,
        np.abs(flow.solve(system.demand(kva[:, None])).voltage[:, 0]),
    )
    guess = pd.Series(np.where(flow.supplied[nodes] & (nodes >= 0), vm_pu[nodes], np.nan), nodes.index)
    snapshots.set(
        pd.Series(now.columns[:, 0]), p_kw.iloc[0], q_kvar.iloc[0], pd.Series(dtype=float), guess, by_port
    )
    return snapshots.converged_net() if flow.supplied.any() else snapshots.net


def _fixed_tables(system: SwitchedSystem) -> Tables:
    case = system.case
    rows = [(*case.origins.get(device.name, ("", -1)), device.bus) for device in system.devices]
    return positioned_table(system.closed_case) | {
        "elements": element_terms(case.draws, case.signals.terms),
        "devices": pd.DataFrame(rows, list(system.item_of), ["table", "element", "bus"]),
        "islands": pd.DataFrame({"vm_pu": system.network.former_vm}),
    }
