"""Who pays for which power.

Each source has an account, and so has each customer's meter. A customer's power is the sum of its loads and devices.
A source's account takes the rest of the AC flow: the losses, and whatever lies behind no customer's meter.

    g_source = G - Σ g_customer

Without customers, the accounts are the `Meters`.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from socp_ems.case.case import TARIFF, Case
from socp_ems.devices.commands import P_KW
from socp_ems.devices.view import View, Window
from socp_ems.errors import InputError
from socp_ems.network.matrices import incidence
from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.phases.feeder import PhaseFeeder
from socp_ems.powerflow.solver import Flow
from socp_ems.system.injections import InjectionMap
from socp_ems.system.meters import Meters


class Accounts:
    """The sources come first. Powers are in kW, and positive for import."""

    def __init__(
        self, case: Case, feeder: Feeder | PhaseFeeder, injections: InjectionMap, meters: Meters
    ) -> None:
        self._case, self._feeder, self._injections, self._meters = case, feeder, injections, meters
        self.customers, self.sources = case.customers, len(meters)
        self.names = [*meters.names, *(own.name for own in self.customers)]
        self.tariffs = [*[case.tariff] * self.sources, *(own.tariff for own in self.customers)]
        self.owners = [*[TARIFF] * self.sources, *(own.owner for own in self.customers)]
        self.limits_storage = any(tariff.limits_storage for tariff in self.tariffs)
        self.has_limits = any(own.tariff.has_limits for own in self.customers)
        if not self.customers:
            return
        count = len(self.customers)
        self._rows = np.concatenate([own.rows for own in self.customers])
        self._row_kw = case.drawn_kva.real[self._rows]
        self._sum_rows = incidence(
            np.repeat(np.arange(count), [len(own.rows) for own in self.customers]), count
        )
        self.source_of = self._find_sources()
        self._sum_customers = incidence(self.source_of, self.sources)
        self._sum_controls = np.zeros((count, len(injections.controls)))
        for number, own in enumerate(self.customers):
            self._sum_controls[number, [injections.control_of[name, P_KW] for name in own.devices]] = 1.0
        classes = case.draws.load_class.to_numpy()[self._rows]
        self._in_class = {name: classes == name for name in dict.fromkeys(classes) if name}

    def __len__(self) -> int:
        return len(self.names)

    def _find_sources(self) -> np.ndarray:
        """The one that supplies each customer."""
        feeder, sources = self._feeder, []
        row_areas = feeder.area_of(self._case.draws.bus)
        for own in self.customers:
            areas = {*row_areas[own.rows].tolist(), *(self._meters.area_of[name] for name in own.devices)}
            shared = feeder.has_joint_sources and any(
                (feeder.island == feeder.island[a]).sum() > 1 for a in areas
            )
            if len(areas) > 1 or shared:
                raise InputError(
                    f"{own.name}: several sources supply its loads and devices, so no single one can pay for the "
                    "rest. Split the meter, or open the path between the sources."
                )
            sources.append(min(areas, default=0))
        return np.array(sources, int)

    @cached_property
    def of(self) -> dict[str, int]:
        """The account of each device."""
        members = enumerate(self.customers, start=self.sources)
        return self._meters.area_of | {name: n for n, own in members for name in (own.name, *own.devices)}

    def view(self, window: Window, account: int) -> View:
        """Of its tariff."""
        return View(window, self.owners[account], {})

    def split(self, source_kw: np.ndarray, customer_kw: np.ndarray) -> np.ndarray:
        """Account x step, from all that passes each source and each customer's meter."""
        return np.concatenate([source_kw - self._sum_customers @ customer_kw, customer_kw])

    def nominal_kw(self, window: Window, controls: np.ndarray) -> np.ndarray:
        """Customer x step, with the loads at 1 pu of voltage."""
        return self._sum_rows @ self._rows_kw(window, controls) - self._sum_controls @ controls

    def true_kw(self, window: Window, controls: np.ndarray, demand: np.ndarray, flow: Flow) -> np.ndarray:
        """Customer x step, with the loads and the inverters' curves at their voltages in this flow."""
        terminals, injections = self._feeder.terminals, self._injections
        if not (terminals.voltage_dependent and flow.solved.all()):
            return self.nominal_kw(window, controls)
        taken = terminals.taken(demand, np.abs(flow.voltage)).real
        asked = demand[: len(taken)].real
        factor = np.divide(taken, asked, out=np.ones(taken.shape), where=asked != 0)
        fed = controls.copy()
        for name, terminal in terminals.inverters.items():
            fed[injections.control_of[name, P_KW]] += self._feeder.base_kva * (asked - taken)[terminal]
        rows_kw = self._rows_kw(window, controls) * factor[injections.draw_terminal[self._rows]]
        return self._sum_rows @ rows_kw - self._sum_controls @ fed

    def _rows_kw(self, window: Window, controls: np.ndarray) -> np.ndarray:
        """What a class of responsive loads feeds is taken from its loads, in proportion."""
        rows_kw = self._row_kw @ window.columns
        for name, shares in self._shares_of_rows(window).items():
            rows_kw -= shares * controls[self._injections.control_of[name, P_KW]]
        return rows_kw

    def _shares_of_rows(self, window: Window) -> dict[str, np.ndarray]:
        shares = {}
        for name, members in self._in_class.items():
            base_kw = View(window, name, {})["base_kw"]
            own_kw = members[:, None] * (self._row_kw @ window.columns)
            shares[name] = own_kw / np.where(base_kw == 0, np.inf, base_kw)
        return shares

    def costs(self, window: Window, source_kw: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """Account x step: the price of the energy, without demand charges."""
        if not self.customers:
            return self._case.tariff.energy_cost(self.view(window, 0), source_kw)
        powers = self.split(source_kw, self.nominal_kw(window, controls))
        return np.array(
            [self.tariffs[n].energy_cost(self.view(window, n), kw) for n, kw in enumerate(powers)]
        )

    def marginal_costs(self, window: Window, source_kw: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """Source x step: what one more kW through it would cost."""
        if self.customers:
            source_kw = self.split(source_kw, self.nominal_kw(window, controls))[: self.sources]
        direction = np.where(source_kw > 0, 1.0, -1.0)
        return direction * self._case.tariff.energy_cost(self.view(window, 0), direction)

    def limits_kw(self, window: Window) -> np.ndarray:
        """(Import, export) x customer x step. Infinite where there is none."""
        limits = [own.tariff.limits_kw(View(window, own.owner, {})) for own in self.customers]
        return np.array(limits).transpose(1, 0, 2)

    def fixed_kw(self, window: Window) -> np.ndarray:
        """Account x step: what the net's own loads draw, less what its generators feed."""
        source_kw = self._meters.fixed_kw(window)
        if not self.customers:
            return source_kw
        return self.split(source_kw, self._sum_rows @ (self._row_kw @ window.columns))

    def shares(self, window: Window) -> dict[str, np.ndarray]:
        """Account x step for each device: the share of its active power in each account."""
        shares = self._meters.shares(window)
        if not self.customers:
            return shares
        whole = np.broadcast_to(np.eye(len(self))[:, :, None], (len(self), len(self), len(window)))
        of_rows, none = self._shares_of_rows(window), np.zeros((len(self._rows), len(window)))
        classes = {
            device.name: self.split(shares[device.name], self._sum_rows @ of_rows.get(device.name, none))
            for device in self._case.electric_devices
            if device.bus is None
        }
        return {name: whole[account] for name, account in self.of.items()} | classes

    def storage_range_kw(self, window: Window, account: int) -> tuple[np.ndarray, np.ndarray]:
        """See `Tariff.storage_range_kw`. The contract does not bind an island."""
        rows_kw = self._rows_of_accounts[account] @ window.columns
        sun_kw = sum(
            d.sun_kw(View(window, d.name, {})) for d in self._case.devices if self.of[d.name] == account
        )
        take, give = self.tariffs[account].storage_range_kw(
            np.maximum(rows_kw, 0).sum(0), np.maximum(-rows_kw, 0).sum(0), sun_kw
        )
        if account >= self.sources or not (cut_off := self._meters.cut_off(window)[account]).any():
            return take, give
        any_kw = cut_off * np.abs(self._injections.reach_kw(window)).sum()
        return take + any_kw, give + any_kw

    @cached_property
    def _rows_of_accounts(self) -> list[sparse.csr_matrix]:
        accounts = np.array(self._feeder.area_of(self._case.draws.bus))
        for number, own in enumerate(self.customers, start=self.sources):
            accounts[own.rows] = number
        return [self._case.drawn_kva.real[accounts == account] for account in range(len(self))]
