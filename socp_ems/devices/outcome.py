"""What a device reports about one step: what it did, and what it could do."""

from dataclasses import dataclass, field
from enum import IntEnum

from socp_ems.devices.capability import Curve
from socp_ems.devices.view import State

ROUNDING_KW = 1e-3  # less than this is the solver's rounding


class Carrier(IntEnum):
    """Balances beside the grid's, in the order in which the plant settles them."""

    SHARED = 0
    HEAT = 1
    GAS = 2


Balance = tuple[Carrier, str]


@dataclass(frozen=True)
class Outcome:
    """What a device really did in one step. Positive power feeds the grid."""

    p_kw: float  # the mean over the step
    q_kvar: float = 0.0
    cost: float = 0.0  # of the whole step, such as fuel or wear. The meter's bill is no part of it
    state: State = field(default_factory=dict)  # at the end of the step
    readings: dict[str, float] = field(default_factory=dict)  # columns of `result.readings`
    unmet: dict[str, float] = field(default_factory=dict)  # needs that it has missed, and by how much
    flows: dict[Balance, float] = field(default_factory=dict)  # the kW that it feeds to each of its balances
    broken: dict[str, tuple[float, float]] = field(default_factory=dict)  # violations: value and bound
    unserved_kw: float = 0.0  # load that is cut off


@dataclass(frozen=True)
class Headroom:
    """The setpoints that a device could take for the present step. Each range is (least, most)."""

    p_kw: tuple[float, float]
    q_kvar: tuple[float, float] = (0.0, 0.0)
    kva: float | None = None  # a limit on its apparent power
    kvar_per_kw: float = 0.0  # reactive power that comes with active power, on top of `q_kvar`
    curve: Curve | None = None  # narrows `q_kvar` at each P
