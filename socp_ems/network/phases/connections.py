"""Where loads and devices hang: each of their phases is a port between two nodes.

One form thus covers wye, delta, split-phase and four-wire connections.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from socp_ems.errors import InputError, some
from socp_ems.network.phases.load_law import Law

EARTH = -1
PHASES = "abc"
NEUTRAL = "n"


class Port(NamedTuple):
    plus: int
    minus: int
    nominal: float = 1.0  # the voltage across it that counts as 1 pu, in per unit of its nodes


@dataclass(frozen=True)
class Connection:
    """Port k takes the power (shares[k] x the element's power + offsets[k]), for P and Q apart, times its law."""

    bus: int | str
    ports: tuple[Port, ...]
    shares: tuple[complex, ...] = ()  # real for P, imaginary for Q. Equal if left out
    offsets: tuple[complex, ...] = ()  # in per unit
    laws: tuple[Law, Law] = (Law(), Law())  # of P and of Q


@dataclass(frozen=True)
class BusNodes:
    """The live conductors of a bus."""

    phases: dict[str, int]
    neutral: int = EARTH
    earthed: bool = True  # if not, only the voltages between phases mean anything
    between: float = np.sqrt(3)  # the nominal voltage between two phases; 2 on a split-phase service

    def ports(self, phases: str | None = None, delta: bool | None = None) -> dict[str, Port]:
        """By name, such as "a" or "ab". By default all phases, against the neutral wherever the bus has one."""
        names = list(self.phases if phases is None else phases)
        if not (self.is_delta if delta is None else delta):
            return {name: Port(self.phases[name], self.neutral) for name in names}
        pairs = zip(PHASES, "bca", strict=True) if names == list(PHASES) else combinations(names, 2)
        return {a + b: Port(self.phases[a], self.phases[b], self.between) for a, b in pairs}

    @property
    def is_delta(self) -> bool:
        return not self.earthed and self.neutral == EARTH and len(self.phases) > 1

    def checked_ports(
        self, owner: str, bus: object, phases: str | None, delta: bool | None
    ) -> dict[str, Port]:
        """`ports` for the device `owner`."""
        if absent := [phase for phase in phases or "" if phase not in self.phases]:
            raise InputError(
                f"{owner}.phases: bus {bus} has no phase {some(absent)}. It has {some(self.phases) or 'none'}."
            )
        if self.is_delta and (delta is False or len(phases or self.phases) < 2):
            raise InputError(
                f"{owner}.phases: bus {bus} has neither neutral nor earth, so a device lies between phases. "
                f'Name two or three, such as "{"".join(self.phases)[:2]}", and leave out delta.'
            )
        if not (ports := self.ports(phases, delta)):
            raise InputError(f"{owner}.delta: it takes two or three phases at bus {bus}. Remove delta.")
        return ports
