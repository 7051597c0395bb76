"""The added power as a device of the case, for plans and for the plant."""

from typing import Annotated, ClassVar

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.devices.base import Command, Device, Outcome
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.commands import CURTAILED_KW
from socp_ems.devices.generation.solar import is_capped
from socp_ems.devices.parameters import AnySignal, Role, Scaled, Varies
from socp_ems.devices.view import View
from socp_ems.studies.hosting.question import Question

NAME = "added at "
# Against the penalty on a kWh that a device needs. It is far above any price, so only a limit makes a plan curtail.
CURTAILMENT_WEIGHT = 0.2


class AddedPv(Device):
    """It feeds P + jQ = kva_per_kw x its power, which is `available_kw` unless a plan caps it."""

    category: ClassVar[str] = "generation"

    available_kw: Annotated[AnySignal, Varies(Role.SCHEDULE, minimum=0.0)]
    kva_per_kw: tuple[float, float]
    curtailable: bool

    @property
    def gives_reactive_power(self) -> bool:
        return bool(self.kva_per_kw[1])

    def reach_kw(self, view: View) -> tuple[float, float]:
        most = self.kva_per_kw[0] * float(view["available_kw"].max())
        return min(most, 0.0), max(most, 0.0)

    def formulate(self, builder: ModelBuilder) -> None:
        def available(view: View) -> np.ndarray:
            return view["available_kw"]

        kw, (p, q) = builder.given(available), self.kva_per_kw
        if self.curtailable:
            share = builder.variable(1.0, 0.0, 1.0)
            builder.penalise(lambda view: CURTAILMENT_WEIGHT * available(view) * view.clock.hours, share)
            builder.command(CURTAILED_KW, curtailed := builder.times(available, share))
            kw = kw - curtailed
        builder.inject(p * kw, q * kw if q else None)

    def step(self, command: Command, now: View) -> Outcome:
        available, cap, (p, q) = now.now("available_kw"), abs(command["p_kw"]), self.kva_per_kw
        kw = min(cap, available) if is_capped(cap, command.get(CURTAILED_KW, 0.0)) else available
        return Outcome(p * kw, q * kw, readings={"withheld_kw": available - kw})

    def rule(self, now: View, surplus_kw: float) -> Command:
        return {"p_kw": self.kva_per_kw[0] * now.now("available_kw")}


class AddedLoad(AddedPv):
    category: ClassVar[str] = "load"


AddedPv.kind = "added_power"  # outside the class, so that no case file can name it


def with_addition(question: Question, shares: np.ndarray, kw: np.ndarray, curtailable: bool = False) -> Case:
    """`shares` divides the power among the connections, and `kw` is by step."""
    case, timeline, kva = question.case, question.case.signals.timeline, question.kva_per_kw
    ticks = pd.date_range(
        question.period[0], periods=np.ptp(question.edges), freq=f"{timeline.tick_seconds}s"
    )
    series = pd.Series(kw.repeat(np.diff(question.edges)), ticks)
    added = [
        (AddedPv if question.options.kind == "pv" else AddedLoad)(
            name=f"{NAME}{connection.bus}",
            available_kw=Scaled(series, share),
            kva_per_kw=(kva.real, kva.imag),
            curtailable=curtailable,
            **connection._asdict(),
        )
        for connection, share in zip(question.connections, shares.tolist(), strict=True)
        if share
    ]
    return case.rebuilt(devices=[*case.inputs.devices, *added])
