"""What the duals of a solve say about limits and losses."""

import numpy as np

from socp_ems.optimization.task import Task

LEAST_PRICE = 1e-4  # of the largest price, for each kWh: a smaller shadow price is the solver's rounding


def binds(task: Task, limit_price: np.ndarray) -> np.ndarray:
    """Limit x step."""
    per_kw = LEAST_PRICE * task.price_scale * task.window.clock.hours
    return limit_price > per_kw * task.scales.limit_kva[:, None]


def current_price(
    task: Task, controls: np.ndarray, meter_price: np.ndarray, limit_price: np.ndarray
) -> np.ndarray:
    """Edge x step: what a unit of |J|² costs, through the power that it wastes at the edge's own prices."""
    wiring, feeder = task.wiring, task.wiring.feeder
    below = slice(feeder.roots, None)
    price = feeder.base_kva * meter_price[feeder.area[below]]
    if task.watched and binds(task, limit_price).any():
        at_nodes = wiring.prices(
            task.injection.demand(controls), task.flow(controls), meter_price, limit_price
        )
        price = (at_nodes[below] + at_nodes[feeder.parent]) / 2
    return (price * feeder.impedance[:, None]).real


def flat_current_price(task: Task, share: float) -> np.ndarray:
    """As `current_price`, if a kWh cost this share of the largest price everywhere."""
    feeder = task.wiring.feeder
    loss_kw = feeder.base_kva * np.maximum(feeder.impedance.real, 0)[:, None]
    return share * task.price_scale * task.window.clock.hours * loss_kw
