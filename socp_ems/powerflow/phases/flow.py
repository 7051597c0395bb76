"""The power flow of a network with phases, by fixed-point iteration on the voltages u of its ports.

    u = u0 + Z conj(S(|u|) / u)

Z is the linear network's response at the positions of each column. The derivatives solve the same equation, linearised:

    Δu = Z Δi,    Δi = conj(ΔS / u - S Δu / u²)
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from socp_ems.network.phases.model import TO_PHASES, TO_SEQUENCES
from socp_ems.powerflow.phases.feeder import PhaseFeeder
from socp_ems.powerflow.phases.iteration import fixed_point
from socp_ems.powerflow.solver import ADJOINT_TOLERANCE, TOLERANCE_PU, Flow, PowerFlow
from socp_ems.powerflow.voltage_control import VoltageControl

SLOPE_TOLERANCE = 1e-3  # of the largest change


@dataclass(frozen=True, kw_only=True)
class PhaseFlow(Flow):
    """`voltage` and `current` are those of the ports, and `drawn` is by terminal."""

    feeder: PhaseFeeder
    positions: np.ndarray  # device x column, from each one's initial position
    power: np.ndarray  # that each source supplies

    def in_columns(self, columns: np.ndarray) -> "PhaseFlow":
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        chosen: dict[str, Any] = {k: v[..., columns] for k, v in arrays.items() if isinstance(v, np.ndarray)}
        return replace(self, **chosen)

    def supplied(self, slacks: int) -> np.ndarray:
        return self.power

    @cached_property
    def gain(self) -> np.ndarray:
        return self.feeder.response.gain(self.positions)

    @cached_property
    def state(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.feeder.state(self.current[:, :, None], self.gain)[:, :, 0]

    @cached_property
    def readings(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.feeder.readings.of(self.state)


class _Gens:
    """Gens that hold the positive-sequence voltage of their bus, with equal reactive power on each phase."""

    def __init__(self, feeder: PhaseFeeder) -> None:
        terminals, count = feeder.terminals, len(feeder.pv_terminals)
        self.spread = (
            np.ascontiguousarray(terminals.gather[feeder.pv_terminals].toarray().T) / 3
        )  # port x gen
        self.positive, unit_currents = (
            np.zeros(self.spread.T.shape, complex),
            np.zeros(self.spread.shape, complex),
        )
        for gen, ports in enumerate(self.spread.T > 0):
            self.positive[gen, ports], unit_currents[ports, gen] = TO_SEQUENCES[1], TO_PHASES[:, 1] / 3
        at_rest = feeder.response.gain(np.zeros((len(feeder.phases.adjustables), 1)))
        self.response = feeder.at_ports(unit_currents[:, None], at_rest, False)[:, 0]
        held_vm = np.array(list(feeder.network.pv_vm.values()))
        self.control = VoltageControl(np.arange(count), held_vm, self.positive @ self.response)

    def with_more(self, voltage: np.ndarray, held: np.ndarray, more_q: np.ndarray) -> np.ndarray:
        """About the ports' voltages once the gens feed `more_q`."""
        return voltage + np.tensordot(self.response, 1j * more_q / held.conj(), 1)


class PhasePowerFlow(PowerFlow):
    def __init__(self, feeder: PhaseFeeder) -> None:
        self.feeder = feeder
        self._gens = _Gens(feeder) if feeder.pv_buses else None

    def solve(
        self,
        demand: np.ndarray,
        start: tuple[np.ndarray, np.ndarray] | None = None,
        tolerance: float = TOLERANCE_PU,
    ) -> PhaseFlow:
        feeder, terminals, gens = self.feeder, self.feeder.terminals, self._gens
        demand = terminals.padded(demand)
        positions, nominal = demand[terminals.positions].real, terminals.nominal(demand)
        gain, count = feeder.response.gain(positions), len(nominal)
        q_range = terminals.reactive_range(demand) if feeder.network.limited_gens else None
        at_limit = np.zeros((len(feeder.pv_buses), demand.shape[1]), int)

        def taken(x: np.ndarray) -> np.ndarray:
            """x holds the ports' voltages, then the gens' reactive powers."""
            power = terminals.at_ports(demand, np.abs(x[:count]), nominal)
            return power - 1j * gens.spread @ x[count:].real if gens else power

        def iterate(x: np.ndarray) -> np.ndarray:
            voltage = feeder.at_ports((taken(x) / x[:count]).conj()[:, :, None], gain)[:, :, 0]
            if not gens:
                return voltage
            held, before = gens.positive @ voltage, x[count:].real
            _, pv_q, at_limit[:] = gens.control.step(held, before, q_range)
            return np.concatenate([gens.with_more(voltage, held, pv_q - before), pv_q])

        with np.errstate(all="ignore"):
            voltage, pv_q = start or (feeder.at_ports(0 * nominal[:, :, None], gain)[:, :, 0], 0.0 * at_limit)
            x, change = fixed_point(iterate, np.concatenate([voltage, pv_q]), tolerance)
            voltage, power = x[:count], taken(x)
            current = (power / voltage).conj()
            supplied = feeder.readings.supplied(feeder.at_sources(current[:, :, None], gain)[:, :, 0])
        solved = change <= max(tolerance, 1e-7)
        return PhaseFlow(
            voltage, current, terminals.gather @ power, x[count:].real, at_limit, solved,
            feeder=feeder, positions=positions, power=supplied,
        )  # fmt: skip

    def sensitivities(
        self, demand: np.ndarray, flow: Flow, directions: np.ndarray, steps: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(flow, PhaseFlow)
        feeder, terminals, gens = self.feeder, self.feeder.terminals, self._gens
        voltage, gain, count = flow.voltage[:, steps, None], flow.gain[steps], len(flow.voltage)
        vm = np.abs(voltage)
        by_p, by_q, by_vm = (part[:, :, None] for part in terminals.slopes(demand[:, steps], vm[:, :, 0]))
        moves = directions[terminals.owner]
        direct = ((by_p * moves.real + by_q * moves.imag) / voltage).conj()
        on_conjugate, on_size = -flow.current[:, steps, None] / voltage.conj(), (by_vm / voltage).conj()
        along = voltage.conj() / vm
        if gens:
            held = gens.positive @ voltage[:, :, 0]
            inverse = gens.control.inverse_slopes(held, flow.at_limit[:, steps])

        def current(x: np.ndarray) -> np.ndarray:
            change = direct + on_conjugate * x[:count].conj()
            if terminals.voltage_dependent:
                sizes = (along * x[:count]).real
                if terminals.inverters:
                    sizes = (terminals.measured @ sizes.reshape(count, -1)).reshape(sizes.shape)
                change += on_size * sizes
            return (
                change + 1j * np.tensordot(gens.spread, x[count:].real, 1) / voltage.conj()
                if gens
                else change
            )

        def iterate(x: np.ndarray) -> np.ndarray:
            change = feeder.at_ports(current(x), gain, False)
            if not gens:
                return change
            rise = (np.tensordot(gens.positive, change, 1) * (held.conj() / np.abs(held))[:, :, None]).real
            more_q = -np.einsum("tij,jtd->itd", inverse, rise)
            return np.concatenate([gens.with_more(change, held[:, :, None], more_q), x[count:] + more_q])

        first = iterate(np.zeros((count + len(feeder.pv_buses), *directions.shape[1:]), complex))
        x = fixed_point(iterate, first, SLOPE_TOLERANCE * np.abs(first).max(axis=0, initial=0.0))[0]
        return x[:count], current(x)

    def adjoint(
        self, demand: np.ndarray, flow: Flow, gradient: np.ndarray, tolerance: float = ADJOINT_TOLERANCE
    ) -> np.ndarray:
        """`gradient` is on the state x, and the result is by each terminal's demand."""
        assert isinstance(flow, PhaseFlow)
        feeder, terminals, gens, voltage = self.feeder, self.feeder.terminals, self._gens, flow.voltage
        vm, count = np.abs(voltage), len(voltage)
        by_p, by_q, by_vm = terminals.slopes(demand, vm)
        direct = feeder.state.transposed(gradient, flow.gain)
        if gens:
            held = gens.positive @ voltage
            inverse = gens.control.inverse_slopes(held, flow.at_limit)

        def iterate(x: np.ndarray) -> np.ndarray:
            """x holds the value of each port's power, then that of each voltage that is held."""
            value = x[:count]
            on_voltage = (terminals.measured.T @ (value * by_vm).real) * voltage.conj() / vm
            on_voltage -= value * flow.current.conj()
            if not gens:
                return (direct + feeder.at_ports.transposed(on_voltage, flow.gain)).conj() / voltage

            def value_at(holding: np.ndarray) -> np.ndarray:
                on_held = gens.positive.T @ (holding * held.conj() / np.abs(held))
                return (direct + feeder.at_ports.transposed(on_voltage + on_held, flow.gain)).conj() / voltage

            # Where reactive power is free, it is worth nothing.
            holding = x[count:].real
            holding = holding - np.einsum("tji,jt->it", inverse, gens.spread.T @ value_at(holding).imag)
            return np.concatenate([value_at(holding), holding])

        first = iterate(np.zeros((count + len(feeder.pv_buses), voltage.shape[1]), complex))
        value = fixed_point(iterate, first, tolerance * np.abs(first).max(axis=0, initial=0.0))[0][:count]
        return terminals.gather @ ((value * by_p).real - 1j * (value * by_q).real)
