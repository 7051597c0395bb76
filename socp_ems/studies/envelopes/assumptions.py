"""What a study's envelopes mean and rest on, in sentences."""

from socp_ems.case.assumptions import assumptions_of
from socp_ems.case.case import Case
from socp_ems.case.envelopes import Envelopes
from socp_ems.errors import some

MEANINGS = {
    "added": "The limits are on power that each customer feeds or takes on top of all that the case has at its bus",
    "net": "The limits are on each customer's net power at its bus, in place of the case's loads, plants and devices "
    "there",
}
SHARES = {
    "equal": "All customers have the same limits, up to their stated caps. Where export and import compete, each gets "
    "the same share of what it could have alone.",
    "total": "The sum of all limits is the greatest found, so some customers may get none. Export and import each have "
    "at least the total of equal shares.",
}


def meaning(case: Case, options: Envelopes) -> str:
    phases = ", in equal parts on the phases of its loads" * bool(case.network.phases)
    return f"{MEANINGS[options.power]}, at unity power factor{phases}."


def assumptions(case: Case, options: Envelopes, forecast: str | None, regulators: list[str]) -> list[str]:
    """`regulators` names those that follow a rule."""
    lines, settings = [meaning(case, options), SHARES[options.share]], case.settings
    if not len(case.network.branches):
        lines.append(
            "The case has no network, so only the limits of its grid connection and the stated caps bind."
        )
    if len(case.devices) > len(case.positioned):
        lines.append("Storage rests, and every other device follows its rule, whatever the customers do.")
    if regulators and options.regulators == "act":
        lines.append(
            f"The regulators ({some(regulators)}) act, and may come to rest anywhere in their bands."
        )
    elif regulators:
        lines.append(
            f"The regulators ({some(regulators)}) are locked in each step where the case has them without the "
            "customers' power. The limits are not safe if they move."
        )
    if forecast:
        lines.append(f"Each day's limits come from the forecast '{forecast}', made from the days before.")
    if settings.uncertainty and settings.uncertainty.apply:
        whatever = ", whatever its budget" * (settings.uncertainty.budget is not None)
        lines.append(f"They hold with every load and plant anywhere in the uncertainty set{whatever}.")
    elif forecast and settings.margins:
        lines.append(
            f"They hold with every load and plant anywhere in its {settings.margin_level:.0%} interval."
        )
    elif forecast:
        lines.append("They keep no margin for its errors, since margins is off.")
    if limited := [own.name for own in case.customers if own.tariff.has_limits]:
        lines.append(
            f"A customer's power counts against the limits of each meter at its bus ({some(limited, 3)}). "
            "Several customers behind one meter share its room equally."
        )
    if settings.security:
        lines.append("They are for the intact network: the outages under security are not studied.")
    if case.islands:
        lines.append("A customer has no envelope while an outage cuts it off from the grid.")
    return [*lines, *assumptions_of(case)]
