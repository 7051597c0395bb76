"""The power flow of a network that is an island in some columns.

There the source's equation V = given makes way for |V| = vm_pu at the unit that forms the grid. That unit stays an
ordinary injection, and the source still closes the balance. So the flow is that of a true island once the source
supplies nothing, and what it does supply is the island's imbalance.
"""

from collections.abc import Iterator

import numpy as np

from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.solver import ADJOINT_TOLERANCE, TOLERANCE_PU, Flow, PowerFlow


class IslandingFlow(PowerFlow):
    def __init__(self, feeder: Feeder, connected: PowerFlow, islanded: PowerFlow) -> None:
        self._feeder, self._flows = feeder, (connected, islanded)

    def _parts(self, demand: np.ndarray) -> Iterator[tuple[PowerFlow, np.ndarray]]:
        """Each power flow that is needed, and its columns."""
        islanded = self._feeder.terminals.is_islanded(demand)
        for power_flow, chosen in zip(self._flows, (~islanded, islanded), strict=True):
            if chosen.any():
                yield power_flow, np.flatnonzero(chosen)

    def solve(
        self,
        demand: np.ndarray,
        start: tuple[np.ndarray, np.ndarray] | None = None,
        tolerance: float = TOLERANCE_PU,
    ) -> Flow:
        demand = self._feeder.terminals.padded(demand)
        if len(parts := list(self._parts(demand))) < 2:
            return (parts[0][0] if parts else self._flows[0]).solve(demand, start, tolerance)
        flows = [
            power_flow.solve(demand[:, own], start and (start[0][:, own], start[1][:, own]), tolerance)
            for power_flow, own in parts
        ]
        order = np.argsort(np.concatenate([own for _, own in parts]))
        arrays = {
            name: np.concatenate([getattr(flow, name) for flow in flows], -1)[..., order]
            for name in vars(flows[0])
            if name != "setting"
        }
        return Flow(**arrays, setting=self._feeder.setting(demand))

    def sensitivities(
        self, demand: np.ndarray, flow: Flow, directions: np.ndarray, steps: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        columns = np.arange(demand.shape[1])[steps]
        changes = np.zeros((2, self._feeder.size, *directions.shape[1:]), complex)
        for power_flow, own in self._parts(demand[:, steps]):
            changes[:, :, own] = power_flow.sensitivities(
                demand[:, columns[own]], flow.in_columns(columns[own]), directions[:, own]
            )
        return changes[0], changes[1]

    def adjoint(
        self, demand: np.ndarray, flow: Flow, gradient: np.ndarray, tolerance: float = ADJOINT_TOLERANCE
    ) -> np.ndarray:
        value = np.zeros(flow.voltage.shape, complex)
        for power_flow, own in self._parts(demand):
            value[:, own] = power_flow.adjoint(
                demand[:, own], flow.in_columns(own), gradient[:, own], tolerance
            )
        return value
