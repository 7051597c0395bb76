"""A case on its network: the power flow, its limits, and where devices and meters are."""

import numpy as np

from socp_ems.case.case import TARIFF, Case
from socp_ems.devices.view import View, Window
from socp_ems.network.model import Network
from socp_ems.powerflow.balanced_limits import BalancedLimits
from socp_ems.powerflow.curve_flow import CurveFlow
from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.fixed_point import FixedPointFlow
from socp_ems.powerflow.islanding import IslandingFlow
from socp_ems.powerflow.limits import Bounds, Kind, Limits
from socp_ems.powerflow.newton import NewtonFlow
from socp_ems.powerflow.phases.feeder import PhaseFeeder
from socp_ems.powerflow.phases.flow import PhasePowerFlow
from socp_ems.powerflow.phases.limits import PhaseLimits
from socp_ems.powerflow.solver import Flow, PowerFlow
from socp_ems.system.accounts import Accounts
from socp_ems.system.injections import InjectionMap
from socp_ems.system.islands import Islands
from socp_ems.system.meters import Meters
from socp_ems.system.phase_regulators import PhaseRegulators
from socp_ems.system.regulators import BalancedRegulators, Regulators


class PowerSystem:
    """Builds its parts for one network, and hands them out."""

    def __init__(self, case: Case, network: Network | None = None, every_bus: bool = False) -> None:
        """`network` takes the place of the case's, for a simpler model. `every_bus` keeps empty buses as nodes."""
        network = network or case.network
        buses = [*case.draws.bus, *(device.bus for device in case.devices if device.bus is not None)]
        self.case = case
        self.feeder: Feeder | PhaseFeeder
        self.power_flow: PowerFlow
        self.limits: Limits
        self.regulators: Regulators | None
        outages = bool(case.tariff.outages)
        if network.phases:
            self.feeder = phases = PhaseFeeder(network, every_bus)
            self.power_flow, self.limits = PhasePowerFlow(phases), PhaseLimits(phases, outages)
            self.regulators = (
                PhaseRegulators(phases, self.power_flow, self.limits) if phases.regulation else None
            )
        else:
            self.feeder = feeder = Feeder(network, network.supplied_buses if every_bus else buses)
            self.power_flow, self.limits = _power_flow(feeder), BalancedLimits(feeder, outages)
            self.regulators = (
                BalancedRegulators(feeder, self.power_flow, self.limits) if feeder.regulation else None
            )
        self.injections = InjectionMap(case, self.feeder)
        self.meters = Meters(case, self.feeder, self.injections)
        self.accounts = Accounts(case, self.feeder, self.injections, self.meters)
        self.islands = Islands(case, self.power_flow, self.limits, self.injections, self.meters)

    @property
    def has_choice(self) -> bool:
        """Whether a plan has any power or position to choose."""
        return bool(len(self.injections.link_control)) or not all(d.by_rule for d in self.case.positioned)

    @property
    def balanced(self) -> BalancedLimits:
        """Its limits, and through them its feeder, for the models that hold on a balanced network only."""
        assert isinstance(self.limits, BalancedLimits)
        return self.limits

    def bounds(self, window: Window) -> Bounds:
        """The network's limits in each step, with those of the tariff."""
        tariff, view = self.case.tariff, View(window, TARIFF, {})
        return self.limits.bounds(
            *tariff.limits_kw(view),
            tariff.outage_share(view) > 0 if tariff.outages else None,
            self.islanded(window) if self.feeder.network.references else None,
        )

    def islanded(self, window: Window) -> np.ndarray:
        """By step: whether an announced outage covers all of it."""
        return self.case.islanded(window)

    def prices(
        self, demand: np.ndarray, flow: Flow, meter_price: np.ndarray, limit_price: np.ndarray
    ) -> np.ndarray:
        """Node x step: one more per-unit power S drawn there costs Re(price S)."""
        weights = limit_price.copy()
        weights[self.limits.kind == Kind.MAX_P] += meter_price  # that limit's value is the meter's power
        chosen, steps = np.nonzero(weights)
        with np.errstate(all="ignore"):
            gradient = self.limits.gradient(flow, chosen, steps, weights[chosen, steps])
            return self.power_flow.adjoint(demand, flow, gradient)


def _power_flow(feeder: Feeder) -> PowerFlow:
    if not feeder.network.references:
        return _method(feeder)(feeder)
    return IslandingFlow(feeder, _method(feeder)(feeder), _method(feeder)(feeder, islanded=True))


def _method(feeder: Feeder) -> type[NewtonFlow | FixedPointFlow]:
    """Where generators hold up the voltage of a meshed grid, its angles are too wide for the fixed point."""
    has_curves = feeder.network.curves and feeder.size > feeder.slacks
    if len(feeder.pv_nodes) and (feeder.is_meshed or has_curves):
        return NewtonFlow
    return CurveFlow if has_curves else FixedPointFlow
