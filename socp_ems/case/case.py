"""The case that users build."""

from __future__ import annotations

import copy
import fnmatch
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse

from socp_ems.case.net_devices import cost_notes, net_devices, net_tariff
from socp_ems.case.own_profiles import with_own_profiles
from socp_ems.case.profiles import PROFILE_KEYS, ElementKey, Profiles, element_signals, profile_notes
from socp_ems.case.settings import Settings
from socp_ems.case.signals import Key, Signals
from socp_ems.case.unserved import UNSERVED, DarkLoads
from socp_ems.devices import Device
from socp_ems.devices.calendar import Event, announcements
from socp_ems.devices.carriers import check_connections, members_of
from socp_ems.devices.parameters import Role, Scaled, Signal, Varying, to_signal
from socp_ems.devices.view import State, View, Window
from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.checks import fill_empty_cells, net_notes
from socp_ems.io.networks.pandapower_net.convert import network_of
from socp_ems.io.networks.pandapower_net.elements import DRAW_SIGN, nominal_draws
from socp_ems.tariffs.tariff import Tariff

TARIFF = "tariff"  # the owner of the tariff's varying values
KNOWN = "known ahead"  # the owner of the forecasters' further inputs
SOLAR_NAME = re.compile("pv|solar|photovolt", re.IGNORECASE)


class Case:
    """A network with its series, devices and tariff. Build one with `from_pandapower` or `load_case`."""

    def __init__(
        self,
        net: pp.pandapowerNet,
        element_signals: dict[ElementKey, Signal],
        tariff: Tariff | None,
        devices: list[Device],
        known_ahead: dict[str, Signal],
        settings: Settings,
        name: str,
        notes: list[str],
    ) -> None:
        self._arguments = (net, element_signals, tariff, devices, known_ahead, settings, name, notes)
        self.net, self.settings, self.name = net, settings, name
        self.network, self.sequences = network_of(net)
        supplied = self.network.buses.index[self.network.buses.node >= 0]
        own = net_devices(net, supplied, element_signals)
        self.notes = [*notes, *net_notes(net), *self.network.notes, *own.notes]
        self.notes += profile_notes(net, element_signals)
        self.notes += cost_notes(net, tariff is not None, set(own.origins.values()))
        self.origins, self._element_signals = own.origins, own.signals
        self.devices = [_placed(device, net, supplied) for device in [*own.devices, *devices]]
        reserved = [TARIFF, KNOWN, UNSERVED, *(meter.name for meter in self.network.sources)]
        if twins := [name for name, count in Counter([*reserved, *self.device_names]).items() if count > 1]:
            raise InputError(
                f"The device name {some(map(repr, twins))} is taken. Give each device its own name."
            )
        check_connections(self.devices)
        self.balances = members_of(self.devices)
        self.electric_devices = [device for device in self.devices if device.electric]
        if not isinstance(tariff := tariff or net_tariff(net), Tariff):
            raise InputError(
                "The case needs a tariff, unless the external grids share one linear poly_cost. "
                "Add a [tariff] table with `buy`, or in Python pass tariff=ems.Tariff(buy=0.25)."
            )
        self.tariff = tariff

        draws = nominal_draws(net).drop(list(own.origins.values()))
        dark = draws[~draws.bus.isin(supplied)]
        if len(dark):
            names = some(f"{table} {element}" for table, element in dark.index)
            self.notes.append(f"No external grid supplies {names}, so they are left out of the power flow.")
        self.draws = draws.drop(dark.index).assign(load_class="")
        self._assign_load_classes()
        self._dark_draws = dark
        self._build_signals(self._element_signals, known_ahead)
        self.notes += self.signals.notes

    @classmethod
    def from_pandapower(
        cls,
        net: pp.pandapowerNet,
        profiles: Profiles | None = None,
        tariff: Tariff | None = None,
        devices: Iterable[Device] = (),
        *,
        known_ahead: pd.DataFrame | Mapping[str, Any] | None = None,
        name: str | None = None,
        notes: Iterable[str] = (),
        **settings: Any,
    ) -> Case:
        """`net` is copied, never modified. Elements without a profile keep their value in the net.

        Without `profiles`, a SimBench net follows its own. `known_ahead` holds further inputs of the
        forecasts, such as a weather forecast. `settings` are the keys of a case file's `[run]` table, such as
        `step_minutes` or `tz`.
        """
        if not isinstance(net, pp.pandapowerNet):
            raise InputError(f"The network must be a pandapower net, not {type(net).__name__}.")
        devices = [devices] if isinstance(devices, Device) else list(devices)
        if profiles is None:
            holders = [holder for holder in (tariff, *devices) if isinstance(holder, Tariff | Device)]
            values = [item.signal for holder in holders for item in holder.varying().values()]
            others = [signal.series for signal in values if isinstance(signal, Scaled)]
            profiles, own_notes = with_own_profiles(net, {}, settings.get("start"), others)
            notes = [*notes, *own_notes]
        signals = element_signals(net, profiles)
        own = copy.copy(net)
        own.pop("profiles", None)  # SimBench keeps a year of relative profiles here
        own = copy.deepcopy(own)
        inputs = {
            str(key): to_signal(value) for key, value in ({} if known_ahead is None else known_ahead).items()
        }
        return cls(
            own,
            signals,
            tariff,
            devices,
            inputs,
            Settings(**settings),
            name or net.name or "case",
            [*notes, *fill_empty_cells(own)],
        )

    def replace(
        self, *, devices: Iterable[Device] | None = None, tariff: Tariff | None = None, **settings: Any
    ) -> Case:
        """A copy with other settings, another tariff, or other devices. The net's own devices stay."""
        net, signals, old_tariff, old_devices, known_ahead, old, name, notes = self._arguments
        new = Settings(**{**old.model_dump(), **settings})
        if devices is None and tariff is None and new == old:
            return self
        if devices is not None:
            old_devices = [device for device in devices if getattr(device, "name", None) not in self.origins]
        return Case(net, signals, tariff or old_tariff, old_devices, known_ahead, new, name, notes)

    def reaching(self, second: int) -> Case:
        """A copy whose clock goes on to this second since 1970. Beyond its data, a series repeats its last day."""
        case = copy.copy(self)
        case._build_signals(self._element_signals, self._arguments[4], second)
        return case

    def __repr__(self) -> str:
        times, (first, end) = self.signals.timeline.times, self.signals.covered
        return (
            f"<Case '{self.name}': {len(self.net.bus)} buses, {len(self.devices)} devices, "
            f"data from {times[first]:%Y-%m-%d} to {times[max(end - 1, 0)]:%Y-%m-%d}>"
        )

    @property
    def device_names(self) -> list[str]:
        return [device.name for device in self.devices]

    def initial_states(self) -> dict[str, State]:
        meters = {meter.name: self.tariff.initial_state() for meter in self.network.sources}
        return {**meters, **{device.name: device.initial_state() for device in self.devices}}

    @property
    def events(self) -> list[Event]:
        """Its requests, signals and outages."""
        requests = [request for device in self.devices for request in device.events]
        return [*requests, *self.tariff.signals, *self.tariff.outages]

    def has_news(self, now: Window) -> bool:
        """Whether an event has just been announced."""
        clock, second = now.clock, now.clock.seconds[0]
        looks = [(event, clock.tick_seconds) for event in (*self.tariff.signals, *self.tariff.outages)]
        looks += [(event, device.news_seconds(clock)) for device in self.devices for event in device.events]
        return any(announcements(event, second - back, second, clock.tz) for event, back in looks if back)

    @cached_property
    def unserved_price(self) -> float:
        """What a result's cost includes for each kWh of load that is cut off."""
        signals = self.signals
        buy, sell = (signals.weights([(TARIFF, price)]) @ signals.values for price in ("buy", "sell"))
        return self.tariff.unserved_price(
            np.nan_to_num(buy), np.nan_to_num(sell), signals.timeline.row_seconds / 3600
        )

    def price_scale(self, window: Window) -> float:
        """The largest price, against which penalties are set."""
        return max(self.signals.price_scale(window), self.tariff.price_scale(View(window, TARIFF, {})))

    def peers(self, states: dict[str, State]) -> dict[str, tuple[Device, State]]:
        return {device.name: (device, states[device.name]) for device in self.devices}

    def element_terms(self) -> pd.DataFrame:
        """How each value of the net that may vary follows from the series, as `Snapshots` takes it."""
        rows = pd.DataFrame(
            [
                (table, element, field, load_class)
                for (table, element), load_class in self.draws.load_class.items()
                for field in ("p_mw", "q_mvar")
                if (table, field) in PROFILE_KEYS
            ],
            columns=["table", "element", "field", "load_class"],
        )
        terms = self.signals.terms.loc[
            [(f"{row.table} {row.element}", row.field) for row in rows.itertuples()]
        ]
        return rows.join(terms.reset_index(drop=True))

    def _assign_load_classes(self) -> None:
        for device in self.devices:
            if device.scaled_loads is not None:
                chosen = select_rows(self.net.load, device.scaled_loads, f"{device.name}.loads")
                rows = self.draws.index.isin([("load", element) for element in chosen])
                if taken := set(self.draws.load_class[rows]) - {""}:
                    raise InputError(
                        f"{device.name}.loads: some are also in {some(taken)}. Put each in one class."
                    )
                self.draws.loc[rows, "load_class"] = device.name

    def _build_signals(
        self, given: dict[ElementKey, Signal], known_ahead: dict[str, Signal], until: int = 0
    ) -> None:
        varying: dict[Key, Varying] = {}
        keys: dict[str, list[Key]] = {"p_mw": [], "q_mvar": []}
        solar = solar_sgens(self.net)
        for (table, element), row in zip(self.draws.index, self.draws.itertuples(), strict=True):
            role = Role.LOAD
            if DRAW_SIGN[table] < 0:
                is_solar = table == "sgen" and element in solar
                role = Role.SOLAR if is_solar else _generation_role(given.get((table, element, "p_mw")))
            for field, field_keys in keys.items():
                signal = given.get((table, element, field), getattr(row, field))
                if isinstance(signal, float) and not np.isfinite(signal * row.to_kw):
                    raise InputError(f"{table} {element}: {field} or scaling is NaN. Give it a number.")
                field_keys.append((f"{table} {element}", field))
                # Reactive power may have either sign, which a forecast of the sun has not.
                own = Role.GENERATION if role == Role.SOLAR and field == "q_mvar" else role
                varying[field_keys[-1]] = Varying(signal, own)
        owners = [(TARIFF, self.tariff), *zip(self.device_names, self.devices, strict=True)]
        fields = {
            (owner, field): item for owner, holder in owners for field, item in holder.varying().items()
        }
        fields |= {(KNOWN, name): Varying(signal, Role.SCHEDULE) for name, signal in known_ahead.items()}
        dark = DarkLoads(self._dark_draws, given)
        self.signals = signals = Signals(
            varying | fields,
            self.settings,
            until,
            self.events,
            lambda row: math.gcd(row, *(device.detail_seconds(row) for device in self.devices)),
            dark.p_mw,
        )
        self.dark_loads, self.dark_kw = dark.on(signals)
        signals.expose(list(fields), signals.weights(list(fields)))

        p_mw, q_mvar = (signals.weights(field_keys) for field_keys in keys.values())
        to_kw = sparse.diags(self.draws.to_kw.to_numpy(float), shape=(len(self.draws),) * 2)
        self.drawn_kva = (to_kw @ (p_mw + 1j * q_mvar)).tocsr()  # element x column
        for device in self.devices:
            if device.scaled_loads is not None:
                members = (self.draws.load_class == device.name).to_numpy(float)
                signals.expose([(device.name, "base_kw")], sparse.csr_matrix(members @ self.drawn_kva.real))


def select_rows(table: pd.DataFrame, selector: str | list[int], field: str) -> pd.Index:
    """The rows with these indices, or whose name or type matches a pattern such as 'Load R*'."""
    if not isinstance(selector, str):
        if unknown := set(selector) - set(table.index):
            raise InputError(
                f"{field}: the net has no row {some(sorted(unknown))}. It has {some(table.index)}."
            )
        return pd.Index(selector)
    labels = table.reindex(columns=["name", "type"]).astype(str)
    rows = table.index[labels.map(lambda label: fnmatch.fnmatchcase(label, selector)).any(axis=1)]
    if not len(rows):
        known = sorted(set(labels.to_numpy().ravel()) - {"None", "nan"})
        raise InputError(
            f"{field}: no name or type matches '{selector}'. The net has: {some(known) or 'none'}."
        )
    return rows


def _generation_role(signal: Signal | None) -> Role:
    """Solar if its first day is dark at length. Later values may lie in a run's future, and are not read."""
    if (
        isinstance(signal, Scaled)
        and isinstance(index := signal.series.index, pd.DatetimeIndex)
        and len(index)
    ):
        dark = signal.series.to_numpy()[: index.searchsorted(index[0] + pd.Timedelta(days=1))] == 0
        if 0.2 < dark.mean() < 1 and np.diff(dark).sum() <= 4:
            return Role.SOLAR
    return Role.GENERATION


def solar_sgens(net: pp.pandapowerNet) -> pd.Index:
    """The sgens that are called PV."""
    labels = net.sgen.reindex(columns=["name", "type", "profile"]).astype(str)
    return net.sgen.index[labels.map(lambda label: bool(SOLAR_NAME.search(label))).any(axis=1).astype(bool)]


def _placed(device: Device, net: pp.pandapowerNet, supplied: pd.Index) -> Device:
    if not isinstance(device, Device):
        raise InputError(f"devices holds a {type(device).__name__}. Give devices such as ems.Battery(...).")
    if device.scaled_loads is not None:
        if device.bus is not None:
            raise InputError(f"{device.name}.bus: demand response acts where its loads are. Remove the key.")
        return device
    if not device.electric:
        return device.model_copy(update={"bus": None})
    if device.bus is None:
        if len(supplied) > 1:
            raise InputError(f"{device.name}.bus is missing. Give the index of its bus in the net.")
        return device.model_copy(update={"bus": int(supplied[0])})
    if device.bus not in net.bus.index:
        raise InputError(
            f"{device.name}.bus: bus {device.bus} does not exist. The net's {len(net.bus)} buses have "
            f"indices from {net.bus.index.min()} to {net.bus.index.max()}."
        )
    if device.bus not in supplied:
        raise InputError(
            f"{device.name}.bus: no external grid supplies bus {device.bus}. Move the device, or connect the bus."
        )
    return device
