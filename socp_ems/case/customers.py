"""What lies behind each customer's meter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from socp_ems.case.selection import select_rows
from socp_ems.errors import InputError, some, suggest
from socp_ems.tariffs.meter import TABLES, Meter, meters_of
from socp_ems.tariffs.tariff import Tariff

if TYPE_CHECKING:
    from socp_ems.case.case import Case

TARIFF = "tariff"  # the owner of the varying values of the case's tariff


@dataclass(frozen=True)
class Customer:
    name: str
    tariff: Tariff
    owner: str  # of that tariff's varying values
    rows: np.ndarray  # its positions in `Case.draws`
    devices: tuple[str, ...]  # also the net's rows that have become devices


def customers_of(case: Case) -> list[Customer]:
    holders: dict[str, str] = {}  # the meter of each load and device
    customers = [_customer(case, meter, holders) for meter in meters_of(case.devices)]
    if customers:
        _refuse_combinations(case, customers)
    return customers


def currency_of(case: Case) -> str:
    """Empty if no tariff states one."""
    tariffs = {TARIFF: case.tariff} | {f"{own.name}.tariff": own.tariff for own in case.customers}
    stated = {tariff.currency: name for name, tariff in tariffs.items() if tariff.currency}
    if len(stated) > 1:
        found = " and ".join(f"{name} is in {currency}" for currency, name in list(stated.items())[:2])
        raise InputError(f"currency: {found}. Give all prices in one currency.")
    return next(iter(stated), "")


def customer_assumptions(case: Case) -> list[str]:
    if not case.customers:
        return []
    payers = some(source.name for source in case.network.sources)
    lines = [f"{payers} pays for the losses and for whatever lies behind no meter, at the case's tariff."]
    if limited := [own.name for own in case.customers if own.tariff.has_limits]:
        lines.append(
            f"At {some(limited, 3)}, a local controller moves the devices to keep the meter's limits."
        )
    return lines


def _customer(case: Case, meter: Meter, holders: dict[str, str]) -> Customer:
    injections, peers = case.network.injections, {device.name: device for device in case.devices}
    keys = []
    for table in TABLES:
        rows = injections[injections.index.get_level_values("table") == table].droplevel("table")
        for selector in meter.selectors(table):
            chosen = selector if isinstance(selector, str) else [selector]
            keys += [(table, row) for row in select_rows(rows, chosen, f"{meter.name}.{table}s")]
    for name in meter.devices:
        if name not in peers:
            known = [device.name for device in case.devices if device.bus is not None]
            raise InputError(f"{meter.name}.devices: there is no device '{name}'. {suggest(name, known)}")
    as_devices = {key: name for name, key in case.origins.items() if name in peers}
    names = tuple(dict.fromkeys([*meter.devices, *(as_devices[key] for key in keys if key in as_devices)]))
    for name in names:
        if peers[name].bus is None:
            reason = (
                "acts on loads of the net" if peers[name].electric else "has no electric power of its own"
            )
            raise InputError(f"{meter.name}.devices: {name} {reason}. Remove it from the list.")
        if peers[name].tracks_meter:
            raise InputError(
                f"{meter.name}.devices: the PID loop of {name} follows the grid's meter, not a customer's. "
                "Remove `pid`, or take the device from the list."
            )
    for member in (*(f"{table} {row}" for table, row in keys), *(f"device {name}" for name in names)):
        if (other := holders.setdefault(member, meter.name)) != meter.name:
            raise InputError(f"{meter.name}: {member} is also behind {other}. Put it behind one meter.")
    tariff = meter.tariff or case.tariff.plain()
    positions = np.flatnonzero(case.draws.index.isin(keys)) if keys else np.zeros(0, int)
    return Customer(meter.name, tariff, meter.name if meter.tariff else TARIFF, positions, names)


def _refuse_combinations(case: Case, customers: list[Customer]) -> None:
    first, settings = customers[0].name, case.settings
    if case.islands or case.tariff.outages:
        raise InputError(
            f"{first}: customers' meters cannot be billed in an island or an outage, where no grid supplies the "
            "rest. Remove the meters, or the grid-forming units and tariff.outages."
        )
    robust = settings.uncertainty if settings.uncertainty and settings.uncertainty.apply else None
    if robust and robust.price:
        raise InputError(f"uncertainty.price cannot be insured at the meter {first}. Remove one of them.")
    limited = [own.name for own in customers if own.tariff.has_limits]
    if limited and (robust or settings.security):
        what = "over an uncertainty set" if robust else "through the outages of `security`"
        raise InputError(f"{limited[0]}.tariff: its limits cannot be guaranteed {what}. Remove one of them.")
