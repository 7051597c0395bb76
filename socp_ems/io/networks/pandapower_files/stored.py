"""A net inside our own stored results and checkpoints."""

from typing import Any

import pandapower as pp
import pandas as pd

from socp_ems.io.networks.pandapower_files.json_data import net_from_json


def net_to_stored(net: pp.pandapowerNet) -> tuple[str, dict[str, pd.DataFrame]]:
    """Its JSON, and the numbers of each table: pandapower's JSON rounds them, and drops infinite ones."""
    text = pp.to_json(net)
    return text, {
        name: table.select_dtypes("float")
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and "in_service" in table and len(table)
    }


def net_from_stored(text: str, numbers: dict[str, pd.DataFrame]) -> pp.pandapowerNet:
    net = net_from_json(text)
    for name, table in numbers.items():
        for column, values in table.items():
            net[name][column] = values
    return net


def net_identity(net: pp.pandapowerNet) -> dict[str, Any]:
    """All that bears on a result, as plain data. Stored digests depend on its exact form."""
    return {
        name: table.to_csv() if isinstance(table, pd.DataFrame) else table
        for name, table in net.items()
        if name in ("f_hz", "sn_mva", "user_pf_options")
        or (isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("res_", "_")))
    }
