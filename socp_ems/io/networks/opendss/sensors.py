"""What a circuit's controllers measure, in the units of their own settings."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from socp_ems.devices import Capacitor
from socp_ems.devices.grid.positioned import BAND_STEPS
from socp_ems.errors import InputError, suggest
from socp_ems.io.networks.opendss.circuit import matrix_of
from socp_ems.io.networks.opendss.conductors import BASE_KVA, Conductors
from socp_ems.io.networks.opendss.describe import Record
from socp_ems.network.phases.connections import EARTH, Port
from socp_ems.network.phases.controls import PhaseBand, Reverse, Sensor
from socp_ems.network.phases.model import across

Key = tuple[str, str]


def step_of(winding: Record) -> float:
    return (winding["max_tap"] - winding["min_tap"]) / winding["taps"] if winding["taps"] > 0 else 0.0


class Sensors:
    def __init__(self, conductors: Conductors) -> None:
        self._conductors, self._network = conductors, conductors.network

    def regulator(self, control: Record) -> PhaseBand:
        """|V / PT + (R + jX) I / CT|, with I into the winding, is to lie within vreg ± band / 2."""
        key, terminal = ("transformer", control["transformer"]), int(control["winding"]) - 1
        record = self._conductors.elements[key]
        winding, bus, ratio = record["windings"][terminal], record["buses"][terminal], control["ptratio"]
        # With a remote bus, OpenDSS reads one phase only, and holds the first to VLimit.
        phase = 1 if control["bus"] else control["ptphase"]
        local = self._sensor("voltage", key, terminal, self._winding(record, terminal), phase, ratio)
        sensor = replace(local, current=local.current / control["ctprim"], impedance=control["ldc_z"])
        if not control["ldc_z"]:
            sensor = replace(sensor, compensation=complex(control["r"], control["x"]))
        if control["bus"]:
            bus, (plus, minus) = self._remote(f"RegControl.{control['name']}", control["bus"], [1, 0])
            pair = (plus, minus if winding["delta"] else EARTH)
            sensor = self._sensor("voltage", key, terminal, [pair], 1, control["remoteptratio"], bus)
        volts = 1000 * winding["kv"] / (np.sqrt(3) if record["phases"] > 1 and not winding["delta"] else 1)
        step = step_of(record["windings"][int(control["tapwinding"]) - 1]) * volts / ratio
        band = PhaseBand(
            sensor, control["vreg"] - control["band"] / 2, control["vreg"] + control["band"] / 2,
            1 if control["tapwinding"] == control["winding"] else -1, step,
            delays=(control["delay"],) * 2, max_move=int(control["maxtapchange"]),
        )  # fmt: skip
        ceiling = replace(band, sensor=local, low=-np.inf, high=control["vlimit"])
        band = replace(band, override=ceiling) if control["vlimit"] > 0 else band
        if control["bus"] or "yes" not in (control["reversible"], control["cogen"]):
            return band
        # With Cogen, it goes on holding the same side, at its reverse settings.
        turns, tapped = control["cogen"] == "no", record["windings"][int(control["tapwinding"]) - 1]
        # OpenDSS compensates backward only if it does so forward.
        compensation = complex(control["revr"], control["revx"]) if sensor.compensation else 0j
        backward = replace(
            band,
            sensor=replace(
                sensor, compensation=compensation, impedance=control["rev_z"] * bool(control["ldc_z"])
            ),
            low=control["revvreg"] - control["revband"] / 2,
            high=control["revvreg"] + control["revband"] / 2,
            raises=-band.raises if turns else band.raises,
        )
        backflow = PhaseBand(
            replace(self._reactive(key, terminal, BASE_KVA), quantity="active"),
            -np.inf,
            control["revthreshold"],
            0,
        )
        tap = ((tapped["min_tap"] + tapped["max_tap"]) / 2, step_of(tapped)) if turns else None
        return replace(
            band, reverse=Reverse(backflow, backward, tap, turns and control["revneutral"] == "yes")
        )

    def bank(self, control: Record) -> PhaseBand:
        name, kind = f"CapControl.{control['name']}", control["type"]
        key, terminal = tuple(control["element"].split(".", 1)), int(control["terminal"]) - 1
        if kind not in ("voltage", "current", "kvar") or key not in self._conductors.elements:
            problem = (
                f"of type {kind}"
                if key in self._conductors.elements
                else f"that watches {control['element']}"
            )
            raise InputError(
                f"{name}: a control {problem} cannot be modelled. Let it watch the voltage, current or kvar of a "
                "line or transformer, disable it, or plan its capacitor with a device."
            )
        record, bank = (
            self._conductors.elements[key],
            self._conductors.elements["capacitor", control["capacitor"]],
        )
        bus, nodes = record["buses"][terminal], self._nodes(key, terminal)[: record["phases"]]

        def voltage(bus: str, nodes: list[int]) -> Sensor:
            in_delta = bank["conn"] == "delta" and len(nodes) > 1 and not isinstance(control["ptphase"], str)
            pairs = list(
                zip(nodes, np.roll(nodes, -1).tolist() if in_delta else [EARTH] * len(nodes), strict=True)
            )
            return self._sensor("voltage", key, terminal, pairs, control["ptphase"], control["ptratio"], bus)

        on, off, delays = control["onsetting"], control["offsetting"], (control["delay"], control["delayoff"])
        if kind == "voltage":
            return PhaseBand(voltage(bus, nodes), on, off, 1, delays=delays)
        sensor = self._reactive(key, terminal, BASE_KVA)
        if kind == "current":
            sensor = self._sensor(
                "current", key, terminal, [(node, EARTH) for node in nodes], control["ctphase"], 1.0
            )
            sensor = replace(sensor, current=sensor.current / control["ctratio"])
        band = PhaseBand(sensor, off, on, -1, delays=delays)
        if control["voltoverride"] == "no":
            return band
        watched = bus, nodes
        if control["vbus"]:
            watched = self._remote(name, control["vbus"], list(range(1, len(nodes) + 1)))
        return replace(band, override=PhaseBand(voltage(*watched), control["vmin"], control["vmax"], 1))

    def terminal_voltage(self, key: Key, terminal: int, ohms: complex) -> Sensor:
        """The mean over a transformer's windings on one side, in per unit, behind a line drop compensation."""
        record = self._conductors.elements[key]
        bus, pairs = record["buses"][terminal], self._winding(record, terminal)
        between = np.sqrt(3) if abs(np.subtract(*self._conductors.no_load[list(pairs[0])])) > 1.4 else 1.0
        volts = 1000 * self._conductors.base_kv[bus] * between
        return replace(self._sensor("voltage", key, terminal, pairs, "avg", volts), compensation=ohms / volts)

    def bus_voltage(self, owner: str, bus: str) -> Sensor:
        """The mean over its phases, in per unit."""
        if bus not in self._network.buses:
            raise InputError(
                f"{owner}: it measures at bus {bus}, which is missing or has no supply. Correct that."
            )
        ports = list(self._network.buses[bus].ports().values())
        no_current = sparse.csr_matrix((len(ports), len(self._network.end_node)))
        return Sensor("voltage", across(ports, self._network.node_count), no_current)

    def reactive_band(self, device: Capacitor, bank: Record) -> PhaseBand:
        """In per unit, into the first terminal of the branch that it watches, or else at its meter."""
        sensor = None
        for kind, name in (("line", device.measured_line), ("transformer", device.measured_trafo)):
            if name is not None:
                if (key := (kind, str(name).lower())) not in self._conductors.elements:
                    known = [own["name"] for own in self._conductors.circuit[kind]]
                    raise InputError(
                        f"{device.name}: it measures {kind} {name}, which is missing. {suggest(name, known)}"
                    )
                sensor = self._reactive(key, 0, 1.0)
        key = ("capacitor", bank["name"])
        voltage = self._conductors.no_load[self._network.end_node[self._conductors.ends_of(key).ravel()]]
        admittance = self._conductors.per_unit(key, matrix_of(bank["step_samples"][0]))
        step = device.steps_at_once * abs((voltage.conj() @ admittance @ voltage).imag)
        middle, half = (
            (device.q_set_kvar or 0.0) / BASE_KVA,
            ((device.band_kvar or 0.0) / BASE_KVA or BAND_STEPS * step) / 2,
        )
        return PhaseBand(
            sensor, middle - half, middle + half, -device.steps_at_once, step, device.level, reactive=True
        )

    def _nodes(self, key: Key, terminal: int) -> list[int]:
        return self._network.end_node[self._conductors.ends_of(key)[terminal]].tolist()

    def _winding(self, record: Record, terminal: int) -> list[tuple[int, int]]:
        """The two nodes of each phase of a winding."""
        own, phases = self._nodes(("transformer", record["name"]), terminal), record["phases"]
        if not record["windings"][terminal]["delta"]:
            return [(node, own[-1]) for node in own[:phases]]
        first, second = record["windings"][:2]
        high = first if first["kv"] >= second["kv"] else second
        backwards = (
            phases > 2
            and first["delta"] != second["delta"]
            and high["delta"] == (record["leadlag"] in ("lag", "ansi"))
        )
        return [
            (own[k], own[(k + (-1 if backwards else 1)) % (phases if phases > 2 else len(own))])
            for k in range(phases)
        ]

    def _remote(self, owner: str, place: str, defaults: list[int]) -> tuple[str, list[int]]:
        """The bus and the nodes of a `place` such as "675.2". `defaults` are the numbers that it need not state."""
        bus, *numbers = place.split(".")
        if bus not in self._network.buses:
            raise InputError(
                f"{owner} measures at bus {bus}, which is missing or has no supply. Correct that."
            )
        stated = [*map(int, numbers), *defaults[len(numbers) :]]
        return bus, [self._conductors.node(bus, number) for number in stated[: len(defaults)]]

    def _reactive(self, key: Key, terminal: int, unit: float) -> Sensor:
        ends = self._conductors.ends_of(key)[terminal]
        return Sensor(
            "reactive", unit * self._network.at_ends[ends], self._currents(ends, np.ones(len(ends)))
        )

    def _sensor(
        self,
        quantity: Any,
        key: Key,
        terminal: int,
        pairs: list[tuple[int, int]],
        phase: Any,
        ratio: float,
        bus: str = "",
    ) -> Sensor:
        """In volts behind a `ratio`, and in amperes. `phase` is a number, or "max", "min" or "avg"."""
        conductors = self._conductors
        ends, bus = (
            conductors.ends_of(key)[terminal, : len(pairs)],
            bus or conductors.elements[key]["buses"][terminal],
        )
        if not isinstance(phase, str):
            own = int(phase) - 1 if phase <= len(pairs) else 0
            pairs, ends = pairs[own : own + 1], ends[own : own + 1]
        ports = [Port(*pair, ratio / (1000 * conductors.base_kv[bus])) for pair in pairs]
        pick: Any = phase if phase in ("max", "min") else "mean"
        return Sensor(
            quantity,
            across(ports, self._network.node_count),
            self._currents(ends, conductors.base_amps[ends]),
            pick,
        )

    def _currents(self, ends: np.ndarray, factors: np.ndarray) -> sparse.csr_matrix:
        return sparse.csr_matrix(
            (factors, (np.arange(len(ends)), ends)), (len(ends), len(self._network.end_node))
        )
