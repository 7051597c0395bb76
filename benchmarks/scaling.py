"""Time and memory against buses, steps and batteries. `python -m benchmarks.scaling` draws the docs' plot."""

import multiprocessing
import re
import statistics
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.peers.days import synthetic_day
from benchmarks.timing import WarmStep, timed
from socp_ems.control.policies import make_policy
from socp_ems.optimization import fallback_chain

BASE = {"buses": 100, "steps": 24, "batteries": 4}
SIZES = {"buses": (10, 30, 100, 300), "steps": (24, 48, 96), "batteries": (2, 10, 50)}
LARGE_SIZES = {
    "buses": (*SIZES["buses"], 1000, 2500, 5000),
    "steps": (*SIZES["steps"], 144, 288),
    "batteries": (*SIZES["batteries"], 150, 500, 1000),
}
MODELS = {"passive parts replaced": False, "whole feeder": True}


def resident_mb(field):
    """Linux only. getrusage would give the peak of the parent process, or of building the case."""
    return int(re.search(rf"{field}:\s+(\d+) kB", Path("/proc/self/status").read_text())[1]) / 2**10


def peak_mb():
    return resident_mb("VmHWM")


def restart_peak_mb():
    Path("/proc/self/clear_refs").write_text("5")
    return resident_mb("VmRSS")


def in_own_process(function, *arguments):
    """So that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(size, whole):
    if whole:  # as with a device or a responsive load at every bus
        fallback_chain.MAX_KEPT_SHARE = 0.0
    case = synthetic_day(**size).case().replace(detail_hours=24)
    compile_seconds = timed(lambda: make_policy(case, "mpc", None, "perfect", 0))[0]
    before, step, seconds = restart_peak_mb(), WarmStep(case), []
    while len(seconds) < 5 and sum(seconds) < 2:
        step.prepare()
        seconds.append(step())
    work, median = step.schedule.search.statistics, statistics.median(seconds)
    return {
        "seconds": median,
        "memory_mb": peak_mb() - before,
        "compile_seconds": compile_seconds,
        "solves": work.solves,
        "iterations": work.iterations,
        "seconds_per_iteration": median / work.iterations,
    }


def along(axis, sizes, whole=False):
    base = BASE | ({"buses": 600} if axis == "batteries" and max(sizes) >= BASE["buses"] else {})
    rows = [in_own_process(measure, base | {axis: size}, whole) for size in sizes]
    return pd.DataFrame(rows, pd.Index(sizes, name=axis))


def exponent(values):
    """Of a power law through the points."""
    return float(np.polyfit(np.log(values.index), np.log(values.clip(lower=1e-9)), 1)[0])


def draw(tables):
    labels = {
        "seconds": "Time per step (s)",
        "memory_mb": "Added peak memory (MB)",
        "iterations": "Iterations",
        "seconds_per_iteration": "Time per iteration (s)",
    }
    figure = Figure((10, 8.5), layout="constrained")
    grid = figure.subplots(len(labels), len(tables), sharex="col", sharey="row")
    for column, (axis, by_model) in zip(grid.T, tables.items(), strict=True):
        for axes, (name, label) in zip(column, labels.items(), strict=True):
            for model, table in by_model.items():
                axes.loglog(table[name], marker="o", label=f"{model}: {exponent(table[name]):.2f}")
            axes.set(xlabel=axis, ylabel=label)
            axes.set_xticks(table.index, table.index, rotation=45)
            axes.set_xticks([], minor=True)
            axes.label_outer()
            axes.grid(alpha=0.3)
            axes.legend(fontsize="small")
    figure.suptitle("A warm MPC step. The legends give the fitted exponents.")
    return figure


if __name__ == "__main__":
    measured = {axis: {} for axis in LARGE_SIZES}
    for model, whole in MODELS.items():
        for axis, sizes in LARGE_SIZES.items():
            table = measured[axis][model] = along(axis, sizes, whole)
            print(
                model,
                table.round(4).to_string(),
                table.apply(exponent).round(2).to_dict(),
                sep="\n",
                flush=True,
            )
    draw(measured).savefig(Path(__file__).parents[1] / "docs/img/scaling.png", dpi=80)
