"""What each piece of equipment can do and what it costs, read from the raw inputs.

Powers are in kW and kvar for each minute, and positive feeds the grid.
"""

from dataclasses import dataclass, field

import numpy as np

from tests.judge.inputs import HOURS_PER_MINUTE

SLACK_KW = 0.01
SLACK_SOC = 1e-4


@dataclass
class Store:
    """A battery, or a vehicle during one visit."""

    present: np.ndarray
    capacity_kwh: float
    soc_initial: float
    soc_range: tuple[float, float]
    efficiencies: tuple[float, float]  # of charging and of discharging
    soc_target: float = 0.0

    def soc(self, p_kw):
        """At the end of each minute."""
        stored_kw = np.where(p_kw < 0, -p_kw * self.efficiencies[0], -p_kw / self.efficiencies[1])
        return self.soc_initial + np.cumsum(stored_kw * self.present) * HOURS_PER_MINUTE / self.capacity_kwh


@dataclass
class Curve:
    """A capability curve. In the stepped style, a point's range also holds up to the next point."""

    points: np.ndarray  # (kW, least kvar, most kvar) x point
    is_stepped: bool

    def limits(self, p_kw):
        kw, least, most = self.points
        low, high = np.interp(p_kw, kw, least), np.interp(p_kw, kw, most)
        if not self.is_stepped:
            return low, high
        before = np.maximum(np.searchsorted(kw, p_kw, side="right") - 1, 0)
        return np.maximum(low, least[before]), np.minimum(high, most[before])


@dataclass
class Unit:
    name: str
    bus: int
    p_range: tuple
    q_range: tuple = (0.0, 0.0)
    idle_kw: np.ndarray | float = 0.0  # what it would do unplanned, as far as its range allows
    kva: float = np.inf
    curve: Curve | None = None
    store: Store | None = None
    least_running_kw: float = 0.0
    follows_q: bool = False  # its range of Q comes from a profile, and gives way to its curve
    is_demand: bool = False  # whatever it draws less than its most is unserved
    shares: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))  # (current, impedance) x (P, Q)
    p_costs: tuple = (0.0, 0.0, 0.0)  # for each hour: c0 + c1 P + c2 P²
    q_costs: tuple = (0.0, 0.0, 0.0)
    wear_per_kwh: float = 0.0

    @property
    def has_choice(self):
        return any(np.any(np.subtract(high, low) > SLACK_KW) for low, high in (self.p_range, self.q_range))

    def idle(self, minutes):
        """P + jQ when nothing is planned."""
        low, high = self.p_range
        q_kvar = np.clip(0.0, *self.q_range)
        spare_kw = np.sqrt(np.maximum(self.kva**2 - q_kvar**2, 0.0))
        p_kw = np.clip(np.clip(self.idle_kw, low, high), -spare_kw, spare_kw) + np.zeros(minutes)
        return p_kw + 1j * np.clip(q_kvar, *reactive_limits(p_kw, kva=self.kva, curve=self.curve))

    def cost(self, power):
        per_hour = self.wear_per_kwh * np.abs(power.real)
        for costs, part in ((self.p_costs, power.real), (self.q_costs, power.imag)):
            per_hour = per_hour + np.polynomial.polynomial.polyval(part, costs)
        return per_hour.sum() * HOURS_PER_MINUTE

    def impossible(self, power):
        """The ways in which these setpoints go beyond it."""
        p_kw, q_kvar, q_range = power.real, power.imag, self.q_range
        if self.follows_q and self.curve:
            q_range = np.clip(q_range, *self.curve.limits(p_kw))
        broken = {
            "its range of P": outside(p_kw, *self.p_range, SLACK_KW),
            "its range of Q": outside(q_kvar, *q_range, SLACK_KW),
            "its kVA": np.abs(power) > self.kva + SLACK_KW,
        }
        if self.curve is not None:
            either_side = self.curve.limits(p_kw + np.array([[-SLACK_KW], [SLACK_KW]]))
            broken["its capability curve"] = outside(q_kvar, *either_side, SLACK_KW).all(axis=0)
        if store := self.store:
            soc = store.soc(p_kw)
            broken["its state of charge"] = outside(soc, *store.soc_range, SLACK_SOC)
            # A vehicle that gets full or empty stops within an interval, whose mean is then lower.
            last = np.flatnonzero(np.append(np.diff(p_kw) != 0, True))
            soc_after = soc[last[np.searchsorted(last, np.arange(len(soc)))]]
            stops = outside(soc_after, *store.soc_range, -SLACK_SOC)
            is_low = (np.abs(p_kw) > SLACK_KW) & (np.abs(p_kw) < self.least_running_kw - SLACK_KW)
            broken["its least power"] = is_low & ~stops
        return [f"{what} in minute {where.argmax()}" for what, where in broken.items() if where.any()]


def outside(values, low, high, slack):
    return ~((values >= low - slack) & (values <= high + slack))


def reactive_limits(p_kw, stated=(-np.inf, np.inf), kva=np.inf, curve=None):
    spare = np.sqrt(np.maximum(kva**2 - p_kw**2, 0.0))
    low, high = stated
    if curve is not None:
        least, most = curve.limits(p_kw)
        low, high = np.maximum(low, least), np.minimum(high, most)
    return np.clip(low, -spare, spare), np.clip(high, -spare, spare)


def curve_of(net, cells):
    if not cells.get("reactive_capability_curve"):
        return None
    table = net.q_capability_curve_table
    points = table[table.id_q_capability_curve == cells["id_q_capability_characteristic"]]
    points = 1000 * points[["p_mw", "q_min_mvar", "q_max_mvar"]].to_numpy(float).T
    return Curve(points, cells["curve_style"] == "constantYValue")


def stated_range(cells, column):
    return 1000 * cells.get(f"min_{column}", -np.inf), 1000 * cells.get(f"max_{column}", np.inf)


def units_of(inputs):
    """The net's loads, sgens and storage, and then the devices."""
    units = [
        _net_row(inputs, table, index, cells)
        for table in ("load", "sgen", "storage")
        for index, cells in inputs.rows(table)
    ]
    return units + [DEVICES[kind](inputs, keys) for kind, keys in inputs.devices]


def _net_row(inputs, table, index, cells):
    """As docs/networks.md reads a row. The ranges have the sign of the row's table until the end."""
    sign, scaling = 1 if table == "sgen" else -1, cells.get("scaling", 1.0)
    p_kw, q_kvar = (inputs.unscaled_kw(table, index, column) for column in ("p_mw", "q_mvar"))
    has_profile, curve = inputs.has_profile(table, index, "p_mw"), curve_of(inputs.net, cells)
    unit = Unit(cells["name"], cells["bus"], (scaling * p_kw,) * 2, (scaling * q_kvar,) * 2)
    if cells.get("controllable") or (table == "storage" and not has_profile):
        unit.kva, unit.curve = 1000 * cells.get("sn_mva", np.inf), curve
        _dispatch(unit, inputs, table, index, cells, sign)
    elif table == "load":
        unit.shares = np.array([[cells[f"const_{a}_{b}_percent"] / 100 for b in "pq"] for a in "iz"])
    else:  # runpp clips first, and scales then
        limits = reactive_limits(p_kw, stated_range(cells, "q_mvar"), curve=curve)
        unit.q_range = (scaling * np.clip(q_kvar, *limits),) * 2
    if sign < 0:
        unit.p_range, unit.q_range = ((-high, -low) for low, high in (unit.p_range, unit.q_range))
    return unit


def _dispatch(unit, inputs, table, index, cells, sign):
    """Widen a unit that follows its own power to the ranges of its row, and price it."""
    own_kw, own_kvar, (low, high) = unit.p_range[0], unit.q_range[0], stated_range(cells, "p_mw")
    rows = [row for _, row in inputs.rows("poly_cost") if (row["et"], row["element"]) == (table, index)]
    if rows:
        cost = rows[0]
        unit.p_costs = cost["cp0_eur"], sign * cost["cp1_eur_per_mw"] / 1e3, cost["cp2_eur_per_mw2"] / 1e6
        unit.q_costs = 0.0, sign * cost["cq1_eur_per_mvar"] / 1e3, cost["cq2_eur_per_mvar2"] / 1e6
    if table == "storage":
        unit.p_range = max(low, -unit.kva), min(high, unit.kva)
        soc_range, always = (cells["min_e_mwh"] / cells["max_e_mwh"], 1.0), inputs.sample(1) > 0
        unit.store = Store(always, 1000 * cells["max_e_mwh"], cells["soc_percent"] / 100, soc_range, (1, 1))
    elif table == "load" and not rows:
        unit.p_range = (np.maximum(own_kw, low),) * 2
    else:
        if inputs.has_profile(table, index, "p_mw") or high == np.inf:
            high = np.minimum(high, own_kw)
        if table == "load":  # a profile below min_p_mw binds a source, but not a load
            high = np.maximum(high, low)
        unit.p_range = np.minimum(max(low, 0.0), high), high
        unit.idle_kw = high if table == "sgen" and unit.p_costs[1] <= 0 else 0.0

    low, high = stated_range(cells, "q_mvar")
    wanted = np.clip(own_kvar, low, high)
    if inputs.has_profile(table, index, "q_mvar"):
        # P makes room for this Q within the kVA. A curve may hold it to what it allows at the highest P.
        held = np.clip(wanted, *reactive_limits(unit.p_range[1], kva=unit.kva, curve=unit.curve))
        unit.q_range = tuple(np.sort([wanted, held if unit.curve else wanted], axis=0))
        unit.follows_q = True
    elif unit.kva < np.inf or unit.curve is not None:
        unit.q_range = low, high
    else:
        unit.q_range = wanted if low == -np.inf else low, wanted if high == np.inf else high


def _inverter(keys, p_range, **fields):
    kva = keys.get("rating_kva", np.inf)
    most_kvar = keys.get("rating_kva", 0.0)
    return Unit(keys["name"], keys["bus"], p_range, (-most_kvar, most_kvar), kva=kva, **fields)


def _store(keys, present, soc_initial, soc_target=0.0):
    soc_range = keys["soc_min"], keys.get("soc_max", 1.0)
    efficiencies = keys["charge_efficiency"], keys["discharge_efficiency"]
    return Store(present, keys["capacity_kwh"], soc_initial, soc_range, efficiencies, soc_target)


def _battery(inputs, keys):
    store = _store(keys, inputs.sample(1) > 0, keys["soc_initial"])
    p_range = -keys["charge_kw"], keys["power_kw"]
    return _inverter(keys, p_range, store=store, wear_per_kwh=keys["wear_per_kwh"])


def _solar(inputs, keys):
    sun_kw = np.minimum(inputs.sample(keys["available_kw"]), keys.get("rating_kva", np.inf))
    return _inverter(keys, (0.0 if keys["curtailable"] else sun_kw, sun_kw), idle_kw=sun_kw)


def _vehicle(inputs, keys):
    (visit,) = keys["requests"]
    present = inputs.during(visit)
    store = _store(keys, present, visit["soc_arrival"], visit["soc_target"])
    needed_kwh = (store.soc_target - store.soc_initial) * store.capacity_kwh / store.efficiencies[0]
    taken_kwh = np.minimum(np.cumsum(present) * keys["max_kw"] * HOURS_PER_MINUTE, needed_kwh)
    return _inverter(
        keys,
        (-keys["max_kw"] * present, keys["discharge_kw"] * present),
        idle_kw=-np.diff(taken_kwh, prepend=0.0) / HOURS_PER_MINUTE,
        store=store,
        least_running_kw=keys["min_kw"],
        wear_per_kwh=keys["wear_per_kwh"],
    )


def _sheddable_load(inputs, keys):
    demand_kw = inputs.sample(keys["demand_kw"])
    return _inverter(keys, (-demand_kw, 0.0), idle_kw=-demand_kw, is_demand=True)


DEVICES = {
    "Battery": _battery,
    "Solar": _solar,
    "ElectricVehicle": _vehicle,
    "SheddableLoad": _sheddable_load,
}
