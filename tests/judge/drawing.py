"""Draws a small net with its profiles, devices and tariff, and a way to run it.

Limits are placed last, around the flow that the net has when nothing is planned, so both verdicts are common.
"""

import numpy as np
import pandapower as pp
import pandas as pd

from tests.judge.equipment import units_of
from tests.judge.flows import WINDINGS, has_phase_data, power_flow
from tests.judge.inputs import Inputs
from tests.nets import empty_net

RESOLUTIONS = (1, 5, 15, 20, 30)
CURVE_STYLES = ("straightLineYValues", "straightLineYValues", "constantYValue")
ZERO_LINE = {"r0_ohm_per_km": 0.9, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 100}
ZERO_TRAFO = {"vk0_percent": 4, "vkr0_percent": 1, "mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}
SHORT_CIRCUIT = {"s_sc_max_mva": 20, "rx_max": 0.1, "x0x_max": 1, "r0x0_max": 0.1}


def draw(seed, meshed=False):
    drawing = _Drawing(seed)
    drawing.network()
    if meshed:
        drawing.close_loops()
    drawing.elements()
    drawing.devices()
    drawing.tariff()
    drawing.limits()
    return drawing.inputs


def minutes(count):
    return pd.Timedelta(minutes=int(count))


class _Drawing:
    def __init__(self, seed):
        self.rng, self.net = np.random.default_rng(seed), empty_net()
        self.uniform = self.rng.uniform
        start = pd.Timestamp(
            f"2025-06-11 {self.pick(9, 12, 18, 23)}:00", tz=self.pick("UTC", "Europe/Berlin")
        )
        self.inputs = Inputs(self.net, start, self.pick(15, 30, 60), self.pick(2, 3, 4))
        self.length = self.inputs.steps * self.inputs.step_minutes
        self.inputs.run = {"network": self.pick("socp", "socp", "reduced")}
        if policy := self.pick(None, None, None, "rule", "day-ahead", "mpc"):
            self.inputs.run |= {"policy": policy, "forecast": self.pick("perfect", "perfect", "persistence")}
        if policy == "day-ahead":  # its plan reaches to midnight, and a short one is cheap
            self.inputs.start = start.normalize() + minutes(1440 - self.length)
        self.feeders, self.dark_buses = [], []  # the low-voltage buses behind each meter, and behind none
        self.cable_ends = []  # a gen there shares no busbar with a meter
        self.per_phase = self.chance(0.15)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return self.rng.random() < probability

    def bus(self):
        return self.pick(*self.pick(*self.feeders))

    # Time

    def stamps(self, *resolutions):
        """Often offset from the steps. They cover the last horizon of MPC, and the history of a forecast."""
        resolution = self.pick(*resolutions or RESOLUTIONS)
        before = 1500 if self.inputs.run.get("forecast") == "persistence" else 60
        first = self.inputs.start - minutes(before + self.pick(0, 0, 0, 5, 7))
        return pd.date_range(
            first, periods=(before + 2 * self.length + 120) // resolution, freq=minutes(resolution)
        )

    def shape(self, stamps, low=0.3):
        """Between `low` and 1. A fine series holds most values for a while, which keeps a case cheap."""
        changes = self.rng.random(len(stamps)) < (stamps[1] - stamps[0]) / minutes(self.length / 5)
        return pd.Series(self.uniform(low, 1, len(stamps) + 1)[np.cumsum(changes)], stamps)

    def varying(self, most, low=0.3):
        """A number, a series, or values by time of day."""
        form = self.pick("number", "series", "clock")
        if form == "clock":
            times = self.inputs.minutes[self.rng.integers(self.length, size=3)].strftime("%H:%M")
            return {time: most * self.uniform(low, 1) for time in times}
        return most * (self.shape(self.stamps(), low) if form == "series" else 1.0)

    def event(self, longest):
        """It starts and ends at any minute, and may be announced late."""
        start = self.inputs.start + minutes(self.rng.integers(self.length - 2))
        event = {"start": start, "end": start + minutes(self.rng.integers(2, longest))}
        return event | ({"notice_hours": self.pick(0.0, 0.25)} if self.chance(0.25) else {})

    def profile(self, table, index, column, most_mw, low=0.3, resolutions=()):
        profiles = self.inputs.profiles
        if (table, column) not in profiles:
            profiles[table, column] = pd.DataFrame(index=self.stamps(*resolutions))
        profiles[table, column][index] = most_mw * self.shape(profiles[table, column].index, low)

    # The network

    def network(self):
        self.zero_line = ZERO_LINE if self.per_phase and self.chance(0.85) else {}
        for _ in range(1 + self.chance(0.15)):
            self.feeder()
        if self.chance(0.12):
            self.dark_spur()

    def close_loops(self):
        """A ring in each feeder, and a tie between two whose voltages are in phase."""
        self.inputs.run["network"] = None
        for buses in self.feeders:
            middle = self.new_bus()
            self.line(buses[-1], middle)
            self.line(middle, self.pick(*buses[:-1]))
            buses.append(middle)
        if len(self.feeders) == 2 and len(self.net.trafo) in (0, 2) and not len(self.net.trafo3w):
            self.line(*(self.pick(*buses) for buses in self.feeders))

    def new_bus(self, kv=0.4):
        return int(pp.create_bus(self.net, kv, index=2 * len(self.net.bus) + 1))

    def feeder(self):
        net, has_trafo = self.net, self.chance(0.35)
        buses = [self.new_bus(20 if has_trafo else 0.4)]
        pp.create_ext_grid(net, buses[0], self.uniform(0.99, 1.03), **SHORT_CIRCUIT)
        if has_trafo:
            has_three = not self.per_phase and self.chance(0.25)  # runpp_3ph knows only two windings
            buses = [(self.three_windings if has_three else self.transformer)(buses[0])]
        for number in range(self.pick(1, 2, 3, 4)):
            parent = self.pick(buses[-1], self.pick(*buses))
            buses.append(self.new_bus())
            if number and self.chance(0.2):
                pp.create_switch(net, parent, buses[-1], "b", z_ohm=self.pick(0.0, 0.0, 0.01))
            else:
                line = self.line(parent, buses[-1])
                self.cable_ends.append(buses[-1])
                if self.chance(0.2):
                    pp.create_switch(net, self.pick(parent, buses[-1]), line, "l")
        if len(buses) > 2 and self.chance(0.1):  # an open tie
            pp.create_switch(net, buses[-1], self.line(buses[0], buses[-1]), "l", closed=False)
        self.feeders.append(buses)

    def transformer(self, hv_bus):
        lv_bus = self.new_bus()
        tap = {"tap_side": self.pick("hv", "lv"), "tap_neutral": 0, "tap_min": -2, "tap_max": 2}
        tap |= {"tap_pos": self.pick(-2, -1, 0, 1, 2), "tap_step_percent": 1.5}
        trafo = pp.create_transformer_from_parameters(
            self.net, hv_bus, lv_bus, 0.16, 20, 0.4, 1, 4, 0.3, 0.4, 150, vector_group="Dyn",
            parallel=self.pick(1, 1, 2), tap_changer_type=self.pick("Ratio", "Ratio", None), **tap, **ZERO_TRAFO,
        )  # fmt: skip
        if self.chance(0.4):
            pp.create_switch(self.net, self.pick(hv_bus, lv_bus), trafo, "t")
        return lv_bus

    def three_windings(self, hv_bus):
        buses = hv_bus, self.new_bus(10), self.new_bus()
        trafo = pp.create_transformer3w_from_parameters(
            self.net, *buses, 20, 10, 0.4, 0.25, 0.1, 0.16, 4, 4, 4, 1, 1, 1, 0.3, 0.4
        )
        pp.create_switch(self.net, self.pick(*buses), trafo, "t3")
        self.load(buses[1])
        return buses[2]

    def line(self, *ends, **cells):
        ends = ends[:: self.pick(1, 1, -1)]
        km, r, x = self.uniform(0.03, 0.15), self.uniform(0.15, 0.45), self.uniform(0.07, 0.25)
        cells |= {"parallel": self.pick(1, 1, 1, 2), **self.zero_line}
        return pp.create_line_from_parameters(self.net, *ends, km, r, x, self.pick(0, 260), 0.4, **cells)

    def dark_spur(self):
        parent, bus, cut = self.bus(), self.new_bus(), self.pick("line", "line switch", "coupler")
        if cut == "coupler":
            pp.create_switch(self.net, parent, bus, "b", closed=False)
        else:
            line = self.line(parent, bus, in_service=cut != "line")
            if cut == "line switch":
                pp.create_switch(self.net, self.pick(parent, bus), line, "l", closed=False)
        self.dark_buses.append(bus)

    # The rows of the net

    def elements(self):
        # One series is always finer than the steps, which then follow the clock.
        finer = [resolution for resolution in RESOLUTIONS if resolution < self.inputs.step_minutes]
        for buses in self.feeders:
            self.profile("load", self.load(buses[-1]), "p_mw", self.uniform(0.01, 0.03), resolutions=finer)
        for bus in [self.bus() for _ in range(self.pick(0, 1, 2))] + self.dark_buses:
            index = self.load(bus, in_service=self.chance(0.85))
            if self.chance(0.6):
                self.profile("load", index, "p_mw", self.uniform(0.005, 0.02))
        for add, probability in ((self.controllable_load, 0.25), (self.sgen, 0.55), (self.storage, 0.25)):
            if self.chance(probability):
                add()
        if self.per_phase:
            self.per_phase_rows()
        elif self.chance(0.3):  # runpp_3ph cannot hold a gen's voltage
            self.gen()

    def common(self, table):
        return {
            "name": f"{table}-{len(self.net[table])}",
            "scaling": self.pick(1.0, 1.0, 1.0, 0.6, 0.6, 1.3, 1.3, np.nan),
        }

    def load(self, bus, **cells):
        if self.chance(0.12):
            cells |= {f"const_{a}_{b}_percent": self.pick(0, 20, 50) for a in "iz" for b in "pq"}
        p_mw = self.uniform(0.003, 0.015)
        index = pp.create_load(
            self.net, bus, p_mw, p_mw * self.uniform(-0.1, 0.5), **self.common("load"), **cells
        )
        if self.chance(0.3):
            self.profile("load", index, "q_mvar", 0.008, low=-0.3)
        return index

    def reactive_range(self, mvar):
        """Both sides, one, or none."""
        sides = {"min_q_mvar": -mvar * self.uniform(0.1, 1), "max_q_mvar": mvar * self.uniform(0.1, 1)}
        return {side: value for side, value in sides.items() if self.chance(0.6)}

    def profiles(self, table, index, p_mw, low=0.1):
        if self.chance(0.6):
            self.profile(table, index, "p_mw", p_mw, low)
        if table != "gen" and self.chance(0.3):
            self.profile(table, index, "q_mvar", 0.4 * p_mw, low=-1)

    def controllable_load(self):
        p_mw = self.uniform(0.005, 0.015)
        cells = {"min_p_mw": self.pick(0.0, 0.3 * p_mw), "max_p_mw": 1.4 * p_mw, **self.common("load")}
        cells |= self.reactive_range(0.005) if self.chance(0.4) else {}
        index = pp.create_load(self.net, self.bus(), p_mw, 0.1 * p_mw, controllable=True, **cells)
        self.profiles("load", index, p_mw)
        if self.chance(0.5):
            pp.create_poly_cost(self.net, index, "load", -self.uniform(100, 500))

    def sgen(self):
        p_mw, controllable = self.uniform(0.01, 0.04), self.chance(0.6)
        cells = self.common("sgen") | self.reactive_range(0.4 * p_mw)
        if self.chance(0.5):
            cells["sn_mva"] = p_mw * (self.uniform(0.9, 1.2) if controllable else 1.5)
        if controllable and self.chance(0.7):
            cells |= {"min_p_mw": self.pick(0.0, 0.2 * p_mw), "max_p_mw": p_mw * self.uniform(0.7, 1.1)}
        q_mvar = p_mw * self.pick(0.0, 0.25, -0.25)
        index = pp.create_sgen(self.net, self.bus(), p_mw, q_mvar, controllable=controllable, **cells)
        self.profiles("sgen", index, p_mw)
        if self.chance(0.35):
            self.curve("sgen", index, 1.3 * p_mw)
        if controllable and self.chance(0.6):
            more = {
                "cp0_eur": 0.5,
                "cp2_eur_per_mw2": 3000,
                "cq2_eur_per_mvar2": 1000,
                "cq1_eur_per_mvar": 10,
            }
            more = {name: value for name, value in more.items() if self.chance(0.3)}
            pp.create_poly_cost(self.net, index, "sgen", self.uniform(50, 400), **more)

    def curve(self, table, index, p_mw):
        """It narrows towards full power. One that is also narrow near no power is not convex."""
        widths = p_mw * np.array(
            self.pick([0.4, 0.38, 0.3, 0.1], [0.4, 0.38, 0.3, 0.1], [0.02, 0.03, 0.3, 0.2])
        )
        known = self.net.get("q_capability_curve_table")
        number = 0 if known is None else known.id_q_capability_curve.max() + 1
        points = {
            "p_mw": p_mw * np.array([0, 0.2, 0.6, 1]),
            "q_min_mvar": -0.7 * widths,
            "q_max_mvar": widths,
        }
        points = pd.DataFrame({"id_q_capability_curve": number, **points})
        self.net["q_capability_curve_table"] = pd.concat([known, points], ignore_index=True)
        columns = ["id_q_capability_characteristic", "reactive_capability_curve", "curve_style"]
        self.net[table].loc[index, columns] = [number, True, self.pick(*CURVE_STYLES)]

    def storage(self):
        p_mw, mwh = self.uniform(0.005, 0.02), self.uniform(0.005, 0.03)
        cells = self.common("storage") | self.reactive_range(0.5 * p_mw)
        cells |= {"soc_percent": self.uniform(20, 90), "min_e_mwh": self.pick(0.0, 0.1 * mwh)}
        cells |= self.pick({"sn_mva": 1.5 * p_mw}, {"min_p_mw": -1.3 * p_mw, "max_p_mw": 1.4 * p_mw})
        index = pp.create_storage(self.net, self.bus(), 0.0, mwh, controllable=self.chance(0.5), **cells)
        self.profiles("storage", index, p_mw, low=-1)

    def gen(self):
        """It is always limited, since holding a voltage on a short cable could take any reactive power."""
        p_mw, limit = self.uniform(0.005, 0.02), self.pick("range", "range", "rating", "curve")
        cells = self.common("gen")
        if limit == "range":
            cells |= {"min_q_mvar": -self.uniform(0.002, 0.04), "max_q_mvar": self.uniform(0.002, 0.04)}
        elif limit == "rating":
            cells |= {"sn_mva": p_mw * self.uniform(1.4, 3), **self.reactive_range(p_mw)}
        vm_pu = self.net.ext_grid.vm_pu.iloc[-1] - self.uniform(-0.005, 0.02)
        index = pp.create_gen(self.net, self.cable_ends[-1], p_mw, vm_pu, **cells)
        self.profiles("gen", index, p_mw)
        if limit == "curve":
            self.curve("gen", index, 2 * p_mw)

    def per_phase_rows(self):
        for create in (pp.create_asymmetric_load, pp.create_asymmetric_sgen)[: self.pick(1, 1, 2)]:
            phase, p_mw = self.pick(*"abc"), self.uniform(0.003, 0.012)
            cells = {f"p_{phase}_mw": p_mw, f"q_{phase}_mvar": 0.2 * p_mw, "scaling": self.pick(1.0, 0.7)}
            create(self.net, self.bus(), type=self.pick("wye", "wye", "delta"), **cells)

    # Devices and the tariff

    def add(self, kind, bus=None, **keys):
        name = f"{kind.lower()}-{len(self.inputs.devices)}"
        self.inputs.devices.append((kind, {"name": name, "bus": bus or self.bus(), **keys}))

    def store_keys(self, capacity_kwh):
        efficiencies = {f"{way}_efficiency": self.uniform(0.88, 1) for way in ("charge", "discharge")}
        return {
            "capacity_kwh": capacity_kwh,
            "soc_min": 0.1,
            "wear_per_kwh": self.pick(0.0, 0.02),
            **efficiencies,
        }

    def battery(self, kw, hours, rated, bus=None):
        keys = {"power_kw": kw, "charge_kw": kw * self.pick(1, 0.7), **self.store_keys(kw * hours)}
        keys |= {"rating_kva": kw * self.uniform(0.9, 1.2)} if rated else {}
        self.add("Battery", bus, soc_initial=self.uniform(0.2, 0.8), soc_max=0.95, **keys)

    def devices(self):
        if self.chance(0.55):
            self.battery(self.uniform(5, 25), self.uniform(0.3, 2), rated=self.chance(0.5))
        if self.chance(0.45):
            kw = self.uniform(10, 60)
            keys = {"rating_kva": kw * self.uniform(0.8, 1.1)} if self.chance(0.5) else {}
            self.add(
                "Solar", available_kw=kw * self.shape(self.stamps(), 0), curtailable=self.chance(0.8), **keys
            )
        if self.chance(0.25):
            visit = self.event(self.length) | {"soc_arrival": 0.4, "soc_target": self.uniform(0.45, 1)}
            keys = {"min_kw": self.pick(0.0, 0.0, 4.14), "discharge_kw": self.pick(0.0, 0.0, 11.0)}
            self.add("ElectricVehicle", max_kw=11.0, requests=[visit], **keys, **self.store_keys(20.0))
        if self.chance(0.12):
            self.add("SheddableLoad", demand_kw=self.uniform(3, 12) * self.shape(self.stamps()))

    def tariff(self):
        tariff = self.inputs.tariff
        tariff |= {"buy": self.varying(0.4, -0.2 if self.chance(0.2) else 0.3), "sell": self.varying(0.1, 0)}
        if self.chance(0.3):
            tariff |= {"demand_charge_per_kw": self.uniform(0.1, 5), "paid_peak_kw": self.pick(0.0, 15.0)}
            tariff["billing_period"] = self.pick("month", "day")
        if self.chance(0.25):
            changes = {"buy_change": self.uniform(-0.1, 0.6), "sell_change": self.pick(0.0, 0.05)}
            tariff["signals"] = [self.event(40) | changes]
        if self.chance(0.12):
            tariff["outages"] = [self.event(25)]
            for buses in self.feeders if self.chance(0.75) else ():  # enough to ride through, as a rule
                self.battery(self.uniform(40, 80), 1.5, rated=self.chance(0.85), bus=self.pick(*buses))
        if self.chance(0.5):
            tariff["unserved_per_kwh"] = 8.0

    # Limits

    def limits(self):
        units = units_of(self.inputs)
        powers = [unit.idle(self.length) for unit in units]
        self.flow = self.by_phase = power_flow(self.inputs, units, powers)
        if self.per_phase and has_phase_data(self.net):
            self.by_phase = power_flow(self.inputs, units, powers, phases=True)
        self.net.bus[["min_vm_pu", "max_vm_pu"]] = self.pick((np.nan, np.nan), (0.85, 1.12))
        for table in ("line", *WINDINGS):
            self.net[table]["max_loading_percent"] = np.nan
        kinds = [self.voltage_limit, self.branch_rating, self.meter_limit, self.contract_limit]
        kinds += [self.switch_rating] * 2 * bool(self.net.switch.closed.any())
        for _ in range(self.pick(1, 2, 2, 3)):
            self.pick(*kinds)()
        if self.chance(0.15):
            self.empty_cell()

    def empty_cell(self):
        lines, column = self.net.line, self.pick("max_i_ka", "parallel")
        lines[column] = lines[column].mask(lines.index == self.pick(*lines.index))

    def tightness(self):
        """A limit as a share of the unplanned peak. Some lie within a few tolerances of it."""
        return self.pick(
            self.uniform(0.7, 1), self.uniform(1, 1.2), self.uniform(1, 1.2), self.uniform(0.996, 1.001)
        )

    def voltage_limit(self):
        bus = self.pick(*self.pick(*self.feeders)[1:])
        vm, room = self.by_phase.vm_pu[bus], 0.03 * (self.tightness() - 1) - self.pick(0, 1e-4)
        column, bound = self.pick(("min_vm_pu", vm.min() - room), ("max_vm_pu", vm.max() + room))
        low, high = np.nan_to_num(self.net.bus[["min_vm_pu", "max_vm_pu"]].loc[bus], nan=[0.9, 1.1])
        if low < bound < high:
            self.net.bus.loc[bus, column] = bound

    def loaded(self, *tables):
        """One of these elements that carries current, and a limit near its peak at each end, in kA."""
        peaks = {key: ka.max(axis=0) for key, ka in self.by_phase.current_ka.items() if key[0] in tables}
        keys = [key for key, ka in peaks.items() if ka.max() > 1e-4] or [None]
        key = self.pick(*keys)
        return key and (*key, peaks[key] * self.tightness())

    def branch_rating(self):
        if not (found := self.loaded("line", *WINDINGS)):
            return
        table, index, ka = found
        rows, df = self.net[table], self.pick(1.0, 0.8, np.nan)
        if table == "trafo3w":
            rows.loc[index, "max_loading_percent"] = 100 * ka[2] * np.sqrt(3) * 0.4 / rows.sn_lv_mva[index]
            return
        full_ka = ka.max() / np.nan_to_num(df, nan=1.0) / rows.parallel[index]
        rows.loc[index, "df"] = df
        if table == "trafo":
            rows.loc[index, "max_loading_percent"] = 100 * full_ka * np.sqrt(3) * 0.4 / rows.sn_mva[index]
            return
        percent = self.pick(100.0, 70.0, np.nan)
        rating = full_ka * 100 / np.nan_to_num(percent, nan=100.0)
        rows.loc[index, ["max_i_ka", "max_loading_percent"]] = rating, percent
        if self.chance(0.25):  # only its standard type has the rating
            self.net.std_types["line"][f"cable {index}"] = {"max_i_ka": rating}
            rows.loc[index, ["max_i_ka", "std_type"]] = np.nan, f"cable {index}"

    def switch_rating(self):
        if found := self.loaded("switch"):
            self.net.switch.loc[found[1], "in_ka"] = found[2].max()

    def meter_bound(self, values):
        return max(values.max(), 0.0) * self.tightness()

    def meter_limit(self):
        index, kva = self.pick(*self.flow.meter_kva.items())
        column, values = self.pick(("p_mw", kva.real), ("q_mvar", kva.imag))
        side, sign = ("min", -1) if values.min() < 0 and self.chance(0.6) else ("max", 1)
        self.net.ext_grid.loc[index, f"{side}_{column}"] = sign * self.meter_bound(sign * values) / 1000

    def contract_limit(self):
        kw, tariff = np.real(list(self.flow.meter_kva.values())), self.inputs.tariff
        exports = kw.min() < 0 and self.chance(0.6)
        name, kw = ("export_limit_kw", -kw) if exports else ("import_limit_kw", kw)
        if self.chance(0.4):
            signal = self.event(40)
            signal[name] = self.meter_bound(kw[:, self.inputs.during(signal)])
            tariff["signals"] = [*tariff.get("signals", ()), signal]
        else:
            tariff[name] = self.varying(self.meter_bound(kw), low=0.85)
