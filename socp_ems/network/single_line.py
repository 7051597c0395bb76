"""What a drawing of a network needs."""

from dataclasses import dataclass, field

Point = tuple[float, float]
Bus = int | str
Branch = tuple[Bus, Bus, str]  # two buses, and a name such as "line 3"


@dataclass(frozen=True)
class Plant:
    """A generator that the net itself states."""

    row: tuple[str, int]  # its table and element
    label: str
    bus: Bus
    is_solar: bool


@dataclass(frozen=True)
class SingleLine:
    """The network by the user's buses. Unlike a `Network`, it keeps closed switches and parts without supply."""

    bus_names: dict[Bus, str]  # of every bus; "" if it has none
    places: dict[Bus, Point]  # east and north, of the buses that have geodata
    branches: list[Branch]  # those that are closed and in service; a three-winding transformer is two
    sources: dict[str, Bus]  # the bus of each
    plants: list[Plant] = field(default_factory=list)  # those in service
    transformers: frozenset[str] = frozenset()  # the names of the branches that are
