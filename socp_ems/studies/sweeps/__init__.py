"""A grid of settings, run on local cores or a Dask cluster.

The process that asks imports no solver and builds no case: that would only delay its workers.
"""

from socp_ems.studies.sweeps.result import SweepResult
from socp_ems.studies.sweeps.running import sweep

__all__ = ["SweepResult", "sweep"]
