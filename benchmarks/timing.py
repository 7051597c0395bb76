"""Our side of each comparison, and a ratio of times that other load on the machine does not skew."""

import statistics
import time

import numpy as np

from socp_ems.control.policies import make_policy


class WarmStep:
    """One MPC decision with a compiled model: update, solve, repair and the controller's own AC check.

    Calls alternate between two steps, so that each one has new numbers and starts from a shifted plan.
    """

    def __init__(self, case, network=None):
        self._policy, self._states = make_policy(case, "mpc", network, "perfect", 0), case.initial_states()
        self._now = [case.signals.window(np.array([tick, tick + 1])) for tick in (0, 1)]
        self.schedule = None
        for _ in range(2):
            self.prepare()
            self()

    def _decide(self, tick):
        self._policy.replan_at(tick)
        action = self._policy.act(tick, self._states, self._now[tick])
        assert not action.fallback, action.fallback
        return action

    def prepare(self):
        self._decide(1)

    def __call__(self):
        action = self._decide(0)
        self.schedule = action.schedule
        return action.decide_seconds

    @property
    def cost(self):
        return self.schedule.solution.objective


def timed(call):
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def speedup(benchmark, ours, peer, rounds):
    """The peer's time over ours, from calls that take turns. Returns it with the peer's last result."""
    peer_seconds, results = [], [peer()]

    def between_rounds():
        seconds, results[0] = timed(peer)
        peer_seconds.append(seconds)
        ours.prepare()

    benchmark.pedantic(ours, setup=between_rounds, rounds=rounds)
    ratio = statistics.median(peer_seconds) / benchmark.stats["median"]
    benchmark.extra_info |= {
        "peer_ms": round(1e3 * statistics.median(peer_seconds), 1),
        "speedup": round(ratio, 1),
    }
    return ratio, results[0]
