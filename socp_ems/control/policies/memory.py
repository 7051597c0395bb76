"""What a policy that plans remembers of its last plan."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from socp_ems.case.timeline import Timeline
from socp_ems.optimization.planner import Schedule, Start
from socp_ems.optimization.playback import Plan

ARRAYS = ("edges", "controls", "grid_kw", "binaries", "repair_shares")
KEEP_DECISIONS = 24  # a limit stays in the working set this long after it was last near


@dataclass
class Memory:
    edges: np.ndarray = field(default_factory=lambda: np.zeros(1, int))  # the ticks between the plan's steps
    commands: Plan = field(default_factory=dict)
    controls: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    grid_kw: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    binaries: np.ndarray = field(default_factory=lambda: np.zeros(0))
    repair_shares: np.ndarray = field(default_factory=lambda: np.zeros(0))
    working_set: dict[int, int] = field(default_factory=dict)  # decisions left, by limit
    due: int = 0  # the tick of the next decision
    failure: str = ""  # why the last decision gave no plan

    def step_at(self, ticks: Any) -> Any:
        return np.searchsorted(self.edges, ticks, side="right") - 1

    def followed_by(self, schedule: Schedule, timeline: Timeline, due: int) -> "Memory":
        working_set = {limit: left - 1 for limit, left in self.working_set.items() if left > 1}
        return Memory(
            timeline.edges_of(schedule.problem.window.clock),
            schedule.commands,
            schedule.controls,
            schedule.grid_kw,
            schedule.binaries,
            schedule.repair_shares,
            working_set | dict.fromkeys(schedule.near_limits(), KEEP_DECISIONS),
            due,
        )

    def warm_start(self, edges: np.ndarray, timeline: Timeline) -> Start:
        """For a plan whose steps lie between these ticks."""
        working_set, starts = frozenset(self.working_set), edges[:-1]
        if not self.controls.size:
            return Start(working_set=working_set)
        # Beyond the last plan, the same time a day earlier is the best guess.
        planned = starts < self.edges[-1]
        ticks = np.where(planned, starts, starts - timeline.ticks_per_day)
        steps = np.clip(self.step_at(ticks), 0, self.controls.shape[1] - 1)
        binaries = np.where(planned, self.binaries[:, steps], np.nan) if self.binaries.size else None
        repairs = self.repair_shares[steps] * planned
        return Start(self.controls[:, steps], working_set, binaries, repairs if repairs.any() else None)

    def to_json(self) -> dict[str, Any]:
        """Stored files call the working set "watched"."""
        return {
            **{name: getattr(self, name).tolist() for name in ARRAYS},
            "commands": {
                name: {k: v.tolist() for k, v in own.items()} for name, own in self.commands.items()
            },
            "watched": sorted(self.working_set.items()),
            "due": self.due,
            "failure": self.failure,
        }

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "Memory":
        arrays: dict[str, Any] = {name: np.array(saved[name]) for name in ARRAYS}
        return Memory(
            **arrays,
            commands={
                name: {k: np.array(v) for k, v in own.items()} for name, own in saved["commands"].items()
            },
            working_set=dict(saved["watched"]),
            due=saved["due"],
            failure=saved["failure"],
        )
