"""Small sites for the tests of devices."""

import pandapower as pp
import pandas as pd

import socp_ems as ems
from tests.nets import empty_net

START = pd.Timestamp("2016-06-13", tz="Europe/Berlin")  # a Monday


def series(values, minutes=60, start=START) -> pd.Series:
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=f"{minutes}min"), float)


def site(devices, buy, *, load=None, minutes=60, tariff=None, **settings) -> ems.Case:
    """One bus. Lists are series, and the horizon is as long as `buy`."""
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    profiles = {}
    if load is not None:
        load = series(load, minutes) if isinstance(load, list) else load
        profiles["load", "p_mw"] = {pp.create_load(net, 0, 0.0): load / 1000}
    terms = {key: series(v, minutes) if key == "sell" else v for key, v in (tariff or {}).items()}
    settings = {"horizon_hours": len(buy) * minutes / 60, "integer_gap": 0, "start": START} | settings
    return ems.Case.from_pandapower(
        net, profiles, ems.Tariff(buy=series(buy, minutes), **terms), devices, **settings
    )


def run(case: ems.Case, hours: float, policy="mpc", **options):
    result = ems.simulate(case, policy, **{"forecast": "perfect"} | options, days=hours / 24)
    assert result.summary["fallbacks"] == {}
    return result


def plan(case: ems.Case, **options):
    result = ems.optimize(case, **options)
    assert result.summary["fallbacks"] == {}
    return result


def drawn(result, name: str) -> list[float]:
    return (0.0 - result.p_kw[name]).round(4).tolist()


def unmet(result) -> list[tuple[str, str]]:
    return list(
        result.tables["unmet"][["device", "need"]].drop_duplicates().itertuples(index=False, name=None)
    )
