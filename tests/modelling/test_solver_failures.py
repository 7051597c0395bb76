"""A failure inside a solver is a SolverError, and a model that no solver of ours can take is refused."""

import clarabel
import cvxpy as cp
import highspy
import numpy as np
import pytest

import socp_ems as ems
from socp_ems.errors import InputError, SolverError
from socp_ems.modelling.conic import ConicSolver
from socp_ems.modelling.deadline import Deadline
from socp_ems.modelling.integer import Effort, solve_integer
from socp_ems.modelling.linear import LinearProgram
from socp_ems.modelling.model import Model
from socp_ems.modelling.problem import ConicProblem, Entries
from socp_ems.modelling.program import Program
from tests.building import battery, site

NONE = np.zeros(0, int)


class PanicException(BaseException):
    """Like pyo3's."""


def at_least(low):
    problem = ConicProblem.empty()
    problem.bound(problem.add_columns(np.ones(1)), low, None)
    return problem


@pytest.fixture
def failing(monkeypatch):
    """Clarabel raises the errors put into this list. A solver that has raised stays broken."""
    errors, real = [], clarabel.DefaultSolver

    class Solver:
        def __init__(self, *problem):
            self.solver, self.broken = real(*problem), False
            self.update = self.solver.update

        def solve(self):
            assert not self.broken
            if errors:
                self.broken = True
                raise errors.pop()
            return self.solver.solve()

    monkeypatch.setattr(clarabel, "DefaultSolver", Solver)
    return errors


@pytest.mark.parametrize("error", [PanicException("index out of bounds"), Exception("bad input data")])
def test_a_panic_is_a_solver_error_and_the_next_solve_is_sound(failing, error):
    solver = ConicSolver()
    solver.solve(at_least(1.0), 1.0)
    failing += [error, error]
    with pytest.raises(SolverError, match=f"Clarabel failed with {type(error).__name__}"):
        solver.solve(at_least(2.0), 1.0)
    assert solver.solve(at_least(3.0), 1.0).x == pytest.approx([3.0])
    assert solver.careful_retries == 1


def test_one_panic_is_survived_and_an_interrupt_is_not_caught(failing):
    failing.append(PanicException())
    assert ConicSolver().solve(at_least(2.0), 1.0).x == pytest.approx([2.0])
    failing.append(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        ConicSolver().solve(at_least(2.0), 1.0)


@pytest.mark.parametrize(("network", "solver"), [("socp", "Clarabel"), ("lp", "HiGHS")])
def test_a_plan_falls_back_and_names_the_solver(failing, monkeypatch, network, solver):
    def run(self):
        raise RuntimeError("bad allocation")

    failing += [PanicException()] * 20
    monkeypatch.setattr(highspy.Highs, "run", run)
    plan = ems.optimize(site([1, 1], [0.1, 0.3], devices=[battery()]), network)
    assert plan.summary["fallback_steps"] == 2
    assert f"SolverError: {solver} failed" in next(iter(plan.summary["fallbacks"]))


@pytest.mark.parametrize(
    ("words", "constraint"),
    [
        ("exponential cone", lambda x: cp.exp(x[0]) <= x[1]),
        ("power cone", lambda x: cp.PowCone3D(x[0], x[1], x[2], 0.3)),
        ("semidefinite cone", lambda x: cp.bmat([[x[0], x[1]], [x[1], x[2]]]) >> 0),
        ("integer variable", lambda x: x[0] == cp.Variable(integer=True)),
        ("integer variable", lambda x: x[0] == cp.Variable(boolean=True)),
    ],
)
def test_the_compiler_refuses_what_it_does_not_know(words, constraint):
    model = Model()
    model.require(constraint(model.variable(3)))
    with pytest.raises(InputError, match=words):
        Program(model)


def test_the_integer_search_refuses_wide_cones_and_quadratic_costs():
    model = Model()
    x = model.variable(4)
    model.require(cp.SOC(x[0], x[1:]), cp.SOC(x[0], x[1:2]))  # six rows, like two cones of three
    with pytest.raises(InputError, match="three rows"):
        LinearProgram(Program(model).instance(None).problem, NONE, NONE)
    problem = at_least(1.0)
    problem.p.append(Entries.of(np.zeros(1, int), np.zeros(1, int), 1.0))
    with pytest.raises(ValueError, match="quadratic cost"):
        LinearProgram(problem, NONE, NONE)


def test_a_search_with_nothing_left_to_choose_is_no_failure():
    problem = ConicProblem.empty()
    binary = problem.add_columns(np.array([2.0]))
    problem.bound(binary, 1.0, 1.0)
    found = solve_integer(problem, binary, Effort(Deadline(), 0.0))
    assert (found.x.tolist(), found.objective) == ([1.0], 2.0)
