"""What the duals of a solve say about limits and losses."""

import numpy as np

from socp_ems.formulations.problem import Problem
from socp_ems.powerflow.phases.feeder import PhaseFeeder

MIN_PRICE = 1e-4  # of the largest price, for each kWh: a smaller shadow price is the solver's rounding


def binds(problem: Problem, limit_price: np.ndarray, steps: slice = slice(None)) -> np.ndarray:
    """Limit x step."""
    per_kw = MIN_PRICE * problem.price_scale * problem.window.clock.hours[steps]
    return limit_price[:, steps] > per_kw * problem.scales.limit_kva[:, None]


def current_price(
    problem: Problem, controls: np.ndarray, meter_price: np.ndarray, limit_price: np.ndarray
) -> np.ndarray:
    """Edge x step: what a unit of |J|² costs, through the power that it wastes at the edge's own prices.

    On a network with phases there is one row: what a unit of lost power costs.
    """
    system, feeder = problem.system, problem.system.feeder
    if isinstance(feeder, PhaseFeeder):
        return feeder.base_kva * meter_price.mean(axis=0, keepdims=True)
    below = slice(feeder.slacks, None)
    price = feeder.base_kva * meter_price[feeder.area[below]]
    if feeder.has_joint_sources or binds(problem, limit_price).any():
        at_nodes = system.prices(
            problem.injection.demand(controls), problem.flow(controls), meter_price, limit_price
        )
        price = (at_nodes[below] + at_nodes[feeder.from_node]) / 2
    return (price * feeder.impedance[:, None]).real


def flat_current_price(problem: Problem, share: float) -> np.ndarray:
    """As `current_price`, if a kWh cost this share of the largest price everywhere."""
    feeder = problem.system.feeder
    resistance = np.ones(1) if isinstance(feeder, PhaseFeeder) else np.maximum(feeder.impedance.real, 0)
    loss_kw = feeder.base_kva * resistance[:, None]
    return share * problem.price_scale * problem.window.clock.hours * loss_kw
