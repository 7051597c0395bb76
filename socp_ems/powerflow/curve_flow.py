"""The power flow of a distribution network whose inverters follow curves.

The fixed point is several times as fast as Newton's method, but may not converge on a steep curve. So Newton's method
takes the columns that it leaves, and gives the derivatives.
"""

from dataclasses import replace

import numpy as np

from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.fixed_point import FixedPointFlow
from socp_ems.powerflow.newton import NewtonFlow
from socp_ems.powerflow.solver import TOLERANCE_PU, Flow

MAX_ITERATIONS = 40


class CurveFlow(NewtonFlow):
    def __init__(self, feeder: Feeder, islanded: bool = False) -> None:
        super().__init__(feeder, islanded)
        self._quick = FixedPointFlow(feeder, islanded)

    def solve(
        self,
        demand: np.ndarray,
        start: tuple[np.ndarray, np.ndarray] | None = None,
        tolerance: float = TOLERANCE_PU,
    ) -> Flow:
        flow = self._quick.solve(demand, start, tolerance, MAX_ITERATIONS)
        if flow.solved.all():
            return flow
        left, arrays = ~flow.solved, {}
        for name, values in vars(super().solve(demand[:, left], None, tolerance)).items():
            if name != "setting":
                arrays[name] = getattr(flow, name).copy()
                arrays[name][..., left] = values
        return replace(flow, **arrays)
