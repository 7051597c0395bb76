"""What the limits of customers' meters leave for the power at their buses.

A customer's power passes each meter that has a load or a device at its bus. The customers behind one meter share its
room equally. Like a stated connection limit, that caps them and no others.
"""

import numpy as np

from socp_ems.devices.view import Window
from socp_ems.powerflow.limits import METER_TOLERANCE_KW, METER_TOLERANCE_SHARE
from socp_ems.system.power_system import PowerSystem

LIMITS = ("export_limit_kw", "import_limit_kw")


class MeterRoom:
    def __init__(
        self,
        system: PowerSystem,
        window: Window,
        buses: list[int | str],
        demand: np.ndarray,
        members_kw: tuple[np.ndarray, np.ndarray],
    ) -> None:
        """`members_kw` holds what each of the case's draws takes, and the controls, in each step."""
        case, injections, terminals = system.case, system.injections, system.feeder.terminals
        bus_of, (draws_kw, controls) = {device.name: device.bus for device in case.devices}, members_kw
        self.names = [own.name for own in case.customers]
        self._limits = system.accounts.limits_kw(window)[::-1]  # (export, import) x meter x step
        self._behind = np.zeros((len(self.names), len(buses)), bool)
        self._serves = np.zeros((len(self.names), len(demand)), bool)
        # Loads and inverters follow the voltage, which the customers may take to either of its limits.
        vm = np.abs(system.power_flow.solve(demand).voltage)
        extremes = case.network.buses.min_vm_pu.min(), case.network.buses.max_vm_pu.max()
        taken = np.array(
            [
                terminals.taken(demand, own).real
                for own in (vm, *(0 * vm + np.nan_to_num(e, nan=1) for e in extremes))
            ]
        )
        asked = demand[: taken.shape[1]].real
        factor = np.divide(taken, asked, out=np.ones(taken.shape), where=asked != 0)
        kw = np.zeros((3, len(self.names), len(window)))
        for number, meter in enumerate(case.customers):
            at = [
                *injections.draw_terminal[meter.rows],
                *(injections.terminal_of[name] for name in meter.devices),
            ]
            fed = controls[[injections.control_of[name, "p_kw"] for name in meter.devices]]
            kw[:, number] = (factor[:, at] * np.vstack([draws_kw[meter.rows], -fed])).sum(axis=1)
            own = {*case.draws.bus.iloc[meter.rows], *(bus_of[name] for name in meter.devices)}
            self._behind[number], self._serves[number, at] = [bus in own for bus in buses], True
        self._kw = kw[0]
        self._room = self._limits + np.array([kw.min(axis=0), -kw.max(axis=0)])

    def allow_for(self, terminal: np.ndarray, ends_kw: np.ndarray) -> None:
        """`ends_kw` (end x quantity x step) is how much more each uncertain quantity may draw at its `terminal`."""
        serves = self._serves[:, terminal]
        self._room -= np.array([serves @ -ends_kw.min(axis=0), serves @ ends_kw.max(axis=0)])

    def caps(self, step: int) -> np.ndarray:
        """(Export, import) x customer."""
        shares = np.maximum(self._room[:, :, step], 0.0) / np.maximum(self._behind.sum(axis=1), 1)
        return np.where(self._behind, shares[:, :, None], np.inf).min(axis=1)

    def breach(self, step: int, kw: np.ndarray) -> tuple[str, str, str] | None:
        """The meter, its limit and a sentence, if these envelopes break one."""
        limits = self._limits[:, :, step]
        reached = kw @ self._behind.T + np.array([[-1.0], [1.0]]) * self._kw[:, step]
        beyond = reached > limits + np.maximum(METER_TOLERANCE_KW, METER_TOLERANCE_SHARE * limits)
        for side, meter in np.argwhere(beyond):
            name = self.names[meter]
            words = f"{name} has {reached[side, meter]:.5g} against its {LIMITS[side]} of {limits[side, meter]:.5g}"
            return name, LIMITS[side], words
        return None
