"""Two workers against one, timed as a user would: the whole command, with its start-up."""

import json
import subprocess
import sys
import time

import pytest
from joblib import cpu_count

SWEEP = (
    "sweep ieee33 --days 4 --json --vary devices.battery10.power_kw=50,100,150,200,250,300 "
    "--vary devices.battery10.bus=10,14,17,29"
)


def timed_sweep(workers: int) -> tuple[float, list[float]]:
    began = time.perf_counter()
    command = [sys.executable, "-m", "socp_ems", *SWEEP.split(), "--workers", str(workers)]
    rows = json.loads(subprocess.run(command, capture_output=True, check=False).stdout)
    return time.perf_counter() - began, [row["summary"]["cost"] for row in rows]


@pytest.mark.large
@pytest.mark.skipif(cpu_count() < 2, reason="needs two cores")
def test_two_workers_are_at_least_1_7_times_as_fast_as_one(benchmark):
    one_seconds, one_costs = timed_sweep(1)
    two_seconds, two_costs = benchmark.pedantic(timed_sweep, args=(2,), rounds=1)
    benchmark.extra_info.update(one_worker_seconds=one_seconds, speed_up=one_seconds / two_seconds)
    print(f"One worker {one_seconds:.1f} s, two {two_seconds:.1f} s: {one_seconds / two_seconds:.2f} times")
    assert two_costs == pytest.approx(one_costs)
    assert one_seconds / two_seconds >= 1.7
