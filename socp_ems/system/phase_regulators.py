"""The controllers of tap changers and capacitor banks on a network with phases.

They follow OpenDSS's static control mode. Of those that want to move, the ones with the shortest delay do. A RegControl
then goes 70% of the way to the middle of its band, and at least one step.
"""

import numpy as np
from scipy import sparse

from socp_ems.network.phases.controls import PhaseBand
from socp_ems.powerflow.limits import Limits
from socp_ems.powerflow.phases.feeder import PhaseFeeder
from socp_ems.powerflow.phases.flow import PhaseFlow
from socp_ems.powerflow.phases.response import Observer, widened
from socp_ems.powerflow.solver import Flow, PowerFlow
from socp_ems.system.regulators import Regulators

SHARE_OF_THE_WAY = 0.7


class PhaseRegulators(Regulators):
    def __init__(self, feeder: PhaseFeeder, power_flow: PowerFlow, limits: Limits) -> None:
        assert feeder.regulation
        self._devices, self._areas = list(feeder.phases.adjustables.values()), feeder.regulated_areas
        bands = [device.band for device in self._devices]
        super().__init__(power_flow, limits, feeder.regulation.initial, [band.level for band in bands])
        self._delays = np.array([band.delays for band in bands]).T[:, :, None]
        rows, self._rows_of = [sparse.csr_matrix((0, feeder.width))], dict[int, slice]()
        reverse = [
            own for band in bands if band.reverse for own in (band.reverse.backflow, band.reverse.band)
        ]
        for band in (*bands, *(band.override for band in bands), *reverse):
            if band and band.sensor:
                first = sum(part.shape[0] for part in rows)
                rows += [widened(band.sensor.voltage, feeder.width), band.sensor.current @ feeder.currents]
                self._rows_of[id(band)] = slice(first, first + 2 * rows[-1].shape[0])
        self._sensors = Observer(feeder.response, sparse.vstack(rows, "csr"))

    def moved(self, flow: Flow, here: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        assert isinstance(flow, PhaseFlow)
        with np.errstate(all="ignore"):
            sensed = np.nan_to_num(self._sensors(flow.current[:, :, None], flow.gain)[:, :, 0])

        def read(band: PhaseBand, area: int) -> np.ndarray:
            if band.sensor is None:
                return flow.power[area].imag
            return band.sensor.read(*np.split(sensed[self._rows_of[id(band)]], 2))

        wishes = np.zeros(here.shape, int)
        for number, (device, area) in enumerate(zip(self._devices, self._areas, strict=True)):
            band, at_first = device.band, here[number] == device.first
            wishes[number] = _wish(band, read(band, area), at_first)
            if reverse := band.reverse:
                neutral, step = reverse.tap or (1.0, 0.0)
                backward = _wish(
                    reverse.band, read(reverse.band, area) / (neutral + step * here[number]), at_first
                )
                if reverse.to_neutral:
                    backward = round((1 - neutral) / step) - here[number]
                flows_back = read(reverse.backflow, area) > reverse.backflow.high
                wishes[number] = np.where(flows_back, backward, wishes[number])
            if band.override:
                reading = read(band.override, area)
                urgent = _wish(band.override, reading, at_first)
                if device.is_bank:  # its override only switches it on from off, or down from on
                    overrides = (urgent != 0) & (at_first == (urgent > 0))
                else:  # even less than half a step above its limit, it rises no further
                    overrides = reading > band.override.high
                wishes[number] = np.where(overrides, urgent, wishes[number])
        wished = np.clip(here + wishes * flow.solved, low, high)
        delay = np.select([wished > here, wished < here], list(self._delays), np.inf)
        return np.where(delay == delay.min(axis=0), wished, here)


def _wish(band: PhaseBand, reading: np.ndarray, at_first: np.ndarray) -> np.ndarray:
    below, above = reading < band.low, reading > band.high
    # Where the settings of a bank overlap, it switches off if it can, and else on.
    towards = np.where(below & above, np.where(at_first, 1, -1) * np.sign(band.raises), 1 * below - above)
    if band.max_move is None:
        return band.raises * towards
    target = (band.low + band.high) / 2 if np.isfinite(band.low) else band.high
    steps = np.abs(np.rint((target - reading) / band.step)).clip(max=1e6)
    move = np.clip(np.floor(SHARE_OF_THE_WAY * steps + 1e-9), 1, None).clip(max=band.max_move)
    return band.raises * towards * (move * (steps > 0)).astype(int)
