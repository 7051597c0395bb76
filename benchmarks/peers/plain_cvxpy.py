"""The baseline: the DistFlow SOCP in vectorised cvxpy, with Clarabel's defaults."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from .days import Day
from .schedule import Schedule, setpoint_frame


def solve_plain_cvxpy(day: Day) -> Schedule:
    """Solve the relaxation once. Its cost is a lower bound, and is true only where it is exact.

    The net is converted when `day.arrays` is first read: read it before timing this.
    """
    return CvxpyPeer(day, parameters=False).solve()


class CvxpyPeer:
    """With `parameters`, what changes from step to step is a `cp.Parameter`, and only the first solve compiles."""

    def __init__(self, day: Day, parameters: bool = True) -> None:
        def given(numbers: np.ndarray) -> cp.Expression | np.ndarray:
            return cp.Parameter(numbers.shape, value=numbers) if parameters else numbers

        self._day = day
        self._p, self._q, wear, device_constraints = _devices(day, given)
        bought, network_constraints = _network(day, self._p, self._q, given)
        bills = cp.sum(
            cp.maximum(*(cp.multiply(given(price[None]), bought) for price in (day.buy, day.sell)))
        )
        self._problem = cp.Problem(cp.Minimize(bills + wear), device_constraints + network_constraints)

    def solve(self) -> Schedule:
        day, problem = self._day, self._problem
        for parameter in problem.parameters():
            parameter.value = parameter.value
        # Broadcasting is supported by this backend only; naming it spares a warning.
        problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, enforce_dpp=True)
        success = problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        p_kw, q_kvar = (
            setpoint_frame(day, x.value if success else np.full(x.shape, np.nan)) for x in (self._p, self._q)
        )
        cost = float(problem.value) * day.arrays.base_kw * day.step_hours
        return Schedule(cost, p_kw, q_kvar, success, problem.solver_stats.num_iters)


def _devices(
    day: Day, given: Callable
) -> tuple[cp.Expression, cp.Expression, cp.Expression, list[cp.Constraint]]:
    """Return P and Q as device x step, the batteries' wear, and the devices' constraints."""
    base_kw, steps = day.arrays.base_kw, len(day.index)
    powers, constraints, wear = [], [], cp.Constant(0)

    def each(key: str) -> np.ndarray:
        return np.array([[battery[key]] for battery in day.batteries])

    if day.batteries:
        charge, discharge = (cp.Variable((len(day.batteries), steps), nonneg=True) for _ in range(2))
        stored = cp.multiply(each("charge_efficiency"), charge) - discharge / each("discharge_efficiency")
        soc_per_step = base_kw * day.step_hours / each("capacity_kwh")
        soc = given(each("soc_initial")) + cp.multiply(soc_per_step, cp.cumsum(stored, axis=1))
        constraints += [
            charge + discharge <= each("power_kw") / base_kw,
            soc >= each("soc_min"),
            soc <= each("soc_max"),
            soc[:, -1:] >= each("soc_initial"),
        ]
        powers.append(discharge - charge)
        wear = cp.sum(cp.multiply(each("wear_per_kwh"), charge + discharge))
    if day.solar:
        solar = cp.Variable((len(day.solar), steps), nonneg=True)
        constraints.append(solar <= given(np.array([plant["available_kw"] for plant in day.solar]) / base_kw))
        powers.append(solar)
    if day.vehicles:
        most, needed = (part / base_kw for part in day.charging())
        charging = cp.Variable(most.shape, nonneg=True)
        constraints += [charging <= given(most), cp.sum(charging, axis=1) >= given(needed)]
        powers.append(-charging)
    p, q = cp.vstack(powers), cp.Constant(np.zeros((len(day.devices), steps)))

    rating = np.array([device.get("rating_kva") or 0.0 for device in day.devices]) / base_kw
    rated = np.flatnonzero(rating)
    if len(rated):
        reactive = cp.Variable((len(rated), steps))
        constraints.append(_cones(cp.Constant(np.tile(rating[rated, None], steps)), p[rated], reactive))
        q = np.eye(len(rating))[:, rated] @ reactive
    return p, q, wear, constraints


def _network(
    day: Day, p: cp.Expression, q: cp.Expression, given: Callable
) -> tuple[cp.Variable, list[cp.Constraint]]:
    """Return the meters' power and the branch-flow constraints, which hold whichever way a branch points."""
    net, steps = day.arrays, len(day.index)
    r, x = net.impedance.real[:, None], net.impedance.imag[:, None]
    v = cp.Variable((len(net.voltage), steps))
    flow_p, flow_q, current_squared = (cp.Variable((len(r), steps)) for _ in range(3))
    bought_p, bought_q = (cp.Variable((len(net.meters), steps)) for _ in range(2))
    leaving, entering = net.incidence(net.from_node), net.incidence(net.to_node)
    at_devices, at_meters = net.incidence(net.device_nodes), net.incidence(net.meters)

    v_from, v_to = leaving.multiply(net.ratio**-2).T @ v, entering.T @ v
    arriving_p = flow_p - cp.multiply(r, current_squared)
    arriving_q = flow_q - cp.multiply(x, current_squared)
    drop = 2 * (cp.multiply(r, flow_p) + cp.multiply(x, flow_q)) - cp.multiply(r**2 + x**2, current_squared)
    shunt = (net.node_shunt + leaving @ (net.shunt_from / net.ratio**2) + entering @ net.shunt_to)[:, None]
    constraints = [
        entering @ arriving_p - leaving @ flow_p + at_devices @ p + at_meters @ bought_p
        == given(net.demand.real) + cp.multiply(shunt.real, v),
        entering @ arriving_q - leaving @ flow_q + at_devices @ q + at_meters @ bought_q
        == given(net.demand.imag) - cp.multiply(shunt.imag, v),
        v_to == v_from - drop,
        _cones(current_squared + v_from, 2 * flow_p, 2 * flow_q, current_squared - v_from),
        v[net.meters] == np.abs(net.voltage[net.meters, None]) ** 2,
    ]
    others = np.setdiff1d(np.arange(len(net.voltage)), net.meters)
    constraints += [v[others] >= net.vm_min[others, None] ** 2, v[others] <= net.vm_max[others, None] ** 2]

    from_limit, to_limit = net.max_current.reshape(2, -1)
    from_limit = from_limit * net.ratio
    has_shunt = (net.shunt_from != 0) | (net.shunt_to != 0)
    # Without a shunt both ends carry the series current, and one bound serves.
    for limit, y, end_v, end_p, end_q in (
        (
            np.where(has_shunt, from_limit, np.minimum(from_limit, to_limit)),
            net.shunt_from,
            v_from,
            flow_p,
            flow_q,
        ),
        (np.where(has_shunt, to_limit, np.inf), net.shunt_to, v_to, -arriving_p, -arriving_q),
    ):
        rated, y = np.flatnonzero(np.isfinite(limit)), y[:, None]
        if len(rated):
            cross = 2 * (cp.multiply(y.real, end_p) - cp.multiply(y.imag, end_q))
            end_squared = current_squared + cp.multiply(np.abs(y) ** 2, end_v) + cross
            constraints.append(end_squared[rated] <= limit[rated, None] ** 2)
    return bought_p, constraints


def _cones(bound: cp.Expression, *parts: cp.Expression) -> cp.SOC:
    """Bound the norm of the parts, entry by entry."""
    return cp.SOC(cp.vec(bound, order="F"), cp.vstack([cp.vec(part, order="F") for part in parts]))
