"""The unbalanced power flow of `pandapower.runpp_3ph`, for many steps at once.

Loads draw their currents in phases a, b and c, and the network is solved in symmetrical components. The two
alternate until the voltages converge. One factorisation serves all steps, where `runpp_3ph` builds its own for each.
"""

import copy
import warnings
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from socp_ems.io.networks.pandapower_net.sequences import SequenceNetworks
from socp_ems.network.voltage_dependence import scale_parts, voltage_factor
from socp_ems.powerflow.solver import MAX_ITERATIONS, TOLERANCE_PU
from socp_ems.powerflow.voltage_control import VoltageControl

TURN = np.exp(2j * np.pi / 3)
TO_PHASES = np.array([[1, 1, 1], [1, TURN**2, TURN], [1, TURN, TURN**2]])
TO_SEQUENCES = np.linalg.inv(TO_PHASES)
DENSE_CONNECTIONS = 300  # up to this many, a dense matrix between them beats the sparse factors


@dataclass(frozen=True)
class PhaseFlow:
    """The last axis runs over columns."""

    vm_pu: np.ndarray  # phase x bus
    loading_percent: np.ndarray  # (a, b, c, neutral) x rating
    drawn_mva: np.ndarray  # phase x connection, at its voltage
    solved: np.ndarray


class PhasePowerFlow:
    def __init__(self, networks: SequenceNetworks, connections: pd.DataFrame) -> None:
        """Each row of `connections` draws power at a `bus`, between phases if `delta`, else against the neutral.

        Its shares of `current` and `impedance` are those of a voltage-dependent load. Where `pv_vm` is not NaN,
        it also feeds the reactive power that holds the positive-sequence voltage there.
        """
        self._networks, self._connections = networks, connections
        admittance, source, count = networks.admittance, networks.source, len(connections)
        size = admittance[1].shape[0]
        nodes = networks.node_of[connections.bus].to_numpy()
        self._at_nodes = sparse.csr_matrix((np.ones(count), (nodes, np.arange(count))), (size, count))
        # The positive sequence is prescribed at each slack, in place of its balance of currents.
        self._is_free = ~np.isin(np.arange(size), source.index)
        positive = sparse.diags(1.0 * self._is_free) @ admittance[1] + sparse.diags(1.0 * ~self._is_free)
        self._factors = [splu(matrix.tocsc()) for matrix in (admittance[0], positive, admittance[2])]
        self._no_load = np.zeros((3, size, 1), complex)
        self._no_load[1, :, 0] = self._factors[1].solve(source.reindex(range(size), fill_value=0).to_numpy())

        self._nodes, self._dense = nodes, None
        if count <= DENSE_CONNECTIONS:
            self._dense = self._between(np.tile(np.eye(count, dtype=complex), (3, 1, 1)))
        self._pv = pv = np.flatnonzero(connections.pv_vm.notna())
        unit_currents = np.zeros((3, count, len(pv)), complex)
        unit_currents[1, pv, np.arange(len(pv))] = 1
        self._control = VoltageControl(pv, connections.pv_vm.to_numpy()[pv], self._between(unit_currents)[1])

    def _respond(self, drawn: np.ndarray) -> np.ndarray:
        """The change of each node's sequence voltages for these sequence currents of the connections."""
        fed = [-(self._at_nodes @ part) for part in drawn]
        fed[1] *= self._is_free[:, None]
        return np.array(
            [lu.solve(np.asfortranarray(part)) for lu, part in zip(self._factors, fed, strict=True)]
        )

    def _between(self, drawn: np.ndarray) -> np.ndarray:
        return self._respond(drawn)[:, self._nodes] if self._dense is None else self._dense @ drawn

    def solve(self, demand_mva: np.ndarray, q_range_mvar: np.ndarray) -> PhaseFlow:
        """`demand_mva` is phase x connection x column, at 1 pu. A delta's phases are a-b, b-c and c-a.

        `q_range_mvar` is (least, most) x connection with a `pv_vm` x column, for the three phases together.
        """
        networks, connections, pv = self._networks, self._connections, self._pv
        base_mva = networks.net.sn_mva
        demand, q_range = demand_mva / base_mva, q_range_mvar / (3 * base_mva)
        delta = connections.delta.to_numpy()[:, None]
        shares = connections[["current", "impedance"]].to_numpy(complex).T[:, :, None]
        no_load, pv_q = self._no_load[:, self._nodes], np.zeros(q_range.shape[1:])
        sequences = no_load
        with np.errstate(all="ignore"):
            for _ in range(MAX_ITERATIONS):
                phases = _transform(TO_PHASES, sequences)
                across = np.where(delta, phases - np.roll(phases, -1, axis=0), phases)
                vm = np.abs(across) / np.where(delta, np.sqrt(3), 1.0)
                drawn = scale_parts(demand, voltage_factor(shares[0], shares[1], vm))
                drawn[:, pv] -= 1j * pv_q
                current = (drawn / across).conj()
                current = _transform(TO_SEQUENCES, current - delta * np.roll(current, 1, axis=0))
                before, sequences = sequences, no_load + self._between(current)
                change = np.abs(sequences - before).max(axis=(0, 1))
                if len(pv):
                    sequences[1], pv_q, _ = self._control.step(sequences[1], pv_q, q_range)
                    change = np.maximum(change, np.abs(sequences - before).max(axis=(0, 1)))
                if not (change > TOLERANCE_PU).any():
                    break
            voltage = self._no_load + self._respond(current)
            percent = np.array(
                [matrix @ part for matrix, part in zip(networks.loading, voltage, strict=True)]
            )
            return PhaseFlow(
                np.abs(_transform(TO_PHASES, voltage[:, networks.node_of])),
                np.abs(np.concatenate([_transform(TO_PHASES, percent), 3 * percent[:1]])),
                base_mva * drawn,
                change <= 1e-7,
            )

    def pandapower_vm_pu(self, drawn_mva: np.ndarray) -> np.ndarray:
        """Phase x bus, from `runpp_3ph` itself at one column of a flow's `drawn_mva`. NaN if it finds none.

        It is given per-phase loads alone, since it leaves out storage, motors and loads of an unknown `type`.
        """
        net, connections = copy.deepcopy(self._networks.net), self._connections
        powers = {f"p_{phase}_mw": power.real for phase, power in zip("abc", drawn_mva, strict=True)}
        powers |= {f"q_{phase}_mvar": power.imag for phase, power in zip("abc", drawn_mva, strict=True)}
        kind = np.where(connections.delta, "delta", "wye").astype(object)
        net.asymmetric_load = pd.DataFrame(
            {"bus": connections.bus.to_numpy(), **powers, "type": kind, "scaling": 1.0, "in_service": True}
        )
        # These two would bring back the balanced flow's treatment of loads and gens.
        net.user_pf_options = {
            name: value
            for name, value in net.user_pf_options.items()
            if name not in ("voltage_depend_loads", "enforce_q_lims")
        }
        buses = self._networks.node_of.index
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                pp.runpp_3ph(net, numba=False, max_iteration=MAX_ITERATIONS)
        except pp.LoadflowNotConverged:
            return np.full((3, len(buses)), np.nan)
        return net.res_bus_3ph.loc[buses, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy(float).T


def _transform(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix, values, 1)
