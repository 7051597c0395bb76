"""The programme of an appliance as a chain of stages, and how it goes on from any point. In seconds."""

import math
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.base import ROUNDING_KW, clip
from socp_ems.devices.parameters import Parameters

EXACT = 1e-6  # of a step, or seconds


@dataclass(frozen=True)
class Stage:
    """A phase, or a pause if it takes no energy."""

    shortest: float
    longest: float
    kwh: float = 0.0
    min_kw: float = 0.0
    max_kw: float = 0.0
    phase: int = 0  # from 1; 0 for a pause

    @property
    def is_free(self) -> bool:
        return self.longest > self.shortest + EXACT or self.modulates

    @property
    def modulates(self) -> bool:
        return self.max_kw > self.min_kw * (1 + EXACT)


class Phase(Parameters):
    """A part of a programme that cannot be interrupted."""

    energy_kwh: float = Field(gt=0)
    """What it takes in all."""
    min_minutes: float = Field(gt=0, le=1440)
    """Its shortest duration."""
    max_minutes: float | None = Field(None, gt=0, le=1440)
    """Its longest. min_minutes if unset."""
    min_kw: float | None = Field(None, gt=0)
    """Its lowest power. Its mean over max_minutes if unset."""
    max_kw: float | None = Field(None, gt=0)
    """Its highest power. Its mean over min_minutes if unset."""
    min_delay_minutes: float = Field(0.0, ge=0, le=1440)
    """The shortest pause before it."""
    max_delay_minutes: float | None = Field(None, ge=0, le=1440)
    """The longest pause before it. min_delay_minutes if unset."""

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        pause, work = self.stages(1)
        if pause.shortest > pause.longest:
            raise ValueError("min_delay_minutes is above max_delay_minutes. Swap them")
        if work.shortest > work.longest + EXACT:
            raise ValueError(
                f"no duration within its minutes gives {self.energy_kwh:g} kWh at {work.min_kw:.3g} to "
                f"{work.max_kw:.3g} kW. Widen the bounds on power or on minutes"
            )
        return self

    def stages(self, number: int) -> tuple[Stage, Stage]:
        kw_seconds, shortest = 3600 * self.energy_kwh, 60 * self.min_minutes
        longest = 60 * (self.max_minutes or self.min_minutes)
        min_kw, max_kw = self.min_kw or kw_seconds / longest, self.max_kw or kw_seconds / shortest
        delay = self.min_delay_minutes if self.max_delay_minutes is None else self.max_delay_minutes
        return Stage(60 * self.min_delay_minutes, 60 * delay), Stage(
            max(shortest, kw_seconds / max_kw), min(longest, kw_seconds / min_kw), self.energy_kwh,
            min_kw, max_kw, number,
        )  # fmt: skip


@dataclass(frozen=True)
class Progress:
    """How far a cycle has come."""

    times: list[float]  # at which each stage began; one more than there are stages once it is over
    kwh: float = 0.0  # of the present stage


@dataclass(frozen=True)
class Cycle:
    """Unless a plan steers it, each stage is as short as it may be, at constant power."""

    stages: tuple[Stage, ...]
    row_seconds: float = 0.0  # if not 0, each stage can last a whole number of these, and a plan can steer it

    @staticmethod
    def of_profile(profile_kw: tuple[float, ...], minutes: float) -> "Cycle":
        runs = [(kw, 60 * minutes * len(list(same))) for kw, same in groupby(profile_kw)]
        return Cycle(tuple(Stage(length, length, kw * length / 3600, kw, kw, 1) for kw, length in runs))

    @staticmethod
    def of_phases(phases: tuple[Phase, ...], row_seconds: float) -> "Cycle":
        stages = [s for number, phase in enumerate(phases, 1) for s in phase.stages(number) if s.longest]
        snapped = [
            replace(
                stage,
                shortest=row_seconds * math.ceil(stage.shortest / row_seconds - EXACT),
                longest=row_seconds * math.floor(stage.longest / row_seconds + EXACT),
            )
            for stage in stages
        ]
        if all(stage.shortest <= stage.longest for stage in snapped) and any(s.is_free for s in snapped):
            return Cycle(tuple(snapped), row_seconds)
        return Cycle(tuple(stages))

    def rest(self, stage: int = 0) -> float:
        """The least time from the start of a stage to the end of the cycle."""
        return sum(later.shortest for later in self.stages[stage:])

    def is_over(self, progress: Progress) -> bool:
        return len(progress.times) > len(self.stages)

    def course(self, progress: Progress, now: float) -> tuple[np.ndarray, np.ndarray]:
        """`now` and the end of each stage that is left, and the energy from now until then."""
        present, *later = self.stages[len(progress.times) - 1 :]
        kwh = max(present.kwh - progress.kwh, 0.0)
        left = max(progress.times[-1] + present.shortest - now, 3600 * kwh / present.max_kw if kwh else 0.0)
        if self.row_seconds:
            left = self.row_seconds * math.ceil(left / self.row_seconds - EXACT)
        return (
            now + np.cumsum([0.0, left, *(stage.shortest for stage in later)]),
            np.cumsum([0.0, kwh, *(stage.kwh for stage in later)]),
        )

    def coast(self, progress: Progress, now: float, end: float) -> tuple[float, Progress]:
        """The energy until `end` without a plan, and the progress then."""
        times, energies = self.course(progress, now)
        used, begun = float(np.interp(end, times, energies)), list(progress.times)
        kwh = progress.kwh + used
        for stage, time, energy in zip(self.stages[len(begun) - 1 :], times[1:], energies[1:], strict=True):
            # A pause that could end now stays open: the next plan may want it longer.
            if time > end + (EXACT if stage.phase else -EXACT):
                break
            begun.append(float(time))
            kwh = used - float(energy)
        return used, Progress(begun, kwh)

    def steer(
        self, progress: Progress, wanted_kw: float, now: float, deadline: float
    ) -> tuple[float, Progress]:
        """The energy of one row at the power nearest to `wanted_kw` that breaks no rule."""
        number = len(progress.times) - 1
        stage, since = self.stages[number], progress.times[-1]
        earliest, latest = (
            since + stage.shortest,
            min(since + stage.longest, deadline - self.rest(number + 1)),
        )
        if not stage.phase:
            if now < earliest - EXACT or (now < latest - EXACT and wanted_kw < ROUNDING_KW):
                return 0.0, progress
            return self.steer(Progress([*progress.times, now]), wanted_kw, now, deadline)
        hours, left = self.row_seconds / 3600, stage.kwh - progress.kwh
        options = []
        for more in range(
            max(round((earliest - now) / self.row_seconds) - 1, 0), round((latest - now) / self.row_seconds)
        ):
            low = max(stage.min_kw, left / hours - more * stage.max_kw)
            high = min(stage.max_kw, left / hours - more * stage.min_kw)
            if low <= high + EXACT:
                options.append((clip(wanted_kw, low, high), more))
        if not options:
            return self.coast(progress, now, now + self.row_seconds)
        kw, more = min(options, key=lambda option: abs(option[0] - wanted_kw))
        if more:
            return kw * hours, Progress(progress.times, progress.kwh + kw * hours)
        return left, Progress([*progress.times, now + self.row_seconds])
