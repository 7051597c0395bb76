"""What a drawing of a network needs."""

from dataclasses import dataclass

Point = tuple[float, float]
Bus = int | str
Branch = tuple[Bus, Bus, str]  # two buses, and a name such as "line 3"


@dataclass(frozen=True)
class SingleLine:
    """The network by the user's buses. Unlike a `Network`, it keeps closed switches and parts without supply."""

    bus_names: dict[Bus, str]  # of every bus; "" if it has none
    places: dict[Bus, Point]  # east and north, of the buses that have geodata
    branches: list[Branch]  # those that are closed and in service; a three-winding transformer is two
    sources: dict[str, Bus]  # the bus of each
