"""Values that share a series in a case, and are given one of their own when a site reports them apart."""

from collections.abc import Collection
from typing import Any

from socp_ems.case.case import TARIFF, Case
from socp_ems.devices.parameters import Parameters, Scaled
from socp_ems.tariffs.tariff import Tariff


def shared_names(case: Case) -> set[str]:
    """Such as "load 1.p_mw" while its profile is a multiple of another, or "tariff.sell" while it is `buy`."""
    profiles, tariff, devices = case.inputs.element_signals, case.inputs.tariff, case.inputs.devices
    signals = {f"{table} {element}.{field}": signal for (table, element, field), signal in profiles.items()}
    holders: dict[str, Parameters] = {TARIFF: tariff} if tariff else {}
    for owner, holder in (holders | {device.name: device for device in devices}).items():
        signals |= {f"{owner}.{field}": item.signal for field, item in holder.varying().items()}
    return {name for name, signal in signals.items() if isinstance(signal, Scaled)} - set(case.signals.labels)


def with_own_series(case: Case, names: Collection[str]) -> Case:
    """The same case, in which each of these values is a series with that name as its label."""

    def own(name: str, signal: Any) -> Any:
        if name not in names or not isinstance(signal, Scaled):
            return signal
        series = signal.scale * signal.series + signal.offset
        series.attrs = {"label": name}
        return Scaled(series)

    def with_own(owner: str, holder: Any) -> Any:
        fields = {
            field: with_own(owner, value) if isinstance(value, Tariff) else own(f"{owner}.{field}", value)
            for field, value in holder
        }
        return holder.model_copy(update={k: v for k, v in fields.items() if v is not getattr(holder, k)})

    if not names:
        return case
    given = case.inputs
    return case.rebuilt(
        element_signals={
            key: own("{} {}.{}".format(*key), signal) for key, signal in given.element_signals.items()
        },
        tariff=given.tariff and with_own(TARIFF, given.tariff),
        devices=[with_own(device.name, device) for device in given.devices],
    )
