"""What the loads and devices of a case do in some steps, as a study of its switches needs it."""

from dataclasses import dataclass, fields

import numpy as np

ROOM = ("least kW", "most kW", "least kvar", "most kvar", "least kW while it runs", "kvar per kW", "kVA")


@dataclass(frozen=True)
class Operation:
    """Some steps without any outage. The step is the last axis of each array."""

    hours: np.ndarray
    kva: np.ndarray  # what each item draws
    soc: np.ndarray  # of each store, at the start of the step
    positions: np.ndarray
    contract: np.ndarray  # the tariff's bounds on -P, P, -Q and Q at each meter
    islanded: np.ndarray  # an announced outage covers the step
    room: np.ndarray  # `ROOM` x backup

    def __len__(self) -> int:
        return len(self.hours)

    def __getitem__(self, steps: np.ndarray | slice | list[int]) -> "Operation":
        return Operation(*(getattr(self, field.name)[..., steps] for field in fields(self)))

    def followed_by(self, other: "Operation") -> "Operation":
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Operation(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The first of each set of equal steps, and each step's place among those."""
        parts = [np.reshape(getattr(self, field.name), (-1, len(self))) for field in fields(self)]
        first: dict[bytes, int] = {}
        same = [first.setdefault(step.tobytes(), number) for number, step in enumerate(np.vstack(parts).T)]
        return np.unique(same, return_inverse=True)
