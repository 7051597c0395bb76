"""Time zones by name, and the zone that a file states."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import available_timezones

import pandas as pd

from socp_ems.errors import InputError
from socp_ems.io.input_files import parsing
from socp_ems.io.series.dates import offset_seconds
from socp_ems.io.series.layout import Layout
from socp_ems.io.series.notes import Notes

# A `tz` further than this from a file's site is another place, not another clock for the same one.
SAME_REGION = timedelta(hours=3)
CENTRAL_EUROPE = "Europe/Brussels"
# What an abbreviation can mean, the likelier first: "CET" mostly includes summer time, "AEST" does not.
_ABBREVIATIONS = {
    "CES?T|MES?Z": (CENTRAL_EUROPE, "+01:00"),
    "EES?T": ("Europe/Helsinki", "+02:00"),
    "WET|BST": ("Europe/London",),
    "E[SDP]T": ("America/New_York", "-05:00"),
    "C[DP]T": ("America/Chicago",),
    "MDT": ("America/Denver",),
    "P[SDP]T": ("America/Los_Angeles", "-08:00"),
    "AEDT": ("Australia/Sydney",),
    "AEST": ("+10:00",),
    "JST": ("+09:00",),
    "UTC|GMT": ("UTC",),
}


def parse_zone(tz: str | tzinfo) -> tzinfo:
    if isinstance(tz, tzinfo):
        return tz
    name = str(tz).strip()
    if re.fullmatch(r"(?i)(UTC|GMT)? ?[-+] ?(0?\d|1[0-4])(:?[0-5]\d)?|UTC|Z", name):
        return timezone(timedelta(seconds=offset_seconds(name))) if offset_seconds(name) else UTC
    if name.lower() not in _zone_names():
        raise InputError(
            f"`tz` '{name}' is not a time zone. Use one like 'Europe/Berlin', 'UTC' or 'UTC+01:00'."
        )
    # Indexes are equal only if their zones come from the same library, so let pandas choose it.
    with parsing(f"being in the time zone {name}"):
        return pd.DatetimeTZDtype(tz=_zone_names()[name.lower()]).tz


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def stated_zones(label: str, layout: Layout, tz: tzinfo | None, notes: Notes) -> list[tzinfo]:
    """The zones that the time columns' `label`, the site or the titles can mean, the likelier first."""
    if zones := _zones_in(label):
        return zones
    if layout.site_offset is None:
        return _zones_in_remarks("\n".join(" ".join(row)[:500] for row in layout.remarks), label)
    offset = timedelta(seconds=layout.site_offset)
    site = timezone(offset)
    if (
        tz is None
        or not offset
        or is_utc(tz)
        or abs(standard_time(tz).utcoffset(None) - offset) <= SAME_REGION
    ):
        return [site]
    notes.warn(
        f"The file's site keeps {site}, far from {tz}. Its times were taken as local times in {tz}. "
        f"For the true instants, set `tz` to '{site}'."
    )
    return []


def is_utc(zone: tzinfo) -> bool:
    return str(zone).removeprefix("Etc/") in ("UTC", "GMT")


def _zones_in(text: str) -> list[tzinfo]:
    for name in re.findall(r"[A-Za-z]+/[A-Za-z_]+(?:/[A-Za-z_]+)?", text):
        if name.lower() in _zone_names():
            return [parse_zone(name)]
    for pattern, names in _ABBREVIATIONS.items():
        if names == ("UTC",) and (
            fixed := re.search(r"(?i)(UTC|GMT) ?[-+] ?(1[0-4]|0?\d)(:?[0-5]\d)?", text)
        ):
            return [parse_zone(fixed[0])]
        # Lower case counts only for words that mean nothing else: "est" and "wet" do.
        if re.search(rf"(?<![A-Z])({pattern})(?![A-Za-z])", text) or (
            re.search("UTC|CES", pattern) and re.search(rf"(?i)(?<![a-z])({pattern})(?![a-z])", text)
        ):
            return [parse_zone(name) for name in names]
    return []


def _zones_in_remarks(remarks: str, label: str) -> list[tzinfo]:
    """The zone that titles or footers give for the times. The zone of an export date does not count."""
    remarks = re.sub(r"\d:\d\d(:\d\d)?( ?[AP]M)? ?\(?[A-Za-z]{3,4}\b", "", remarks)
    if named := re.search(rf"(?<!\w){re.escape(label.strip())} in (\S+)", remarks):
        return _zones_in(named[1])
    about_time = re.search(r"(?i)time|zeit|hour|stamp|heure|hora", remarks)
    phrases = [phrase for phrase in re.split(r"[\n,;]", remarks) if about_time]
    found = [zones for zones in map(_zones_in, phrases) if zones]
    return found[0] if found and all(zones == found[0] for zones in found) else []


def standard_time(zone: tzinfo, wall: int = 1_700_000_000) -> timezone:
    year = pd.Timestamp(wall, unit="s").year
    return timezone(min(pd.Timestamp(year, month, 15, tz=zone).utcoffset() for month in (1, 7)))
