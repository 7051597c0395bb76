"""One class for each policy. A name such as "mpc" is only its shorthand."""

from typing import Any

from socp_ems.case.case import Case
from socp_ems.control.policies.base import Action, Policy
from socp_ems.control.policies.planning import DayAhead, Mpc
from socp_ems.control.policies.rule import RuleBased
from socp_ems.errors import InputError, suggest

__all__ = ["POLICIES", "Action", "LivePolicy", "Policy", "make_policy"]

LivePolicy = Mpc | DayAhead | RuleBased  # those that need no knowledge of the future
POLICIES: dict[str, type[LivePolicy]] = {"mpc": Mpc, "day-ahead": DayAhead, "rule": RuleBased}


def make_policy(
    case: Case, policy: str, network: str | None, forecast: Any, start: int, live: bool = False
) -> LivePolicy:
    """For a run from the tick `start`. A `live` policy steers a real site, and falls back on any failure."""
    if not isinstance(policy, str) or policy not in POLICIES:
        raise InputError(f"There is no policy '{policy}'. {suggest(policy, POLICIES)}")
    return POLICIES[policy](case, network, forecast, start, live)
