"""The meter at each source, and what lies behind it. `accounts.py` says who pays for its power.

Rules and contract limits need to know "behind which meter" a device is. Where several sources feed one island, that
is the nearest one: its supply area.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from socp_ems.case.case import Case
from socp_ems.devices.view import Window
from socp_ems.network.matrices import incidence
from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.phases.feeder import PhaseFeeder
from socp_ems.powerflow.solver import Flow
from socp_ems.system.injections import InjectionMap


class Meters:
    def __init__(self, case: Case, feeder: Feeder | PhaseFeeder, injections: InjectionMap) -> None:
        self._case, self._feeder, self._injections = case, feeder, injections
        self.names = [source.name for source in feeder.network.sources]

    def __len__(self) -> int:
        return len(self.names)

    def metered_kw(self, demand: np.ndarray, flow: Flow) -> np.ndarray:
        """Meter x step. Where the flow has no solution, the demand without losses stands in."""
        feeder = self._feeder
        supplied = flow.supplied(feeder.slacks).real
        if not flow.solved.all():
            supplied = np.where(flow.solved, supplied, self.areas @ feeder.terminals.at_nodes(demand.real))
        return supplied * feeder.base_kva

    def cut_off(self, window: Window) -> np.ndarray:
        """Meter x step: where a device forms the grid behind it."""
        flags = np.zeros((len(self), len(window)), bool)
        for island in self._case.islands:
            flags[list(island.meters)] = island.always or self._case.islanded(window)
        return flags

    def fixed_kw(self, window: Window) -> np.ndarray:
        """Meter x step: what the net's own loads draw, less what its generators feed."""
        feeder = self._feeder
        return feeder.base_kva * (self.areas @ feeder.terminals.at_nodes(self._injections.fixed(window)).real)

    @cached_property
    def area_of(self) -> dict[str, int]:
        """The number of each device's meter; 0 for one without a bus."""
        placed = {d.name: d.bus for d in self._case.devices if d.bus is not None}
        areas = self._feeder.area_of(placed.values()).tolist()
        return dict.fromkeys(self._case.device_names, 0) | dict(zip(placed, areas, strict=True))

    @cached_property
    def areas(self) -> sparse.csr_matrix:
        """Sums node values for each meter."""
        return incidence(self._feeder.area, len(self))

    @cached_property
    def link_areas(self) -> np.ndarray:
        """Sums link values for each meter."""
        return (self.areas @ self._injections.link_nodes).toarray()

    def shares(self, window: Window) -> dict[str, np.ndarray]:
        """Meter x step for each device: the share of its active power that is behind each meter.

        A class of responsive loads has no bus, and may lie behind several.
        """
        injections = self._injections
        at_meter = np.repeat(np.eye(len(self))[:, :, None], len(window), axis=2)
        shares = {name: at_meter[area] for name, area in self.area_of.items()}
        classes = [device for device in self._case.electric_devices if device.bus is None]
        if classes and len(self) > 1:
            fed = -self._feeder.base_kva * injections.at(window).weights.real
            for device in classes:
                links = injections.link_control == injections.control_of[device.name, "p_kw"]
                shares[device.name] = self.link_areas[:, links] @ fed[links]
        return shares
