"""The nonconvex multi-period AC problem in polar form, solved to a local optimum by IPOPT."""

import casadi as ca
import numpy as np
from scipy import sparse

from .days import Day
from .schedule import Schedule, setpoint_frame

# As a share of a battery's power: less than this both ways at once is the barrier's residue.
OVERLAP_TOLERANCE = 1e-5
OPTIONS = {
    "print_time": False,
    # Scalar expressions take longer to build, and are faster to evaluate.
    "expand": True,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-7, "mu_strategy": "adaptive", "max_iter": 500},
}
WARM = {"warm_start_init_point": "yes", "warm_start_bound_push": 1e-6, "warm_start_mult_bound_push": 1e-6}


class IpoptPeer:
    """Builds the problem once. Each `solve` starts afresh from a power flow with idle devices.

    With `near`, it starts from that day's optimum and multipliers, as MPC would from those of its last step.
    """

    def __init__(self, day: Day, near: Day | None = None) -> None:
        self._day = day
        self._problem = problem = _Problem(len(day.index))
        battery_p, wear = _add_batteries(problem, day.batteries, day.step_hours, day.arrays.base_kw)
        problem.constrain(problem.variables["charge"] + problem.variables["discharge"], -np.inf, 1)
        available = np.reshape([plant["available_kw"] for plant in day.solar], (-1, len(day.index)))
        solar_p = problem.variable("solar", len(day.solar), 0, available / day.arrays.base_kw, 0)
        p = ca.vertcat(battery_p, solar_p, self._add_vehicles())
        q = self._add_inverters(p)
        bills = self._add_network(p, q)

        # The objective is in per-unit power at a typical price, so that its gradient is near one.
        typical_price = np.abs(day.buy).mean() or 1.0
        self._cost_unit = typical_price * day.arrays.base_kw * day.step_hours
        x = ca.veccat(*problem.variables.values())
        nlp = {"x": x, "f": (bills + wear) / typical_price, "g": ca.veccat(*problem.constraints)}
        self._solver = ca.nlpsol(
            "ac", "ipopt", nlp, OPTIONS | {"ipopt": OPTIONS["ipopt"] | (WARM if near else {})}
        )
        self._setpoints = ca.Function("setpoints", [x], [p, q])
        self._arguments = {key: np.concatenate(parts) for key, parts in problem.arguments.items()}
        if near:
            before = IpoptPeer(near)
            answer = before._solver(**before._arguments)
            self._arguments |= {f"{key}0": answer[key] for key in ("x", "lam_x", "lam_g")}

    def solve(self) -> Schedule:
        """Where a battery charges and discharges at once, forbid the lesser of the two and solve again.

        Each round settles only the first such step of each battery, so the later ones can make up for it.
        """
        charge, discharge = self._problem.positions["charge"], self._problem.positions["discharge"]
        upper = self._arguments["ubx"].copy()
        iterations = 0
        while True:
            answer = self._solver(**{**self._arguments, "ubx": upper})
            stats = self._solver.stats()
            iterations += stats["iter_count"]
            x = answer["x"].full().ravel()
            overlap = np.minimum(x[charge], x[discharge]) > OVERLAP_TOLERANCE
            if not (stats["success"] and overlap.any()):
                break
            lesser = np.where(x[charge] < x[discharge], charge, discharge)
            upper[lesser[overlap & (overlap.cumsum(axis=1) == 1)]] = 0
        p_kw, q_kvar = (setpoint_frame(self._day, values.full()) for values in self._setpoints(x))
        return Schedule(float(answer["f"]) * self._cost_unit, p_kw, q_kvar, stats["success"], iterations)

    def _add_vehicles(self) -> ca.MX:
        """Return their power. A running sum holds what each has drawn, as a share of its need."""
        problem, (most, needed) = self._problem, self._day.charging()
        share = problem.variable("vehicle", len(needed), 0, most / needed[:, None], 0)
        drawn = problem.variable(
            "drawn", len(needed), np.arange(problem.steps) == problem.steps - 1, np.inf, 0
        )
        problem.constrain(drawn - ca.horzcat(ca.DM.zeros(len(needed), 1), drawn[:, :-1]) - share, 0, 0)
        return -_diagonal(needed / self._day.arrays.base_kw) @ share

    def _add_inverters(self, p: ca.MX) -> ca.MX:
        """Return every device's reactive power, which is zero without a rating."""
        day = self._day
        rating = np.array([device.get("rating_kva") or 0.0 for device in day.devices]) / day.arrays.base_kw
        rated = np.flatnonzero(rating)
        q_share = self._problem.variable("reactive", len(rated), -1, 1, 0)
        p_share = _diagonal(1 / rating[rated]) @ p[rated.tolist(), :]
        self._problem.constrain(p_share**2 + q_share**2, -np.inf, 1)
        return _diagonal(rating)[:, rated.tolist()] @ q_share

    def _add_network(self, p: ca.MX, q: ca.MX) -> ca.MX:
        """Add S = V conj(Y V) and the limits, and return the meters' bills."""
        day, net, problem = self._day, self._day.arrays, self._problem
        nodes, meters = len(net.voltage), len(net.meters)
        is_meter = np.isin(np.arange(nodes), net.meters)[:, None]
        vm_start, va_start = np.abs(net.voltage)[:, None], np.angle(net.voltage)[:, None]

        def held_at_meters(name: str, lower: np.ndarray, upper: np.ndarray, start: np.ndarray) -> ca.MX:
            lower, upper = np.where(is_meter, start, lower), np.where(is_meter, start, upper)
            return problem.variable(name, nodes, lower, upper, start)

        vm = held_at_meters("vm", net.vm_min[:, None], net.vm_max[:, None], vm_start)
        va = held_at_meters("va", va_start - np.pi / 2, va_start + np.pi / 2, va_start)
        v_real, v_imag = vm * ca.cos(va), vm * ca.sin(va)

        def currents(admittance: sparse.spmatrix) -> tuple[ca.MX, ca.MX]:
            g, b = _matrix(admittance.real), _matrix(admittance.imag)
            return g @ v_real - b @ v_imag, b @ v_real + g @ v_imag

        bought = problem.variable("bought", meters, -np.inf, np.inf, net.demand.real.sum(axis=0) / meters)
        i_real, i_imag = currents(net.y_bus)
        at_devices, at_meters = _matrix(net.incidence(net.device_nodes)), _matrix(net.incidence(net.meters))
        p_balance = v_real * i_real + v_imag * i_imag - at_devices @ p - at_meters @ bought
        q_balance = v_imag * i_real - v_real * i_imag - at_devices @ q
        others = np.flatnonzero(~is_meter).tolist()
        problem.constrain(p_balance, -net.demand.real, -net.demand.real)
        problem.constrain(q_balance[others, :], -net.demand.imag[others], -net.demand.imag[others])

        limited = self._limited_ends()
        i_real, i_imag = currents(sparse.diags(1 / net.max_current[limited]) @ net.y_ends[limited])
        problem.constrain(i_real**2 + i_imag**2, -np.inf, 1)

        if (day.sell > day.buy).any():
            raise ValueError("The reference solvers need selling to pay no more than buying")
        bill = problem.variable("bill", meters, -np.inf, np.inf, 0)
        problem.constrain(bill - bought @ _diagonal(day.buy), 0, np.inf)
        problem.constrain(bill - bought @ _diagonal(day.sell), 0, np.inf)
        return _total(bill)

    def _limited_ends(self) -> np.ndarray:
        """Both ends of each rated branch, but one where they carry the same share of their limit."""
        net = self._day.arrays
        from_limit, to_limit = net.max_current.reshape(2, -1)
        same = (net.shunt_from == 0) & (net.shunt_to == 0) & np.isclose(from_limit * net.ratio, to_limit)
        return np.flatnonzero(np.concatenate([np.isfinite(from_limit), np.isfinite(to_limit) & ~same]))


def _add_batteries(
    problem: "_Problem", batteries: list[dict], step_hours: float, base_kw: float
) -> tuple[ca.MX, ca.MX]:
    """Return the batteries' power and wear. Their variables are shares of their own size.

    soc[t] = soc[t-1] + (η_c charge[t] - discharge[t] / η_d) Δt P / E, and it ends no lower than it began.
    """

    def each(key: str) -> np.ndarray:
        return np.array([battery[key] for battery in batteries], dtype=float)

    count, initial = len(batteries), each("soc_initial")[:, None]
    lowest = np.reshape(
        [np.broadcast_to(own["soc_min"], problem.steps) for own in batteries], (-1, problem.steps)
    )
    lowest = lowest.astype(float)
    lowest[:, -1:] = np.maximum(lowest[:, -1:], initial)
    charge = problem.variable("charge", count, 0, 1, 0)
    discharge = problem.variable("discharge", count, 0, 1, 0)
    soc = problem.variable("soc", count, lowest, each("soc_max")[:, None], initial)
    soc_per_step = each("power_kw") * step_hours / each("capacity_kwh")
    gained = _diagonal(soc_per_step * each("charge_efficiency")) @ charge
    spent = _diagonal(soc_per_step / each("discharge_efficiency")) @ discharge
    problem.constrain(soc - ca.horzcat(ca.DM(initial), soc[:, :-1]) - gained + spent, 0, 0)
    power = each("power_kw") / base_kw
    wear = _total(_diagonal(power * each("wear_per_kwh")) @ (charge + discharge))
    return _diagonal(power) @ (discharge - charge), wear


class _Problem:
    """Collects matrices of variables and constraints, one column a step, with their bounds."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.variables: dict[str, ca.MX] = {}
        self.positions: dict[str, np.ndarray] = {}
        self.constraints: list[ca.MX] = []
        self.arguments: dict[str, list[np.ndarray]] = {key: [] for key in ("lbx", "ubx", "x0", "lbg", "ubg")}

    def variable(self, name: str, rows: int, lower, upper, start) -> ca.MX:
        first = sum(variable.numel() for variable in self.variables.values())
        self.positions[name] = first + np.arange(rows * self.steps).reshape(self.steps, rows).T
        self.variables[name] = ca.MX.sym(name, rows, self.steps)
        self._append(rows, lbx=lower, ubx=upper, x0=start)
        return self.variables[name]

    def constrain(self, expression: ca.MX, lower, upper) -> None:
        self.constraints.append(expression)
        self._append(expression.shape[0], lbg=lower, ubg=upper)

    def _append(self, rows: int, **values) -> None:
        for key, value in values.items():
            self.arguments[key].append(np.broadcast_to(value, (rows, self.steps)).astype(float).ravel("F"))


def _matrix(matrix: sparse.spmatrix) -> ca.DM:
    matrix = sparse.csc_matrix(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return ca.DM(matrix)


def _diagonal(values: np.ndarray) -> ca.DM:
    return ca.DM(ca.Sparsity.diag(len(values)), values)


def _total(matrix: ca.MX) -> ca.MX:
    return ca.sum1(ca.vec(matrix))
