"""The case that users build."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.case.customers import TARIFF as TARIFF
from socp_ems.case.customers import currency_of, customers_of
from socp_ems.case.inputs import Inputs
from socp_ems.case.islands import find_islands, implicit_tariff, read_with_islands
from socp_ems.case.phases import with_phases
from socp_ems.case.placing import placed
from socp_ems.case.selection import select_rows
from socp_ems.case.settings import Settings, check_limits
from socp_ems.case.signals import Key, Signals
from socp_ems.case.unserved import UNSERVED, DarkLoads, labels_of
from socp_ems.case.voltage_control import own_devices, with_voltage_control
from socp_ems.devices import Device
from socp_ems.devices.calendar import Event, announcements
from socp_ems.devices.carriers import check_connections, members_of
from socp_ems.devices.grid.positioned import positioned_of
from socp_ems.devices.hybrid import hybrids_of
from socp_ems.devices.parameters import Parameters, Role, Scaled, Signal, Varying, to_signal
from socp_ems.devices.view import State, View, Window
from socp_ems.errors import InputError, some
from socp_ems.io.networks.contents import ElementKey, Reader
from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.opendss.reader import read_circuit
from socp_ems.io.networks.opendss.shapes import load_signals, with_own_shapes
from socp_ems.io.networks.pandapower_case.own_profiles import with_own_profiles
from socp_ems.io.networks.pandapower_case.profiles import Profiles, element_signals
from socp_ems.io.networks.pandapower_case.reader import net_name, prepared_copy, read_net
from socp_ems.io.networks.pandapower_net.elements import require_net
from socp_ems.tariffs.meter import meters_of
from socp_ems.tariffs.tariff import Tariff

if TYPE_CHECKING:
    from pandapower import pandapowerNet

KNOWN = "known ahead"  # the owner of the forecasters' further inputs


class Case:
    """A network with its series, devices and tariff: all that `optimize` and `simulate` need.

    Build one with `from_pandapower`, `from_opendss` or `load_case`, and vary it with `replace`.

    Attributes:
        name: What results and reports call it.
        net: Its own copy of the user's net or circuit. Only the audit, the writers and stored results look inside.
        network: The electrical model that the reader made of the net, in per unit.
        devices: Those that the net states, then those that were given.
        tariff: The prices and contracted limits at the meters.
        customers: What lies behind each `Meter` among its devices.
        currency: That of its tariffs, or empty if they state none.
        islands: The parts of the network whose grid a device forms, always or in outages.
        settings: The keys of a case file's `[run]` table.
        notes: Sentences on what the inputs state and the case assumes or leaves out.
    """

    def __init__(
        self,
        net: Any,
        element_signals: dict[ElementKey, Signal],
        tariff: Tariff | None,
        devices: list[Device],
        known_ahead: dict[str, Signal],
        settings: Settings,
        name: str,
        notes: list[str],
        *,
        reader: Reader = read_net,
        studies: Mapping[str, Parameters] | None = None,
    ) -> None:
        """`reader` turns `net` into a network, devices and prices. Nothing else here knows its format."""
        self.inputs = Inputs(
            net, element_signals, tariff, devices, known_ahead, settings, name, notes, reader, studies or {}
        )
        self.net, self.settings, self.name = net, settings, name
        contents = read_with_islands(reader, net, element_signals, tariff is not None, devices)
        self.network, own = contents.network, own_devices(contents, devices)
        self.notes = [*notes, *contents.notes]
        self.origins, self._element_signals = contents.origins, contents.signals
        self.devices = [placed(device, self.network) for device in [*own, *devices]]
        reserved = [TARIFF, KNOWN, UNSERVED, *(meter.name for meter in self.network.sources)]
        if twins := [name for name, count in Counter([*reserved, *self.device_names]).items() if count > 1]:
            raise InputError(
                f"The device name {some(map(repr, twins))} is taken. Give each device its own name."
            )
        self._own_devices = {device.name for device in own}
        self.controllers = {
            name: label for name, label in contents.controllers.items() if name in self._own_devices
        }
        self.devices, self.network = with_voltage_control(self.devices, contents, settings)
        has_outages = isinstance(tariff, Tariff) and bool(tariff.outages)
        self.islands, self.network, on_islands = find_islands(
            self.network, self.devices, has_outages, settings
        )
        self.devices, self.network, on_phases = with_phases(self.devices, self.network, contents)
        self.notes += on_islands + on_phases
        check_connections(self.devices)
        self.positioned, self.hybrids = positioned_of(self.devices), hybrids_of(self.devices)
        self.balances = members_of(self.devices)
        self.electric_devices = [device for device in self.devices if device.electric]
        if tariff is None and all(source.former for source in self.network.sources):
            tariff, note = implicit_tariff(self.devices)
            self.notes.append(note)
        if not isinstance(tariff := tariff or contents.tariff, Tariff):
            unless = (
                ", unless the external grids share one linear poly_cost" * self.network.has_balanced_model
            )
            raise InputError(
                f"The case needs a tariff{unless}. "
                "Add a [tariff] table with `buy`, or in Python pass tariff=ems.Tariff(buy=0.25)."
                + " Beside customers' meters, it prices the losses."
                * bool(meters_of(self.devices))
            )
        self.tariff = tariff

        injections = self.network.injections
        draws = injections[injections.in_service].drop(list(set(self.origins.values())))
        dark = draws[~draws.bus.isin(self.network.supplied_buses)]
        if len(dark):
            names = some(labels_of(dark))
            self.notes.append(f"No external grid supplies {names}, so they are left out of the power flow.")
        self.draws = draws.drop(dark.index).assign(load_class="")
        self._assign_load_classes()
        self.customers = customers_of(self)
        self.currency = currency_of(self)
        self._dark_draws = dark
        self._build_signals(self._element_signals, known_ahead)
        self.notes += self.signals.notes

    @classmethod
    def from_pandapower(
        cls,
        net: pandapowerNet,
        profiles: Profiles | None = None,
        tariff: Tariff | None = None,
        devices: Iterable[Device] = (),
        *,
        known_ahead: pd.DataFrame | Mapping[str, Any] | None = None,
        name: str | None = None,
        notes: Iterable[str] = (),
        zero_sequence_ratio: float | None = None,
        max_unbalance_percent: float | None = None,
        **settings: Any,
    ) -> Case:
        """Build a case from a pandapower net, radial or meshed, balanced or with per-phase loads and devices.

        Args:
            net: It is copied, never modified. Its storage, its controllable sgens and loads, and its tap, shunt
                and DER controllers become devices.
            profiles: For keys such as `("load", "p_mw")` or `("sgen", "q_mvar")`, a table of time x element
                index, in MW or Mvar. Elements without a profile keep their value in the net. Without
                `profiles`, a SimBench net follows its own.
            tariff: Prices per kWh. It may be left out if the external grids share one linear `poly_cost`,
                or if there is no grid.
            devices: Further devices, such as `Battery`, each at a bus index of the net.
            known_ahead: Further inputs of the forecasts by name, such as a weather forecast.
            name: For results and reports. That of the net if left out.
            notes: Sentences to list beside the verdict.
            zero_sequence_ratio: For a net with phases that lacks zero-sequence data: the Z0 / Z1 to assume for its
                lines, such as 4. Transformers and grids then get usual values.
            max_unbalance_percent: The limit on the negative sequence of each bus's voltage, against the positive.
            **settings: The keys of a case file's `[run]` table, such as `step_minutes` or `tz`.

        Returns:
            The case. Its `notes` say what was assumed or left out.

        Raises:
            InputError: If an input is faulty or cannot be modelled. The message names it.
        """
        require_net(net)
        devices = [devices] if isinstance(devices, Device) else list(devices)
        if profiles is None:
            profiles, own_notes = with_own_profiles(
                net, {}, settings.get("start"), _series_of(tariff, *devices)
            )
            notes = [*notes, *own_notes]
        signals = element_signals(net, profiles)
        checked, name = Settings(**settings), name or net_name(net) or "case"
        check_limits(max_unbalance_percent=max_unbalance_percent)
        own, filled = prepared_copy(net, zero_sequence_ratio, max_unbalance_percent)
        return cls(own, signals, tariff, devices, _signals_of(known_ahead), checked, name, [*notes, *filled])

    @classmethod
    def from_opendss(
        cls,
        path: str | PathLike[str],
        load_shape: Any = None,
        tariff: Tariff | None = None,
        devices: Iterable[Device] = (),
        *,
        load_kw: pd.DataFrame | None = None,
        min_vm_pu: float | None = None,
        max_vm_pu: float | None = None,
        max_loading_percent: float | None = None,
        max_unbalance_percent: float | None = None,
        controllers: bool = True,
        known_ahead: pd.DataFrame | Mapping[str, Any] | None = None,
        name: str | None = None,
        notes: Iterable[str] = (),
        **settings: Any,
    ) -> Case:
        """Build a case from an OpenDSS circuit, on all its phases. It needs `pip install "socp-ems[opendss]"`.

        Args:
            path: Its master file. The script is run in a way that writes no file and starts no program. Its
                PV systems, storage, generators and controls become devices.
            load_shape: Multiplies each load, as OpenDSS's LoadMult does, so fixed and exempt ones stay. Without
                it, loads follow their own yearly or daily shapes.
            tariff: Prices per kWh.
            devices: Further devices, each at the name of a bus, and on its `phases`. A `TapChanger` or a
                `Capacitor` takes the place of its element's own control.
            load_kw: Time x name of a load: its power, at its own power factor, in place of any shape.
            min_vm_pu: The lower limit of every voltage. The circuit's NormVminpu if left out, which is usually 0.95.
            max_vm_pu: The upper limit. Likewise NormVmaxpu, which is usually 1.05.
            max_loading_percent: Replaces the limit of every rated line and every transformer.
            max_unbalance_percent: The limit on the negative sequence of each bus's voltage, against the positive.
            controllers: Whether its RegControls, CapControls and InvControls act.
            known_ahead: Further inputs of the forecasts by name, such as a weather forecast.
            name: For results and reports. That of the circuit if left out.
            notes: Sentences to list beside the verdict.
            **settings: The keys of a case file's `[run]` table, such as `step_minutes` or `tz`.

        Returns:
            The case. Its `notes` say what was assumed or left out.

        Raises:
            InputError: If an input is faulty or cannot be modelled. The message names it.
        """
        limits = check_limits(
            min_vm_pu=min_vm_pu,
            max_vm_pu=max_vm_pu,
            max_loading_percent=max_loading_percent,
            max_unbalance_percent=max_unbalance_percent,
        )
        checked, devices = Settings(**settings), [devices] if isinstance(devices, Device) else list(devices)
        circuit = dataclasses.replace(Circuit.read(path), limits=limits, controllers=controllers)
        if isinstance(load_shape, pd.Series) and "label" not in load_shape.attrs:
            load_shape = load_shape.copy(deep=False)
            load_shape.attrs = load_shape.attrs | {"label": "load_shape"}
        signals = load_signals(circuit, load_shape, load_kw)
        if load_shape is not None and not signals:
            notes = [
                *notes,
                "load_shape is left out, with its dates: no load of the circuit follows a shape.",
            ]
        return circuit_case(circuit, signals, tariff, devices, known_ahead, checked, name, notes)

    def replace(
        self, *, devices: Iterable[Device] | None = None, tariff: Tariff | None = None, **settings: Any
    ) -> Case:
        """Vary a case, and leave this one as it is.

        Args:
            devices: They take the place of all that were given before. The net's own devices stay.
            tariff: It takes the place of the case's.
            **settings: Keys of a case file's `[run]` table. The others keep their values.

        Returns:
            A new case, or this one if nothing changes.
        """
        old = self.inputs
        new = Settings(**{**old.settings.model_dump(), **settings})
        if devices is None and tariff is None and new == old.settings:
            return self
        given = old.devices
        if devices is not None:
            given = [device for device in devices if getattr(device, "name", None) not in self._own_devices]
        return self.rebuilt(tariff=tariff or old.tariff, devices=given, settings=new)

    def rebuilt(self, **changes: Any) -> Case:
        """A new case from its `inputs`, with these fields changed."""
        return Case(**vars(self.inputs) | changes)

    def reaching(self, second: int) -> Case:
        """A copy whose clock goes on to this second since 1970. Beyond its data, a series repeats its last day."""
        case = copy.copy(self)
        case._build_signals(self._element_signals, self.inputs.known_ahead, second)
        return case

    def __repr__(self) -> str:
        times, (first, end) = self.signals.timeline.times, self.signals.covered
        return (
            f"<Case '{self.name}': {len(self.network.buses)} buses, {len(self.devices)} devices, "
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
        signals, prices = self.signals, []
        for owner, tariff in self.tariffs.items():
            buy, sell = (
                np.nan_to_num(signals.weights([(owner, key)]) @ signals.values) for key in ("buy", "sell")
            )
            prices.append(tariff.unserved_price(buy, sell, signals.timeline.row_seconds / 3600))
        return max(prices) if self.tariff.unserved_per_kwh is None else prices[0]

    @property
    def tariffs(self) -> dict[str, Tariff]:
        """Its own and those of its customers, by the owner of their varying values."""
        return {TARIFF: self.tariff} | {
            own.owner: own.tariff for own in self.customers if own.owner != TARIFF
        }

    def islanded(self, window: Window) -> np.ndarray:
        """By step: whether an announced outage covers all of it."""
        if not self.tariff.outages:
            return np.zeros(len(window), bool)
        return self.tariff.outage_share(View(window, TARIFF, {})) > 1 - 1e-9

    def price_scale(self, window: Window) -> float:
        """The largest price, against which penalties are set."""
        scales = (tariff.price_scale(View(window, owner, {})) for owner, tariff in self.tariffs.items())
        return max(self.signals.price_scale(window), *scales)

    def peers(self, states: dict[str, State]) -> dict[str, tuple[Device, State]]:
        return {device.name: (device, states[device.name]) for device in self.devices}

    def _assign_load_classes(self) -> None:
        for device in self.devices:
            if device.scaled_loads is not None:
                chosen = select_rows(self.network.loads, device.scaled_loads, f"{device.name}.loads")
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
        for (table, element), row in zip(self.draws.index, self.draws.itertuples(), strict=True):
            role = Role.LOAD
            if row.generates:
                role = Role.SOLAR if row.solar else _generation_role(given.get((table, element, "p_mw")))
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


def circuit_case(
    circuit: Circuit,
    signals: dict[ElementKey, Signal],
    tariff: Tariff | None,
    devices: list[Device],
    known_ahead: Any,
    settings: Settings,
    name: str | None,
    notes: Iterable[str],
) -> Case:
    """For a circuit that has been read. Its own shapes drive the elements that `signals` leave out."""
    others = [
        *_series_of(tariff, *devices),
        *(s.series for s in signals.values() if isinstance(s, Scaled)),
    ]
    signals, own = with_own_shapes(
        circuit, signals, settings.model_dump(), {id(s): s for s in others}.values()
    )
    inputs, name = _signals_of(known_ahead), name or circuit.name
    return Case(
        circuit, signals, tariff, devices, inputs, settings, name, [*notes, *own], reader=read_circuit
    )


def _series_of(*holders: object) -> list[pd.Series]:
    values = [item.signal for h in holders if isinstance(h, Tariff | Device) for item in h.varying().values()]
    return [signal.series for signal in values if isinstance(signal, Scaled)]


def _signals_of(known_ahead: Any) -> dict[str, Signal]:
    return {str(key): to_signal(value) for key, value in ({} if known_ahead is None else known_ahead).items()}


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
