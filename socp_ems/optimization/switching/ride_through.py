"""Whether the devices can serve all load through an outage that starts at a given step, and what they lack if not."""

from dataclasses import dataclass, replace

import numpy as np

from socp_ems.case.case import Case
from socp_ems.devices.base import ROUNDING_KW
from socp_ems.formulations.emergency import Dispatch
from socp_ems.network.switching import Key
from socp_ems.optimization.switching.redispatch import redispatch
from socp_ems.optimization.switching.restoration import Restoration, Restorer
from socp_ems.system.operation import Operation
from socp_ems.system.switched import SwitchedSystem

LEEWAY = 0.5  # of a limit's tolerance, in a verdict
ROUNDING_KWH = 5e-3


@dataclass(frozen=True)
class Trial:
    """One outage from several starts. Each start is a chain of columns."""

    starts: np.ndarray  # the step of each chain
    chain: np.ndarray  # of each column
    step: np.ndarray  # of each column
    before: Operation  # by column
    dispatch: Dispatch
    within_limits: np.ndarray

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.chain, values, len(self.starts))


@dataclass(frozen=True)
class Uncovered:
    outage: Key
    start: int  # the step
    lacking_kwh: float  # load that is cut off or shed, and generation that is tripped
    by_any_schedule: bool  # not even with the best charge in each store, and every load that can wait off


class RideThrough:
    """For the outages of a case's `security`."""

    def __init__(self, case: Case) -> None:
        assert (security := case.settings.security)
        self.system = SwitchedSystem(case, security.switchable, "security", security.emergency_limits)
        self.outages, self.hours = self.system.outages(security.outages), security.hours

    def further_edges(self, end: int) -> np.ndarray:
        """The ticks between the steps that an outage lasts if it starts at the tick `end`."""
        timeline = self.system.case.signals.timeline
        steps = np.ceil(
            (3600 * self.hours / timeline.tick_seconds + end % timeline.ticks_per_step)
            / timeline.ticks_per_step
            - 1e-9
        )
        return timeline.horizon(end, int(steps))

    def at_rest(self, steps: Operation) -> Operation:
        """Without what the stores do and hold, on which no restoration may count."""
        kva, stores = steps.kva.copy(), self.system.stores
        kva[[self.system.item_of[store.name] for store in stores]] = 0.0
        full = np.reshape([store.reservoir.soc_max for store in stores if store.reservoir], (-1, 1))
        return replace(steps, kva=kva, soc=np.broadcast_to(full, steps.soc.shape))

    def without_waiting_loads(self, steps: Operation) -> Operation:
        return replace(steps, kva=steps.kva * ~self.system.can_wait[:, None])

    def restorations(self, steps: Operation) -> dict[Key, Restoration]:
        restorer = Restorer(self.system, self.at_rest(steps), switching_only=True)
        return {outage: restorer.restore(outage) for outage in self.outages}

    def attempt(
        self,
        steps: Operation,
        restoration: Restoration,
        starts: np.ndarray,
        needs: np.ndarray,
        **options: object,
    ) -> Trial | None:
        """From those of the `starts` that run into a step that `needs` a dispatch. `options` go to `redispatch`."""
        edges = np.append(0.0, np.cumsum(steps.hours))
        ends = np.minimum(np.searchsorted(edges, edges[starts] + self.hours - 1e-9), len(steps))
        # What follows the last such step plays no part.
        ends = np.maximum.accumulate(needs * np.arange(1, len(steps) + 1))[ends - 1]
        starts, lengths = starts[ends > starts], (ends - starts)[ends > starts]
        if not len(starts):
            return None
        chain = np.repeat(np.arange(len(starts)), lengths)
        step = np.concatenate(
            [start + np.arange(length) for start, length in zip(starts, lengths, strict=True)]
        )
        hours = np.minimum(steps.hours[step], edges[starts][chain] + self.hours - edges[step])
        before = replace(self.at_rest(steps)[step], hours=hours, soc=steps.soc[:, step])
        found = redispatch(
            self.system,
            [restoration.restored[own] for own in step],
            before,
            step == starts[chain],
            **options,  # type: ignore[arg-type]
        )
        return Trial(starts, chain, step, before, *found)

    def uncovered(self, steps: Operation, starts: np.ndarray) -> list[Uncovered]:
        """The verdict on each outage from each of the `starts`."""
        found, load_kw = list[Uncovered](), self.system.load_kw(steps.kva)
        for outage, restoration in self.restorations(steps).items():
            is_dark = (load_kw - self.system.load_kw(restoration.kva)).sum(axis=0) > ROUNDING_KW
            needs, failing, lacking_kwh = restoration.needs_devices | is_dark, starts, dict[int, float]()
            for options in ({"coarse": True}, {}, {"coarse": True, "any_charge": True}):
                own = self.without_waiting_loads(steps) if "any_charge" in options else steps
                if not (trial := self.attempt(own, restoration, failing, needs, leeway=LEEWAY, **options)):
                    failing = starts[:0]
                    break
                kwh, fails = self._lacking(trial)
                failing = trial.starts[fails]
                if not options:
                    lacking_kwh = dict(zip(failing.tolist(), kwh[fails].tolist(), strict=True))
            found += [Uncovered(outage, start, kwh, start in failing) for start, kwh in lacking_kwh.items()]
        return found

    def _lacking(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """By chain: the kWh, and whether it fails."""
        system, before = self.system, trial.before
        lost_kw = np.abs((before.kva - trial.dispatch.kva).real)
        lost_kw[[system.item_of[device.name] for device in system.backups]] = 0.0
        # Generation that is cut off with its part of the net harms nobody.
        lost_kw *= system.is_load[:, None] | trial.dispatch.connected
        kwh = trial.by_chain(lost_kw.sum(axis=0) * before.hours)
        return kwh, (kwh > ROUNDING_KWH) | (trial.by_chain(~trial.within_limits) > 0)

    def assumptions(self) -> list[str]:
        return [
            f"An outage of security may start at any step, alone, and lasts {self.hours:g} h. Batteries, "
            "generators and curtailment then stand in. Other devices keep their schedule.",
            *self.system.assumptions(),
        ]
