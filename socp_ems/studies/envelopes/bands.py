"""Regulators that may rest anywhere in their bands.

Where a tap changer or a bank rests depends on what came before, and so on what the customers did earlier. Its reading
r may lie anywhere from `low` to `high`. So each regulator is a further coordinate u of the box, from -1 to 1, and its
position p is the one at which

    r(p, powers) = (low + high) / 2 + u (high - low) / 2,

or else an end of its range. Here p need not be whole: the flow is interpolated between two positions. That covers
every state of rest, also the one just before a step, which lies at no corner of the customers' powers.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from socp_ems.errors import InputError
from socp_ems.powerflow.phases.feeder import PhaseFeeder
from socp_ems.powerflow.phases.flow import PhaseFlow
from socp_ems.powerflow.phases.response import Observer, widened
from socp_ems.powerflow.solver import Flow
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.regulators import BalancedRegulators

MAX_SWEEPS = 50
SETTLED = 1e-5  # of a step
MIN_EFFECT = 1e-3  # of its band: the least by which a move is taken to change a regulator's own reading
PARALLEL = 0.9999  # the cosine between the effects on two readings, from which their transformers move as one
REMEDY = 'Set regulators = "held", and lock it at the positions of the study while the envelopes apply.'


class Effects(NamedTuple):
    """What one step up of each regulator changes. Each is row x column x regulator."""

    readings: np.ndarray
    values: np.ndarray


class Bands:
    """The regulators that move by their own rule. Positions count from each one's initial position."""

    def __init__(self, system: PowerSystem) -> None:
        feeder, devices = system.feeder, system.case.positioned
        adjustables: dict[str, Any] = (feeder.network.phases or feeder.network).adjustables
        self._system = system
        self._numbers = np.flatnonzero([device.by_rule and not device.moves_once for device in devices])
        self.names = [devices[number].name for number in self._numbers]
        self.rows = feeder.terminals.positions.start + self._numbers
        self._bands = bands = [adjustables[name].band for name in self.names]
        is_bank = np.array([devices[number].elements[0] == "shunt" for number in self._numbers], bool)
        for number, band, bank in zip(self._numbers, bands, is_bank, strict=True):
            _refuse_unknown_rest(devices[number], band, bank)
        self.initial = np.array([adjustables[name].initial for name in self.names], int)
        ranges = np.reshape([devices[number].position_range for number in self._numbers], (-1, 2))
        self.first, self.last = (ranges - self.initial[:, None]).T[:, :, None]
        self._low, self._high = np.sort(np.reshape([(band.low, band.high) for band in bands], (-1, 2))).T
        self._raises = np.array([band.raises for band in bands])
        settings = np.array([self._low, self._high, self._raises])
        self._same_taps = np.isclose(settings[:, None], settings[:, :, None]).all(axis=0) & np.outer(
            ~is_bank, ~is_bank
        )
        self._anywhere = np.array([_may_rest_anywhere(band) for band in bands], bool)
        self._sensors = _sensors(feeder, bands) if isinstance(feeder, PhaseFeeder) else None

    def __len__(self) -> int:
        return len(self.names)

    def readings(self, flow: Flow) -> np.ndarray:
        """Regulator x column."""
        if self._sensors is None:
            return cast(BalancedRegulators, self._system.regulators)._measured(flow)[self._numbers]
        assert isinstance(flow, PhaseFlow)
        observer, cuts, areas = self._sensors
        sensed = np.split(observer(flow.current[:, :, None], flow.gain)[:, :, 0], cuts)
        return np.array(
            [
                band.sensor.read(*np.split(own, 2)) if band.sensor else flow.power[area].imag
                for band, own, area in zip(self._bands, sensed, areas[self._numbers], strict=True)
            ]
        )

    def moves(
        self, positions: np.ndarray, readings: np.ndarray, effects: np.ndarray, places: np.ndarray
    ) -> np.ndarray:
        """From these positions to those at which the readings have their `places` u, by projected Gauss-Seidel.

        `effects` are those on the readings. All else is regulator x column.
        """
        effects = np.nan_to_num(effects)
        leader = self._leaders(effects[:, 0])
        follows = leader[:, None] == np.arange(len(self))
        effects = effects @ follows
        down = np.where(follows[:, :, None], (self.first - positions)[:, None], -np.inf).max(axis=0)
        up = np.where(follows[:, :, None], (self.last - positions)[:, None], np.inf).min(axis=0)
        low, high, raises = self._low[:, None], self._high[:, None], self._raises[:, None]
        stride = np.maximum(raises * np.einsum("kck->kc", effects), MIN_EFFECT * (high - low) + 1e-12)
        # A band that is narrower than a move makes it hunt, between readings beyond both edges.
        half = np.maximum((high - low) / 2, stride - (high - low) / 2)
        miss, per_reading = (low + high) / 2 + places * half - np.nan_to_num(readings), raises / stride
        moves = np.zeros(places.shape)
        for own in np.flatnonzero(self._anywhere):
            moves[own] = down[own] + (up[own] - down[own]) * (1 + places[own]) / 2
        for _ in range(MAX_SWEEPS):
            before = moves.copy()
            for own in np.flatnonzero(follows.any(axis=0) & ~self._anywhere):
                left = miss[own] - (effects[own] * moves.T).sum(axis=1)
                moves[own] = np.minimum(np.maximum(moves[own] + left * per_reading[own], down[own]), up[own])
            if np.abs(moves - before).max() < SETTLED:
                break
        return moves[leader]

    def _leaders(self, effects: np.ndarray) -> np.ndarray:
        """Parallel transformers with the same band read the same, and so always move with the first of them."""
        unit = effects / np.maximum(np.linalg.norm(effects, axis=1, keepdims=True), 1e-300)
        return ((unit @ unit.T > PARALLEL) & self._same_taps | np.eye(len(self), dtype=bool)).argmax(axis=1)


def _may_rest_anywhere(band: Any) -> bool:
    """A bank that follows a current, or has a voltage override, is tried in every position."""
    sensor = getattr(band, "sensor", None)
    return bool(getattr(band, "override", None) or (sensor and sensor.quantity == "current"))


def _refuse_unknown_rest(device: Any, band: Any, is_bank: bool) -> None:
    reasons = {
        "has max_steps_per_day, which the customers could use up": device.max_steps_per_day is not None,
        "changes its rule when power flows back": getattr(band, "reverse", None),
        "has a voltage limit that overrides its band": getattr(band, "override", None) and not is_bank,
    }
    for reason, applies in reasons.items():
        if applies:
            raise InputError(f"envelopes.regulators: '{device.name}' {reason}. {REMEDY}")


def _sensors(feeder: PhaseFeeder, bands: list[Any]) -> tuple[Observer, np.ndarray, np.ndarray]:
    """What gives each sensor's voltages and then its currents, the rows between sensors, and each device's meter."""
    rows = [
        sparse.vstack([widened(band.sensor.voltage, feeder.width), band.sensor.current @ feeder.currents])
        if band.sensor
        else sparse.csr_matrix((0, feeder.width))
        for band in bands
    ]
    cuts = np.cumsum([own.shape[0] for own in rows])[:-1]
    return Observer(feeder.response, sparse.vstack(rows, "csr")), cuts, feeder.regulated_areas
