"""What a verdict rests on, in sentences."""

from socp_ems.case.case import Case
from socp_ems.case.customers import customer_assumptions
from socp_ems.case.islands import island_assumptions


def _in_words(seconds: float) -> str:
    count, unit = (seconds / 60, "minute") if seconds % 60 == 0 else (seconds, "second")
    return f"{count:g} {unit}{'s' * (count != 1)}"


def notes_of(case: Case) -> list[str]:
    """What the inputs state and the verdict leaves out."""
    timeline = case.signals.timeline
    if timeline.tick_seconds <= timeline.input_seconds:
        return list(case.notes)
    reason = "as step_means asks" if case.settings.step_means else "since finer ones would not fit in memory"
    means = (
        f"Limits are judged, and energy is billed, on {'step ' * case.settings.step_means}means over "
        f"{_in_words(timeline.tick_seconds)}, {reason}. The inputs have a resolution of "
        f"{_in_words(timeline.input_seconds)}, and their peaks may break a limit."
    )
    return [means, *case.notes]


def assumptions_of(case: Case, live: bool = False) -> list[str]:
    """The notes, after what holds even where the inputs are honoured in full."""
    timeline, network = case.signals.timeline, case.network
    lines = []
    if live:
        lines.append("The measured values hold until the end of the step.")
    elif timeline.tick_seconds <= timeline.input_seconds:
        lines.append(
            f"Nothing changes within {_in_words(timeline.tick_seconds)}, the finest resolution of the inputs."
        )
    if len(network.branches):
        taps = "Taps that no device moves" if case.positioned else "Taps"
        lines.append(
            f"{taps}, switches and the grid's voltage stay as in the net. "
            + (
                "Limits hold on each phase and neutral."
                if network.phases
                else "Power is balanced unless given by phase."
            )
        )
        if count := int(network.supplied_buses.isin(network.default_limits).sum()):
            lines.append(
                f"Voltage limits that the net leaves out, at {count} of its buses, are 0.9 and 1.1 pu."
            )
    if case.positioned or network.curves:
        lines.append(
            "Tap changers, banks and inverter curves settle at once: the voltage before that is not judged."
        )
    on_means = live or timeline.tick_seconds > timeline.input_seconds
    lines += island_assumptions(case.islands, bool(case.tariff.outages), len(network.sources), on_means)
    lines += customer_assumptions(case)
    return [*lines, *(case.notes if live else notes_of(case))]
