"""The tables of a result, and ways to read and extend them."""

import numpy as np
import pandas as pd

Tables = dict[str, pd.DataFrame]

FINE = "fine."  # marks the tables that have a row for each interval, while they are stored beside the others


def split_fine(stored: Tables) -> tuple[Tables, Tables]:
    """The tables by step, and those by interval."""
    fine = {name.removeprefix(FINE): table for name, table in stored.items() if name.startswith(FINE)}
    return {name: table for name, table in stored.items() if not name.startswith(FINE)}, fine


def load_shares(readings: pd.DataFrame) -> pd.DataFrame:
    """Time x load class: the load served, as a share of the load without demand response."""
    return readings_of(readings, "load_share")


def readings_of(readings: pd.DataFrame, name: str) -> pd.DataFrame:
    """Time x device, for the devices that report `name`."""
    chosen = [column for column in readings if column.endswith(f".{name}")]
    return readings[chosen].rename(columns=lambda column: column.removesuffix(f".{name}"))


def positioned_readings(tables: Tables, readings: pd.DataFrame, name: str) -> pd.DataFrame:
    """Time x tap changer or capacitor bank: one of their readings, which are whole numbers."""
    devices = tables["positioned"].device.unique() if "positioned" in tables else []
    return readings[[f"{device}.{name}" for device in devices]].set_axis(list(devices), axis=1).astype(int)


def port_kva(ports: pd.DataFrame, tables: Tables) -> np.ndarray:
    """Time x row of `ports`: what it feeds. A device's ports share its power, unless its readings tell them apart."""
    kva, count = np.zeros((len(tables["p_kw"]), len(ports)), complex), ports.device.value_counts()
    for number, (device, port) in enumerate(zip(ports.device, ports.port, strict=True)):
        for total, reading, part in (("p_kw", f"p_{port}_kw", 1), ("q_kvar", f"q_{port}_kvar", 1j)):
            own = tables["readings"].get(f"{device}.{reading}", tables[total][device] / count[device])
            kva[:, number] += part * own.to_numpy(float)
    return kva


def add_violations(tables: Tables, rows: list[tuple]) -> None:
    """Each row holds the time, element, limit, value, bound and excess."""
    if rows:
        found = pd.DataFrame(rows, columns=["time", "element", "limit", "value", "bound", "excess"])
        parts = [part for part in (tables["violations"], found) if len(part)]
        tables["violations"] = pd.concat(parts, ignore_index=True).reindex(
            columns=tables["violations"].columns
        )
