import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import linprog

import socp_ems as ems
from socp_ems.modelling.blocks import BlockSolver
from socp_ems.modelling.conic import ConicSolver
from socp_ems.modelling.problem import ConicProblem
from tests.building import battery, series
from tests.nets import empty_net


def areas(*sun_kw):
    """A line with a load, a battery and a PV plant for each number."""
    net, devices = empty_net(), []
    for kw in sun_kw:
        meter, end = pp.create_buses(net, 2, 0.4, max_vm_pu=1.03).tolist()
        pp.create_ext_grid(net, meter)
        pp.create_line_from_parameters(net, meter, end, 1, 0.1, 0.2, 0, 1.0)
        pp.create_load(net, end, 0.02)
        devices += [battery(name=f"b{end}", bus=end), ems.Solar(name=f"s{end}", bus=end, available_kw=kw)]
    return ems.Case.from_pandapower(
        net, tariff=ems.Tariff(buy=series([0.1, 0.4]), sell=0.08), devices=devices
    )


def test_areas_cost_what_each_costs_alone_and_an_easy_one_is_solved_once(monkeypatch):
    alone = [ems.optimize(areas(kw)) for kw in (5, 200)]
    solve, solvers = ConicSolver.solve, []
    monkeypatch.setattr(
        ConicSolver, "solve", lambda self, *rest: solvers.append(id(self)) or solve(self, *rest)
    )
    both = ems.optimize(areas(5, 200))
    assert both.secure and both.summary["repaired_steps"] > 0
    assert both.cost == pytest.approx(sum(plan.cost for plan in alone), abs=1e-4)
    assert both.lower_bound == pytest.approx(sum(plan.lower_bound for plan in alone), abs=1e-4)
    assert len(set(solvers)) == 2 and solvers.count(solvers[0]) == 2  # once more for the further start


@pytest.mark.parametrize("tied", [False, True])
def test_blocks_match_a_simplex_solver(tied):
    random, problem = np.random.default_rng(0), ConicProblem.empty()
    columns = problem.add_columns(-random.uniform(1, 2, 13))
    groups = columns[:12].reshape(4, 3).T  # the last column belongs to no group
    a, b = np.zeros((7, 13)), random.uniform(1, 2, 7)
    for number, group in enumerate(groups):
        a[2 * number : 2 * number + 2, group] = random.uniform(0.5, 1.5, (2, 4))
    a[6, groups[:2].ravel() if tied else groups[0]] = 1.0
    rows, (row, column) = problem.add_rows(b), np.nonzero(a)
    problem.put(rows[row], column, a[row, column])
    problem.bound(columns, 0.0, 1.0)
    expected = linprog(problem.q, a, b, bounds=[(0.25, 0.25) if c == 5 else (0, 1) for c in columns])
    solver = BlockSolver()
    for _ in range(2):  # the second time, Clarabel has nothing to update
        found = solver.solve(problem, 1.0, {5: 0.25}, groups[:, :1])
        assert found.objective == pytest.approx(expected.fun, abs=1e-6)
        np.testing.assert_allclose(found.x, expected.x, atol=1e-5)
        np.testing.assert_allclose(found.duals[rows], -expected.ineqlin.marginals, atol=1e-5)
