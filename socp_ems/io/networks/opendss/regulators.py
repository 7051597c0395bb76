"""A circuit's RegControls and CapControls as devices, and the transformers and capacitors that any device moves."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from socp_ems.devices import Capacitor, TapChanger
from socp_ems.devices.grid.positioned import BAND_STEPS, CAPACITOR_BAND_PU, Positioned
from socp_ems.errors import InputError, suggest
from socp_ems.io.networks.opendss.circuit import matrix_of
from socp_ems.io.networks.opendss.conductors import Conductors
from socp_ems.io.networks.opendss.describe import Record
from socp_ems.io.networks.opendss.sensors import Sensors, step_of
from socp_ems.network.phases.connections import EARTH
from socp_ems.network.phases.controls import PhaseAdjustable, PhaseBand

CLASS_OF = {"trafo": "transformer", "shunt": "capacitor"}
ROUNDING = 1e-6  # of a step


@dataclass(frozen=True)
class Tap:
    """Position n is the tap  neutral + n step. A move past MinTap or MaxTap ends there, as in OpenDSS."""

    winding: int
    neutral: float
    step: float
    min_tap: float
    max_tap: float
    initial: int

    @staticmethod
    def of(transformer: Record) -> "Tap":
        winding = transformer["windings"][transformer["tap_winding"] - 1]
        step, tap, least, most = step_of(winding), winding["tap"], winding["min_tap"], winding["max_tap"]
        if not least - 1e-9 <= tap <= most + 1e-9:
            raise InputError(
                f"Transformer.{transformer['name']} has tap={tap:g}, outside its MinTap and MaxTap of {least:g} and "
                f"{most:g}. Correct one of them."
            )
        initial = round((tap - (least + most) / 2) / step)
        return Tap(transformer["tap_winding"], tap - initial * step, step, least, most, initial)

    @property
    def low(self) -> int:
        return math.floor((self.min_tap - self.neutral) / self.step + ROUNDING)

    @property
    def high(self) -> int:
        return math.ceil((self.max_tap - self.neutral) / self.step - ROUNDING)

    def at(self, positions: np.ndarray | int) -> np.ndarray:
        return np.clip(self.neutral + self.step * positions, self.min_tap, self.max_tap)


def own_regulators(conductors: Conductors) -> tuple[list[Positioned], dict[str, Record]]:
    """A device for each controller that can act, and that controller by the device's name."""
    circuit, devices, controls = conductors.circuit, list[Positioned](), dict[str, Record]()
    for kind, table in (("regcontrol", "trafo"), ("capcontrol", "shunt")):
        for control in circuit.controls(kind):
            moved = conductors.elements.get((CLASS_OF[table], control[CLASS_OF[table]]))
            if moved is None and ("autotrans", control.get("transformer")) in conductors.elements:
                raise InputError(
                    f"RegControl.{control['name']} moves an AutoTrans, which cannot be modelled. Disable it, or write "
                    "the regulator as a Transformer."
                )
            if moved and moved["buses"][0] in conductors.network.buses and control.get("maxtapchange") != 0:
                name = control["name"] + " bank" * (control["name"] in controls)
                keys = {"name": name, table: moved["name"], "by_rule": True}
                devices.append(TapChanger(**keys) if table == "trafo" else Capacitor(**keys))
                controls[name] = control | {"kind": kind}
    return devices, controls


class Fitter:
    def __init__(self, conductors: Conductors, own: list[Positioned], controls: dict[str, Record]) -> None:
        self._conductors, self._sensors = conductors, Sensors(conductors)
        self._own, self._controls = own, controls

    def __call__(self, devices: list[Positioned]) -> list[tuple[Positioned, PhaseAdjustable]]:
        fitted, owners = [], dict[tuple[str, str], str]()
        for device in devices:
            keys = self._keys(device)
            for key in keys:
                if (other := owners.setdefault(key, device.name)) != device.name:
                    raise InputError(
                        f"{device.name}: {' '.join(key)} is also moved by '{other}'. Keep one of them."
                    )
            fitted.append(self._fit(device, keys))
        return fitted

    def _keys(self, device: Positioned) -> list[tuple[str, str]]:
        (table, names), conductors = device.elements, self._conductors
        if table not in CLASS_OF:
            raise InputError(
                f"{device.name}.{table}: in an OpenDSS circuit, name any transformer with `trafo`."
            )
        keys = [(CLASS_OF[table], str(name).lower()) for name in names]
        for kind, name in keys:
            start = f"{device.name}.{table}: {kind} {name}"
            if (record := conductors.elements.get((kind, name))) is None:
                known = [own["name"] for own in conductors.circuit[kind]]
                raise InputError(
                    f"{start} does not exist, or is disabled. {suggest(name, known) if known else ''}".strip()
                )
            if record["buses"][0] not in conductors.network.buses:
                raise InputError(f"{start} has no supply. Connect it, or remove the device.")
            if kind == "transformer" and not (
                "tap_winding" in record and step_of(record["windings"][record["tap_winding"] - 1])
            ):
                raise InputError(
                    f"{start} has no taps that can move. Give it a RegControl, NumTaps, MinTap and MaxTap."
                )
            if kind == "capacitor" and record["states"] != sorted(record["states"], reverse=True):
                raise InputError(
                    f"{start} has a step on after one that is off. Put the 1s of its States first."
                )
        return keys

    def _fit(self, device: Positioned, keys: list[tuple[str, str]]) -> tuple[Positioned, PhaseAdjustable]:
        conductors, table = self._conductors, device.elements[0]
        records, is_own = [conductors.elements[key] for key in keys], device in self._own
        if table == "shunt":
            low, high, initial, names = 0, records[0]["steps"], sum(records[0]["states"]), keys[0][1]
        else:
            taps = [Tap.of(record) for record in records]
            low, high, initial = max(tap.low for tap in taps), min(tap.high for tap in taps), taps[0].initial
            names = tuple(name for _, name in keys)  # type: ignore[assignment]
        device = device.within(low, high, initial, " ".join(keys[0])).model_copy(update={table: names})
        positions = np.arange(device.position_range[0], device.position_range[1] + 1)
        ends = np.concatenate([conductors.ends_of(key).ravel() for key in keys])
        admittance, first = np.zeros((len(positions), len(ends), len(ends)), complex), 0
        for key, record in zip(keys, records, strict=True):
            own = conductors.per_unit(
                key, (_bank_table if table == "shunt" else _tap_table)(record, positions)
            )
            admittance[:, first : first + own.shape[1], first : first + own.shape[1]] = own
            first += own.shape[1]
        live = np.flatnonzero(conductors.network.end_node[ends] != EARTH)
        band = self._file_band(self._controls[device.name]) if is_own else self._band(device, keys[0])
        return device, PhaseAdjustable(
            int(positions[0]), device.position or 0, records[0]["buses"][0], ends[live],
            admittance[:, live[:, None], live], band, table == "shunt",
        )  # fmt: skip

    def _file_band(self, control: Record) -> PhaseBand:
        return (self._sensors.regulator if control["kind"] == "regcontrol" else self._sensors.bank)(control)

    def _band(self, device: Positioned, key: tuple[str, str]) -> PhaseBand:
        """That of a device of the case."""
        record, sensors = self._conductors.elements[key], self._sensors
        if isinstance(device, TapChanger):
            terminal = {"hv": 0, "mv": 1, "lv": 1}[device.side]
            tap, ohms = Tap.of(record), complex(device.ldc_r_ohm, device.ldc_x_ohm)
            sensor = sensors.terminal_voltage(key, terminal, ohms)
            raises, step, width = (1 if tap.winding == terminal + 1 else -1), tap.step, BAND_STEPS * tap.step
        else:
            bank = cast(Capacitor, device)
            if bank.q_set_kvar is not None:
                return sensors.reactive_band(bank, record)
            sensor = sensors.bus_voltage(device.name, record["buses"][0])
            raises, step, width = bank.steps_at_once, 0.0, CAPACITOR_BAND_PU
        if device.measured_bus is not None:
            sensor = sensors.bus_voltage(device.name, str(device.measured_bus).lower())
        half = (device.band_pu or width) / 2
        return PhaseBand(sensor, device.vm_set_pu - half, device.vm_set_pu + half, raises, step, device.level)


def _tap_table(record: Record, positions: np.ndarray) -> np.ndarray:
    """Y is a quadratic in 1 / tap."""
    tap, winding = Tap.of(record), record["windings"][record["tap_winding"] - 1]
    known = 1 / np.linspace(winding["min_tap"], winding["max_tap"], 3)
    wanted = 1 / tap.at(positions)
    weights = [
        np.prod([(wanted - other) / (own - other) for other in known if other != own], axis=0)
        for own in known
    ]
    return np.tensordot(np.transpose(weights), [matrix_of(sample) for sample in record["tap_samples"]], 1)


def _bank_table(record: Record, positions: np.ndarray) -> np.ndarray:
    samples = [matrix_of(sample) for sample in record["step_samples"]]
    return np.array([0 * samples[0], *samples])[positions]


def position_commands(record: Record, position: int) -> list[str]:
    """Those that put a transformer or a capacitor there."""
    if "windings" in record:
        tap = Tap.of(record)
        return [f'Edit "Transformer.{record["name"]}" wdg={tap.winding} tap={tap.at(position):.12g}']
    return bank_commands(record, [int(step < position) for step in range(record["steps"])])


def bank_commands(record: Record, states: list[int]) -> list[str]:
    name = f'"Capacitor.{record["name"]}"'
    return [f"Edit {name} states={states}", f"{'Close' if any(states) else 'Open'} {name} 1"]
