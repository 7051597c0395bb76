"""The contract at each meter."""

import math

import numpy as np

from socp_ems.devices.base import Outcome
from socp_ems.devices.parameters import Allowance, Parameters, Price
from socp_ems.devices.scope import Scope
from socp_ems.devices.view import State, View
from socp_ems.modelling.model import Expression


class Tariff(Parameters):
    """bill = Σ Δt (buy[t] import[t] - sell[t] export[t]), where a meter never imports and exports at once."""

    buy: Price
    """The price of a kWh taken from the grid."""
    sell: Price = 0.0
    """What a kWh fed to the grid earns."""
    import_limit_kw: Allowance = None
    """The most that each meter may take."""
    export_limit_kw: Allowance = None
    """The most that each meter may feed."""

    def initial_state(self) -> State:
        return {}

    def limits_kw(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """The import and the export limit in each step."""
        unlimited = np.full(len(view.window), math.inf)
        return (
            unlimited if self.import_limit_kw is None else view["import_limit_kw"],
            unlimited if self.export_limit_kw is None else view["export_limit_kw"],
        )

    def formulate(self, scope: Scope, grid_kw: Expression) -> None:
        """The state holds `reach_kw`: the most that the meter could import and export in each step."""
        importing, exporting = scope.exclusive(surcharge=self._surcharge)
        taken = scope.times(lambda view: view.state["reach_kw"][0], importing)
        fed = scope.times(lambda view: view.state["reach_kw"][1], exporting)
        scope.require(grid_kw == taken - fed)
        scope.pay(lambda view: view["buy"] * view.state["reach_kw"][0], importing)
        scope.pay(lambda view: -view["sell"] * view.state["reach_kw"][1], exporting)

    @staticmethod
    def _surcharge(view: View) -> np.ndarray:
        gain = np.maximum(view["sell"] - view["buy"], 0.0) * view.clock.hours
        return 1.001 * gain * view.state["reach_kw"] * (view.state["reach_kw"] > 0).all(axis=0)

    def energy_cost(self, view: View, grid_kw: np.ndarray) -> np.ndarray:
        return np.where(grid_kw > 0, view["buy"], view["sell"]) * grid_kw * view.clock.hours

    def settle(self, grid_kw: float, now: View) -> Outcome:
        """The bill for one step."""
        return Outcome(grid_kw, cost=float(self.energy_cost(now, np.array([grid_kw]))[0]))
