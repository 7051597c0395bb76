"""The admittance of a transformer or a shunt at each of its positions."""

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.convert import admittances, internal_case
from socp_ems.io.networks.pandapower_net.copies import copy_net
from socp_ems.io.networks.pandapower_net.elements import column
from socp_ems.io.networks.pandapower_net.ratings import branch_elements, complete_ratings
from socp_ems.io.networks.pandapower_net.taps import filled_cells

Transformer = tuple[str, int]  # its table and index
POSITION_COLUMN = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}


def tap_admittances(net: pp.pandapowerNet, wanted: dict[Transformer, range]) -> dict[Transformer, np.ndarray]:
    """Position x winding x 2 x 2. pandapower converts a net that has a copy of the transformer for each position."""
    if not wanted:
        return {}
    net, copies = copy_net(net), {}
    complete_ratings(net)
    for (name, element), positions in wanted.items():
        first = max(net[name].index) + 1
        copies[name, element] = index = first + np.arange(len(positions))
        rows = (
            net[name].loc[[element] * len(index)].set_axis(index).assign(tap_pos=np.array(positions, float))
        )
        if filled_cells(net[name], element).get("tap_dependency_table"):
            # Rows that share a characteristic would all be put at one position.
            points, known = _points(net, name, element, positions), net.trafo_characteristic_table
            rows["id_characteristic_table"] = ids = known.id_characteristic.max() + 1 + np.arange(len(index))
            net.trafo_characteristic_table = pd.concat(
                [known, points.assign(id_characteristic=ids)], ignore_index=True
            )
        net[name] = pd.concat([net[name], rows])
    case = internal_case(net)
    branches = branch_elements(net, case["internal"]["branch_is"])
    every = admittances(case["branch"], branches)
    return {
        (name, element): every[(branches.table == name) & branches.element.isin(index)]
        .reshape(-1, len(index), 2, 2)
        .swapaxes(0, 1)
        for (name, element), index in copies.items()
    }


def shunt_admittances(net: pp.pandapowerNet, element: int, steps: list[float] | range) -> np.ndarray:
    """In per unit."""
    cells = filled_cells(net.shunt, element)
    bus_kv = net.bus.vn_kv[cells["bus"]]
    if cells.get("step_dependency_table"):
        points = _points(net, "shunt", element, steps)
        mva = (column(points, "p_mw", 0.0) - 1j * column(points, "q_mvar", 0.0)).to_numpy()
    else:
        mva = (cells.get("p_mw", 0.0) - 1j * cells["q_mvar"]) * np.array(steps)
    return mva * (bus_kv / cells.get("vn_kv", bus_kv)) ** 2 / net.sn_mva


def characteristic_of(net: pp.pandapowerNet, name: str, element: int) -> pd.DataFrame:
    """The rows of its characteristic table, by step."""
    table = net[f"{name.removesuffix('3w')}_characteristic_table"]
    own = table[table.id_characteristic == net[name].id_characteristic_table[element]]
    return own.drop_duplicates("step", keep="last").set_index("step", drop=False)


def _points(net: pp.pandapowerNet, name: str, element: int, steps: list[float] | range) -> pd.DataFrame:
    own = characteristic_of(net, name, element)
    if missing := [step for step in steps if step not in own.index]:
        raise InputError(
            f"{name} {element}: its characteristic table has no row for step {some(missing)}. Add those, "
            "or narrow min_position and max_position."
        )
    return own.loc[list(steps)]


def set_positions(net: pp.pandapowerNet, positioned: pd.DataFrame, positions: pd.Series) -> None:
    """`positioned` has a row for each device and each table and element that it moves. `positions` is by device."""
    for row in positioned.itertuples():
        table = net[row.table]
        table.loc[row.element, POSITION_COLUMN[row.table]] = positions[row.device]


def separate_characteristics(net: pp.pandapowerNet, positioned: pd.DataFrame) -> None:
    """Give each transformer that moves its own rows of the table: pandapower puts all that share them at one tap."""
    for row in positioned[positioned.table != "shunt"].itertuples():
        table = net[row.table]
        if filled_cells(table, row.element).get("tap_dependency_table"):
            known, own = net.trafo_characteristic_table, characteristic_of(net, row.table, row.element)
            table.loc[row.element, "id_characteristic_table"] = number = known.id_characteristic.max() + 1
            net.trafo_characteristic_table = pd.concat(
                [known, own.assign(id_characteristic=number)], ignore_index=True
            )
