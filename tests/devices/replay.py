"""Checks the rules of each device against a result's powers. It shares no code with the devices."""

import datetime as dt
import itertools

import numpy as np
import pandas as pd

import socp_ems as ems

KW = 2e-3
WEEKDAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


def windows(periods, times):
    """(start, end, period) of each occurrence that overlaps the run."""
    found = []
    for period in periods:
        if isinstance(period.start, dt.datetime):
            found.append((*(pd.Timestamp(t, tz=times.tz) for t in (period.start, period.end)), period))
            continue
        for day in pd.date_range(times[0].date() - dt.timedelta(1), times[-1].date()):
            if WEEKDAYS[day.weekday()] in (period.days or WEEKDAYS) and day.month in (
                period.months or [day.month]
            ):
                last = day + pd.Timedelta(days=int(period.end <= period.start))
                ends = (dt.datetime.combine(day, period.start), dt.datetime.combine(last, period.end))
                found.append((*(pd.Timestamp(t, tz=times.tz) for t in ends), period))
    return sorted((w for w in found if w[1] > times[0] and w[0] <= times[-1]), key=lambda w: w[:2])


def values(signal, times) -> np.ndarray:
    """A number, a series or a calendar, in each step."""
    if isinstance(signal, int | float):
        return np.full(len(times), float(signal))
    if hasattr(signal, "series"):
        step = times[1] - times[0]
        data = signal.series[times[0] - pd.Timedelta(hours=1) : times[-1] + step]
        finer = data.index[1] - data.index[0] < step
        data = data.resample(step, origin=times[0]).mean() if finer else data
        return data.reindex(times, method="ffill").to_numpy() * signal.scale + signal.offset
    hours = times.hour + times.minute / 60
    result = np.array([signal.values[sum(start <= hour for start in signal.hours) - 1] for hour in hours])
    for period in signal.periods:
        for start, end, _ in windows([period], times):
            result[(times >= start) & (times < end)] = period.value
    return result


def check(case, result) -> None:
    """Asserts every rule, and that no need was missed."""
    times, hours = result.steps.index, result.steps.hours.iloc[0]
    assert result.summary["unmet"] == []
    ends = {}
    for device in case.devices:
        if device.electric:
            kw = -result.p_kw[device.name].to_numpy()
        elif isinstance(device, ems.Chp):
            kw = -result.readings[f"{device.name}.output_kw"].to_numpy()
        else:
            kw = -result.readings.get(f"{device.name}.heat_kw", 0 * result.steps.hours).to_numpy()
        if isinstance(device, ems.Appliance):
            ends[device.name] = cycles(device, kw, times, hours)
        elif isinstance(device, ems.HeatPump | ems.Boiler | ems.Chp):
            _unit(device, np.abs(kw), hours)
        elif isinstance(device, ems.ElectricVehicle | ems.FlexibleLoad) and result.fine:
            tick = pd.Timedelta(minutes=result.summary["resolution_minutes"])  # it may stop within a step
            ticks = pd.date_range(
                times[0], times[-1] + pd.Timedelta(hours=hours), freq=tick, inclusive="left"
            )
            fine = -result.fine["p_kw"][device.name].reindex(ticks, method="ffill").to_numpy()
            _charger(device, fine, ticks, tick / pd.Timedelta(hours=1))
        elif checker := CHECKERS.get(type(device)):
            checker(device, kw, times, hours)
    for device in case.devices:
        for start, _ in ends[device.name] if getattr(device, "after", None) else []:
            assert not any(first <= start < last for first, last in ends[device.after]), device.name
    _heat(case, result)


def _store(store, kw, times, hours):
    assert -store.power_kw - KW <= kw.min() and kw.max() <= (store.charge_kw or store.power_kw) + KW
    if getattr(store, "pid", None):  # it charges and discharges within a step
        return
    soc = store.soc_initial
    for power in kw:
        gain = power * store.charge_efficiency if power > 0 else power / store.discharge_efficiency
        soc = soc * (1 - store.self_discharge_per_hour) ** hours + gain * hours / store.capacity_kwh
        assert store.soc_min - 1e-4 <= soc <= store.soc_max + 1e-4, store.name


def _unit(unit, kw, hours):
    on = kw > KW
    assert (kw[on] >= unit.min_kw - KW).all() and kw.max() <= unit.max_kw + KW, unit.name
    if unit.ramp_kw_per_hour:
        allowed = np.where(on[1:] == on[:-1], 0, unit.min_kw).clip(unit.ramp_kw_per_hour * hours)
        assert (np.abs(np.diff(kw)) <= allowed + KW).all(), unit.name
    for is_on, steps in [(key, len(list(group))) for key, group in itertools.groupby(on)][:-1]:
        assert not is_on or 60 * hours * steps >= unit.min_run_minutes - 1e-6, unit.name


def _zone(zone, kw, times, hours):
    assert kw.min() >= -KW and kw.max() * zone.cop <= zone.max_heat_kw + KW
    temperature, kept = zone.initial_c, np.exp(-hours / zone.time_constant_hours)
    signals = (values(signal, times) for signal in (zone.outdoor_c, zone.min_c, zone.max_c))
    for power, outdoor, least, most in zip(kw, *signals, strict=True):
        temperature = kept * temperature + (1 - kept) * (outdoor + zone.gain_c_per_kw * zone.cop * power)
        assert temperature >= least - 0.011 and (power < KW or temperature <= most + 0.011), zone.name


def _tank(tank, kw, times, hours):
    outflow = kw / tank.pump_kw * tank.pump_m3_per_hour
    level = tank.initial_m3 + np.cumsum(values(tank.inflow_m3_per_hour, times) - outflow) * hours
    assert kw.min() >= -KW and kw.max() <= tank.pump_kw + KW
    assert level.min() >= tank.min_m3 - 1e-3 and level.max() <= tank.max_m3 + 1e-3


def _charger(device, kw, times, hours):
    is_car, outside = isinstance(device, ems.ElectricVehicle), np.ones(len(kw), bool)
    assert kw.max() <= device.max_kw + KW and kw.min() >= -getattr(device, "discharge_kw", 0) - KW
    for start, end, request in windows(device.requests, times):
        inside = (times >= start) & (times + pd.Timedelta(hours=hours) <= end)
        outside &= ~inside
        if start < times[0] or not inside.any():
            continue
        power, full, target = kw[inside], getattr(device, "energy_kwh", None), 1.0
        if is_car:
            gain = np.where(power > 0, power * device.charge_efficiency, power / device.discharge_efficiency)
            level = request.soc_arrival + np.cumsum(gain) * hours / device.capacity_kwh
            target = request.soc_target
            assert (level[power < -KW] >= device.soc_min - 1e-4).all()
        else:
            level = np.cumsum(power) * hours / full
        # Only the step in which it gets full may be short of the minimum.
        running = (np.abs(power) > KW) & (level < 1 - 1e-4)
        assert (np.abs(power) >= values(device.min_kw, times)[inside] - KW)[running].all(), device.name
        assert level.max() <= 1 + 1e-4
        assert end > times[-1] + pd.Timedelta(hours=hours) or level[-1] >= target - 2e-3, device.name
    assert np.abs(kw[outside]).max(initial=0) < KW


def cycles(appliance, kw, times, hours) -> list[tuple[int, int]]:
    """The steps in which each cycle starts, and after which it has ended."""
    found, step, tick = [], 0, pd.Timedelta(hours=hours)
    waiting = sorted(windows(appliance.requests, times), key=lambda window: window[1])
    while step < len(kw):
        if kw[step] < 1e-6:
            step += 1
            continue
        length = _length(appliance, kw[step:], hours)
        assert length is not None, f"{appliance.name} breaks its programme from {times[step]}"
        fits = [w for w in waiting if w[0] <= times[step] and times[step] + length * tick <= w[1]]
        assert fits, f"{appliance.name} runs without a request at {times[step]}"
        waiting.remove(fits[0])
        found.append((step, step + length))
        step += length
    assert all(start < times[0] or end > times[-1] + tick for start, end, _ in waiting), appliance.name
    return found


def _length(appliance, kw, hours):
    if appliance.phases:
        return _parse(appliance.phases, kw, 60 * hours)
    seconds = np.repeat(appliance.profile_kw, round(60 * appliance.profile_minutes))
    per_step = round(3600 * hours)
    expected = np.pad(seconds, (0, -len(seconds) % per_step)).reshape(-1, per_step).mean(axis=1)[: len(kw)]
    return len(expected) if np.allclose(kw[: len(expected)], expected, atol=KW) else None


def _parse(phases, kw, minutes):
    """The steps that these phases take at the start of `kw`, or None if no reading of it keeps the rules."""
    if not phases or not len(kw):
        return 0
    phase, delay = phases[0], int(np.argmax(np.append(kw, 1) > 1e-6))
    longest = phase.max_minutes or phase.min_minutes
    low = phase.min_kw or 60 * phase.energy_kwh / longest
    high = phase.max_kw or 60 * phase.energy_kwh / phase.min_minutes
    if delay * minutes > (phase.max_delay_minutes or phase.min_delay_minutes) + 1e-6:
        return None
    energy = np.cumsum(kw[delay:]) * minutes / 60
    steps = int(np.searchsorted(energy, phase.energy_kwh - 1e-5)) + 1
    power = kw[delay : delay + steps]
    if ((power < low - KW) | (power > high + KW)).any() or len(power) * minutes > longest + 1e-6:
        return None
    if steps > len(energy):  # the run ends in it
        return len(kw)
    whole = abs(energy[steps - 1] - phase.energy_kwh) < 1e-4 and steps * minutes >= phase.min_minutes - 1e-6
    rest = _parse(phases[1:], kw[delay + steps :], minutes)
    ok = whole and delay * minutes >= phase.min_delay_minutes - 1e-6 and rest is not None
    return delay + steps + rest if ok else None


def _heat(case, result):
    """On each circuit, what the sources make covers what is used, and gas pays for what is burnt."""
    times, made, gas = result.steps.index, {}, {}
    for device in case.devices:
        circuit, name = getattr(device, "heat", None), device.name
        if isinstance(device, ems.Chp):
            kw = result.readings[f"{name}.output_kw"] if device.shared else result.p_kw[name]
            burnt = (kw - device.electric_offset_kw * (kw > 0)) / device.electric_efficiency
            gas[device.gas] = gas.get(device.gas, 0) + burnt
            heat = device.heat_efficiency * burnt + device.heat_offset_kw * (kw > 0)
            if device.shared:
                outlets = [d.name for d in case.devices if getattr(d, "chp", None) == name]
                assert np.allclose(result.p_kw[outlets].sum(axis=1), kw, atol=KW)
                assert np.allclose(sum(result.readings[f"{o}.heat_kw"] for o in outlets), heat, atol=KW)
                continue
        elif circuit is None:
            continue
        elif isinstance(device, ems.HeatPump):
            heat = -result.p_kw[name] * values(device.cop, times)
        elif isinstance(device, ems.Appliance):
            heat = -result.p_kw[name] * device.waste_heat_share
        elif isinstance(device, ems.HeatLoad):
            heat = -values(device.demand_kw, times)
        else:
            heat = result.readings[f"{name}.heat_kw"]
            if isinstance(device, ems.Boiler):
                gas[device.gas] = gas.get(device.gas, 0) + heat / device.efficiency
        made[circuit] = made.get(circuit, 0) + np.asarray(heat)
    for circuit, surplus in made.items():
        assert surplus.min() >= -0.02, circuit
    for name, burnt in gas.items():
        supply = next(device for device in case.devices if device.name == name)
        assert np.allclose(
            result.tables["costs"][name], burnt * values(supply.price, times) * result.steps.hours
        )


CHECKERS = {
    ems.Battery: _store,
    ems.HeatStore: _store,
    ems.ThermalZone: _zone,
    ems.PumpedTank: _tank,
    ems.ElectricVehicle: _charger,
    ems.FlexibleLoad: _charger,
}
