"""The rows of a net that draw or feed a stated power, as `Network.injections`."""

import re

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.io.networks.pandapower_net.elements import CONSUMERS, DRAW_SIGN, PER_PHASE, column

# The values that may follow a profile: table and field.
PROFILE_KEYS = [
    *((table, field) for table in ("load", "sgen", "storage", *PER_PHASE) for field in ("p_mw", "q_mvar")),
    ("gen", "p_mw"),
]
SOLAR_NAME = re.compile("pv|solar|photovolt", re.IGNORECASE)
WYE_OR_DELTA = ("load", "sgen", *PER_PHASE)  # the tables whose `type` may be a connection
ID = ["table", "element"]


def injections_of(net: pp.pandapowerNet) -> pd.DataFrame:
    """A slack gen is a source, and so is not among them."""
    tables = {name: net[name] for name in DRAW_SIGN} | {"gen": net.gen[~net.gen.slack.astype(bool)]}
    # Empty tables are slow to convert, but one must give the columns.
    parts = {name: _rows(name, table) for name, table in tables.items() if len(table)}
    rows = pd.concat(parts or {"load": _rows("load", net.load)}, names=ID)
    return rows.assign(solar=rows.index.isin([("sgen", element) for element in solar_sgens(net)]))


def phase_powers(net: pp.pandapowerNet) -> dict[tuple[str, int], np.ndarray]:
    return {
        (name, element): np.array([cells[f"p_{phase}_mw"] + 1j * cells[f"q_{phase}_mvar"] for phase in "abc"])
        for name in PER_PHASE
        for element, cells in net[name][net[name].in_service.astype(bool)].iterrows()
    }


def phase_shares(mva: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each phase takes  share x total + offset,  for P and Q apart. So a profile keeps the proportions of the net."""
    shares, offsets, usual = [], [], np.full(3, 1 / 3)
    for part in (mva.real, mva.imag):
        has_total = abs(part.sum()) > 1e-9 * np.abs(part).sum()
        shares.append(usual := part / part.sum() if has_total else usual)
        offsets.append(0 * part if has_total else part)
    return shares[0] + 1j * shares[1], offsets[0] + 1j * offsets[1]


def solar_sgens(net: pp.pandapowerNet) -> pd.Index:
    """The sgens that are called PV."""
    return solar_rows(net.sgen)


def solar_rows(table: pd.DataFrame) -> pd.Index:
    labels = [table[name].tolist() for name in ("name", "type", "profile") if name in table]
    is_solar = [any(SOLAR_NAME.search(str(own[row])) for own in labels) for row in range(len(table))]
    return table.index[np.array(is_solar, bool)]


def _rows(name: str, table: pd.DataFrame) -> pd.DataFrame:
    labels, active = table.reindex(columns=["name", "type"]).astype(object), table.in_service.astype(bool)
    p, q = nominal_power(name, table[active])
    to_kw = 1000.0 * DRAW_SIGN[name] * column(table[active], "scaling", 1.0)
    powers = pd.DataFrame({"p_mw": p, "q_mvar": q, "to_kw": to_kw}).astype(float)
    return powers.reindex(table.index).assign(
        bus=table.bus.astype(int),
        name=labels["name"],
        type=labels["type"],
        in_service=active,
        consumes=name in CONSUMERS,
        generates=DRAW_SIGN[name] < 0,
        delta=labels["type"].isin(["delta"]) & (name in WYE_OR_DELTA),
    )


def nominal_power(name: str, table: pd.DataFrame) -> tuple[pd.Series, pd.Series | float]:
    if name == "motor":
        p = table.pn_mech_mw * table.loading_percent / table.efficiency_percent
        return p, p.abs() * np.tan(np.arccos(table.cos_phi.astype(float)))
    if name.endswith("ward"):
        return table.ps_mw, table.qs_mvar
    if name.startswith("asymmetric"):  # the balanced flow takes the sum of the phases
        return tuple(
            sum(table[f"{x}_{phase}_{unit}"] for phase in "abc") for x, unit in (("p", "mw"), ("q", "mvar"))
        )  # type: ignore[return-value]
    return table.p_mw, 0.0 if name == "gen" else table.q_mvar
