"""What changes in a network while a device holds its voltage in place of a grid."""

from dataclasses import dataclass

import pandas as pd

USUAL_LIMITS_PU = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}


@dataclass(frozen=True)
class Reference:
    """In an outage, the voltage is given at this bus, and at none of the sources that it is connected with."""

    bus: int | str
    vm_pu: float


def setpoint_buses(buses: pd.DataFrame) -> pd.Series:
    """Equal limits state the setpoint of a grid, as at bus 0 of case33bw."""
    return buses.min_vm_pu == buses.max_vm_pu


def without_setpoints(buses: pd.DataFrame, cut_off: pd.Series) -> pd.DataFrame:
    """The buses that are `cut_off` from the grid have the median limits of the others in place of a setpoint."""
    buses, fixed = buses.copy(), setpoint_buses(buses)
    for name, usual in USUAL_LIMITS_PU.items():
        others = buses[name][~fixed]
        buses.loc[fixed & cut_off, name] = others.median() if len(others) else usual
    return buses
