"""Hosting capacity by bisection over pandapower's power flow."""

import copy

import numpy as np
import pandapower as pp

RECYCLE = {"bus_pq": True, "trafo": False, "gen": False}
# kWp on `case33bw` without devices, by bus.
REFERENCE_KWP = {9: 2983, 17: 1542, 32: 2514}


def keeps_limits(net, slack=1e-9):
    """Of a solved net."""
    vm = net.res_bus.vm_pu
    overloaded = (
        (net[f"res_{name}"].loading_percent > net[name].get("max_loading_percent", 100) + slack).any()
        for name in ("line", "trafo")
    )
    outside = (vm > net.bus.max_vm_pu + slack) | (vm < net.bus.min_vm_pu - slack)
    return not (outside.any() or any(overloaded))


def bisect(holds, high=np.inf, first=1000.0, resolution=1e-3):
    """The largest size that holds, below a `high` that does not."""
    low = 0.0
    while high - low > resolution * low and high > 1e-6:
        size = (low + high) / 2 if np.isfinite(high) else 2 * low or first
        low, high = (size, high) if holds(size) else (low, size)
    return low


class Bisection:
    """PV at one bus of a `Day`, without its devices. `flows` counts the calls of `runpp`."""

    def __init__(self, day, shape):
        self._day, self._shape, self._net = day, np.asarray(shape), copy.deepcopy(day.net)
        self._sgen, self.flows = pp.create_sgen(self._net, day.net.bus.index[0], 0.0), 0
        self._steps = [step for step in np.argsort(-self._shape) if self._shape[step] > 0]
        self._options = {}

    def holds(self, bus, kw, step):
        net = self._net
        self._day.set_step(net, step)
        if bus != net.sgen.bus[self._sgen]:  # a recycled flow would keep the power at the old bus too
            self._options = {}
        net.sgen.at[self._sgen, "bus"], net.sgen.at[self._sgen, "p_mw"] = bus, kw * self._shape[step] / 1000
        self.flows += 1
        try:
            pp.runpp(net, **self._options)
        except pp.LoadflowNotConverged:
            self._options = {}
            return False
        self._options = {"recycle": RECYCLE}
        return keeps_limits(net)

    def plain_kw(self, bus):
        """Each size is tried in the steps with sun, the sunniest first, until one breaks a limit."""
        return bisect(lambda kw: all(self.holds(bus, kw, step) for step in self._steps))

    def thrifty_kw(self, bus):
        """Only the sunniest step is bisected, and any other that breaks a limit at the size so far."""
        kw = np.inf
        for step in self._steps:
            if np.isinf(kw) or not self.holds(bus, kw, step):
                kw = bisect(lambda size, step=step: self.holds(bus, size, step), kw)
        return kw
