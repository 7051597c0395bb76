"""The devices that may be built, and the case at any of their sizes."""

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase

from socp_ems.case.case import Case
from socp_ems.case.sizing import Investment
from socp_ems.devices.sizable import CAPACITY, Sizable, sizable_of, why_fixed
from socp_ems.devices.storage.store import in_daily_cycle
from socp_ems.errors import InputError, some, suggest
from socp_ems.tariffs.meter import without_devices

Design = dict[str, dict[str, float]]  # by device and size. What is not built is left out


@dataclass(frozen=True)
class Candidate:
    device: Sizable
    investment: Investment


def candidates_of(case: Case, investments: Mapping[str, Investment]) -> dict[str, Candidate]:
    """In the order of the case. A name overrides a pattern, and a later pattern an earlier one."""
    _refuse_settings(case)
    sizable, devices = sizable_of(case.inputs.devices), {device.name: device for device in case.devices}
    if not sizable:
        remedy = "Add a battery or a solar plant at each bus to consider, with the largest size allowed."
    else:
        remedy = f"The case can size {some(sizable)}."
    if not investments:
        raise InputError(
            "size.candidates: there is no candidate. Name each with its price, as in [size.candidates.NAME] with "
            f"per_kw_year = 30, or in Python {{NAME: ems.Investment(per_kw_year=30)}}. {remedy}"
        )
    chosen: dict[str, Investment] = {}
    for key in sorted(investments, key=lambda key: key in devices):
        names = [key] if key in devices else [name for name in sizable if fnmatchcase(name, key)]
        if not names:
            nearest = suggest(key, sizable) if sizable else remedy
            raise InputError(f"size.candidates.{key}: the case has no device '{key}'. {nearest}")
        if key in devices and key not in sizable:
            if key in sizable_of(case.devices):
                raise InputError(
                    f"size.candidates.{key}: '{key}' is part of the network's file, and stays as it is there. "
                    "Add a device of the case at its bus, and size that."
                )
            raise InputError(
                f"size.candidates.{key}: a {devices[key].kind} cannot be sized, only the built-in battery and "
                f"solar plant. {remedy}"
            )
        chosen |= dict.fromkeys(names, investments[key])
    candidates = {name: Candidate(device, chosen[name]) for name, device in sizable.items() if name in chosen}
    for name, candidate in candidates.items():
        if reason := why_fixed(candidate.device, case.devices):
            raise InputError(f"size.candidates.{name}: '{name}' {reason}.")
        if CAPACITY not in candidate.device.sizes and candidate.investment.yearly(CAPACITY):
            raise InputError(
                f"size.candidates.{name}: a {candidate.device.kind} device stores no energy. "
                "Remove per_kwh_year and per_kwh."
            )
    return candidates


def _refuse_settings(case: Case) -> None:
    settings = case.settings
    for applies, message in (
        (settings.objective != "cost", f"the objective '{settings.objective}'. Set objective to 'cost'"),
        (settings.security, "`security`. Remove it, and check the sized case with `contingencies`"),
        (
            settings.uncertainty and settings.uncertainty.apply,
            "an uncertainty set. Remove `uncertainty` or set its `apply` to false, and try it on the sized case",
        ),
        (case.tariff.outages, "the tariff's `outages`. Remove them, and run them on the sized case"),
    ):
        if applies:
            raise InputError(f"Sizes are chosen for the least cost of normal operation, not with {message}.")


def built(case: Case, candidates: Mapping[str, Candidate], design: Design) -> Case:
    """The case with the candidates at these sizes, and without the others."""
    devices = [
        candidates[device.name].device.resized(design[device.name]) if device.name in design else device
        for device in without_devices(case.inputs.devices, candidates.keys() - design.keys())
    ]
    studies = {name: table for name, table in case.inputs.studies.items() if name != "size"}
    return case.rebuilt(devices=devices, studies=studies)


def for_study(case: Case, candidates: Mapping[str, Candidate], design: Design) -> Case:
    """As `built`, with each store in a daily cycle, and the same clock whatever is built."""
    sized = built(case, candidates, design)
    # The series of a candidate that is left out may have set the clock.
    series = {
        f"{name}.{field}": item.signal
        for name, candidate in candidates.items()
        if name not in design
        for field, item in candidate.device.varying().items()
        if not isinstance(item.signal, float)
    }
    # With the future known, only what acts by its own rule leaves the real-time layer anything to correct.
    realtime = case.settings.realtime and any(
        (case.positioned, case.islands, case.network.curves, *(device.by_rule for device in case.devices))
    )
    return sized.rebuilt(
        devices=[in_daily_cycle(device) for device in sized.inputs.devices],
        known_ahead=case.inputs.known_ahead | series,
        settings=case.settings.model_copy(update={"baseline": False, "realtime": realtime}),
    )
