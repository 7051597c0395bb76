"""Takes a circuit out of the OpenDSS engine, as plain lists and numbers.

It runs in the child process that opens a script, and so imports nothing of socp-ems.
"""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

Record = dict[str, Any]

PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")
INJECTING = ("load", "generator", "pvsystem", "storage")
INVERTER = (
    "kv conn kva pf effcurve kvarmax kvarmaxabs wattpriority pfpriority varfollowinverter %pminnovars "
    "%pminkvarmax balanced model controlmode yearly daily"
)
# The properties that are read, by class. Elements of other classes are listed by name alone.
PROPERTIES = {
    "vsource": "basekv pu angle sequence frequency yearly daily",
    "load": "kv conn model status vminpu vmaxpu vlowpu cvrwatts cvrvars cvrcurve zipv growth yearly daily",
    "generator": "kv conn kw kvar model status yearly daily usefuel vpu minkvar maxkvar dispvalue balanced",
    "pvsystem": f"{INVERTER} irradiance pmpp %pmpp temperature p-tcurve %cutin %cutout tyearly tdaily",
    "storage": f"{INVERTER} kwrated %kwrated kwhrated %stored %reserve %effcharge %effdischarge %idlingkw",
    "regcontrol": "transformer winding tapwinding vreg band ptratio remoteptratio ctprim r x ldc_z bus delay "
    "maxtapchange vlimit ptphase reversible cogen revvreg revband revr revx rev_z revthreshold revneutral revdelay",
    "capcontrol": "capacitor element terminal type ptratio ctratio onsetting offsetting delay delayoff "
    "voltoverride vmin vmax vbus ptphase ctphase",
    "invcontrol": "derlist mode combimode vvc_curve1 voltwatt_curve wattpf_curve "
    "voltwattyaxis refreactivepower hysteresis_offset voltage_curvex_ref monvoltagecalc monbus rateofchangemode",
    "swtcontrol": "switchedobj switchedterm",
    "transformer": "normhkva leadlag",
    "autotrans": "normhkva kvs kvas",
    "capacitor": "conn kv",
}
SHAPES = ("yearly", "daily")
# These name another element, and stay text even where the name is a number.
NAMES = (*SHAPES, "tyearly", "tdaily", "growth", "transformer", "capacitor", "bus", "vbus")
OPTIONS = "loadmult genmult year %growth frequency controlmode loadmodel cktmodel normvminpu normvmaxpu"
SWITCH_STATES = {1: "open", 2: "closed"}  # by the engine's code of an action
DEFAULT_AMPS = 400.0
MAX_SHAPE_POINTS = 50_000_000


def describe(engine: Any) -> Record:
    circuit = engine.ActiveCircuit
    options = {name: _value(_ask(engine, f"get {name}")) for name in OPTIONS.split()}
    _ask(engine, "MakeBusList")
    if options["controlmode"] != "off":
        _operate_switches(engine)
    if derived := not all(bus.kVBase for bus in circuit.Buses):
        _set_voltage_bases(engine)
    _build(circuit)
    elements: dict[str, list[Record]] = {}
    for element in _enabled(circuit):
        kind, name = element.Name.lower().split(".", 1)
        elements.setdefault(kind, []).append(_record(circuit, element, kind, name))
    _check_names(elements)
    _add_line_ratings(engine, elements.get("line", []))
    _add_windings(circuit, elements.get("transformer", []))
    _add_tap_samples(circuit, elements)
    _add_bank_steps(engine, elements.get("capacitor", []))
    buses = {bus.Name: [bus.kVBase, *([bus.x, bus.y] if bus.Coorddefined else [])] for bus in circuit.Buses}
    used = [record for records in elements.values() for record in records]
    shapes = _shapes(engine, _named(used, *SHAPES))
    _add_power_factors(circuit, elements.get("load", []), shapes)
    _add_kvar_settings(engine, elements)
    return {
        "name": circuit.Name,
        "options": options | {"derived_bases": derived},
        "buses": buses,
        "elements": elements,
        "shapes": shapes,
        "temperatures": _temperatures(engine, _named(used, "tyearly", "tdaily")),
        "curves": _curves(circuit),
    }


def _ask(engine: Any, command: str) -> str:
    engine.Text.Command = command
    return engine.Text.Result


def _property(engine: Any, kind: str, name: str, key: str) -> str:
    """Not by the command `?`, which misreads a name with a dot."""
    circuit = engine.ActiveCircuit
    circuit.SetActiveClass(kind)
    circuit.ActiveClass.Name = name
    return circuit.ActiveDSSElement.Properties(key).Val


def _value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def _build(circuit: Any) -> None:
    circuit.Solution.BuildYMatrix(2, True)


def _enabled(circuit: Any) -> Iterator[Any]:
    for index in range(circuit.NumCktElements):
        if (element := circuit.CktElements(index)).Enabled:
            yield element


def _stated(circuit: Any) -> Record:
    """The properties that commands have set on the active element, in the order in which they last did."""
    return {key.lower(): value for key, value in json.loads(circuit.ActiveDSSElement.ToJSON()).items()}


def _is_stated_last(circuit: Any, key: str, other: str) -> bool:
    return [own for own in _stated(circuit) if own in (key, other)][-1:] == [key]


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.strip("[]").replace(",", " ").split()]


def _operate_switches(engine: Any) -> None:
    """A SwtControl's action waits for the next solve, which the script may not have."""
    switches = engine.ActiveCircuit.SwtControls
    pending = {s.Name: s.Action for s in switches if s.Action != s.State and not s.IsLocked}
    for name, action in pending.items():
        if action in SWITCH_STATES:
            _ask(engine, f'Edit "SwtControl.{name}" state={SWITCH_STATES[action]}')


def _check_names(elements: dict[str, list[Record]]) -> None:
    for kind in (*PASSIVE, *PROPERTIES):
        counts = Counter(record["name"] for record in elements.get(kind, []))
        if twice := [name for name, count in counts.items() if count > 1]:
            raise ValueError(f"{kind}.{twice[0]} is defined more than once. Give each its own name.")


def _set_voltage_bases(engine: Any) -> None:
    """From the ratings of the sources and the windings, for the buses that have none."""
    circuit, levels = engine.ActiveCircuit, set()
    known = {bus.Name: bus.kVBase for bus in circuit.Buses if bus.kVBase}
    for source in circuit.Vsources:
        levels.add(source.BasekV * (np.sqrt(3) if source.Phases == 1 else 1))
    for transformer in circuit.Transformers:
        for winding in range(1, transformer.NumWindings + 1):
            transformer.Wdg, element = winding, circuit.ActiveCktElement
            nodes = np.reshape(element.NodeOrder, (element.NumTerminals, -1))[winding - 1]
            to_neutral = element.NumPhases == 1 and not all(1 <= node <= 3 for node in nodes)
            levels.add(transformer.kV * (np.sqrt(3) if to_neutral else 1))
    circuit.SetActiveClass("autotrans")
    for name in list(circuit.ActiveClass.AllNames) if circuit.ActiveClass.Count else []:
        is_single = _property(engine, "AutoTrans", name, "phases") == "1"
        kvs = _numbers(_property(engine, "AutoTrans", name, "kvs"))
        levels.update(kv * (np.sqrt(3) if is_single else 1) for kv in kvs)
    circuit.Settings.VoltageBases = sorted(levels)
    _ask(engine, "CalcVoltageBases")
    for name, kv in known.items():
        _ask(engine, f'SetkVBase bus="{name}" kvln={kv!r}')


def _record(circuit: Any, element: Any, kind: str, name: str) -> Record:
    record: Record = {"name": name}
    for key in PROPERTIES.get(kind, "").split():
        text = element.Properties(key).Val
        record[key] = text.lower() if key in NAMES or "curve" in key else _value(text)
    if kind in (*PASSIVE, *INJECTING, "vsource"):
        nodes = np.reshape(element.NodeOrder, (element.NumTerminals, -1)).tolist()
        record["buses"] = [bus.split(".")[0].lower() for bus in element.BusNames]
        record["nodes"], record["phases"] = nodes, element.NumPhases
        record["is_open"] = [_open_conductors(element, k + 1, len(own)) for k, own in enumerate(nodes)]
    if kind in (*PASSIVE, "vsource"):
        record["admittance"] = _admittance(element)
    if kind == "autotrans":
        _split_terminals(record)
    if kind == "line":
        record["amps"] = element.NormalAmps
    if kind == "load":
        circuit.Loads.Name = name
        record["kw"], record["kvar"] = circuit.Loads.kW, circuit.Loads.kvar
    return record


def _open_conductors(element: Any, terminal: int, count: int) -> list[bool]:
    if not element.IsOpen(terminal, 0):  # asks for any of them
        return [False] * count
    return [element.IsOpen(terminal, k + 1) for k in range(count)]


def _split_terminals(record: Record) -> None:
    """The series winding of an AutoTrans ends on the next bus, so each half of a terminal gets a bus of its own."""
    for key in ("nodes", "is_open"):
        record[key] = np.reshape(record[key], (-1, record["phases"])).tolist()
    record["buses"] = [bus for bus in record["buses"] for _ in range(2)]
    record["buses"][1] = record["buses"][2]
    record["kvs"], record["kvas"] = _numbers(record["kvs"]), _numbers(record["kvas"])


def _add_power_factors(circuit: Any, loads: list[Record], shapes: dict[str, Record]) -> None:
    """A load whose shape is in kW takes reactive power only by a power factor that the file states."""
    for record in loads:
        shape = shapes.get(record["yearly"] or record["daily"])
        if shape and shape["actual"]:
            circuit.Loads.Name = record["name"]
            record["pf"] = circuit.Loads.PF if _is_stated_last(circuit, "pf", "kvar") else 1.0


def _add_kvar_settings(engine: Any, elements: dict[str, list[Record]]) -> None:
    """An inverter's `kvar` reads as its present output, so all that could hold that down is lifted first."""
    for kind in ("pvsystem", "storage"):
        for record in elements.get(kind, []):
            name = f"{kind}.{record['name']}"
            engine.ActiveCircuit.SetActiveElement(name)
            record["sets_kvar"], record["kvar"] = _is_stated_last(engine.ActiveCircuit, "kvar", "pf"), 0.0
            if record["sets_kvar"]:
                lifted = "wattpriority=no pfpriority=no varfollowinverter=no %pminnovars=0 %pminkvarmax=0"
                _ask(engine, f'Edit "{name}" {lifted}')
                record["kvar"] = float(_property(engine, kind, record["name"], "kvar"))


def _admittance(element: Any) -> list[float]:
    """In siemens, column after column, with real and imaginary parts in turn."""
    return np.asarray(element.Yprim).tolist()


def _add_line_ratings(engine: Any, lines: list[Record]) -> None:
    """A line has 400 A whether or not the file rates it, so that value counts only where a command states it."""
    circuit, stated = engine.ActiveCircuit, dict[str, bool]()

    def states_amps(kind: str, name: str) -> bool:
        if (key := f"{kind}.{name}".lower()) not in stated:
            circuit.SetActiveClass(kind)
            circuit.ActiveClass.Name = name
            keys = _stated(circuit)
            stated[key] = "normamps" in keys
            if kind == "line" and keys.get("linecode"):  # a line repeats what it takes from its code
                stated[key] = states_amps("linecode", keys["linecode"]) or keys.get("emergamps") != 600
            elif kind == "line" and (keys.get("geometry") or keys.get("spacing")):  # a wire has no default
                stated[key] = True
        return stated[key]

    for line in lines:
        if line["amps"] <= 0 or (line["amps"] == DEFAULT_AMPS and not states_amps("line", line["name"])):
            line["amps"] = None


def _add_windings(circuit: Any, transformers: list[Record]) -> None:
    active = circuit.Transformers
    for record in transformers:
        active.Name, record["windings"] = record["name"], []
        for winding in range(1, active.NumWindings + 1):
            active.Wdg = winding
            record["windings"].append(
                {"kv": active.kV, "kva": active.kVA, "delta": active.IsDelta, "tap": active.Tap}
                | {"min_tap": active.MinTap, "max_tap": active.MaxTap, "taps": active.NumTaps}
            )


def _add_tap_samples(circuit: Any, elements: dict[str, list[Record]]) -> None:
    """A transformer's admittances are a quadratic in 1 / tap, which three taps fix."""
    tapped = {
        control["transformer"]: int(control["tapwinding"]) for control in elements.get("regcontrol", [])
    }
    chosen = [
        record
        for record in elements.get("transformer", [])
        if record["name"] in tapped or record["phases"] > 1 or len(record["windings"]) == 2
    ]
    active = circuit.Transformers
    for share in (0.0, 0.5, 1.0):
        for record in chosen:
            record["tap_winding"] = number = tapped.get(record["name"], 2)
            active.Name, winding = record["name"], record["windings"][number - 1]
            active.Wdg = number
            active.Tap = winding["min_tap"] + share * (winding["max_tap"] - winding["min_tap"])
        _build(circuit)
        for record in chosen:
            active.Name = record["name"]
            record.setdefault("tap_samples", []).append(_admittance(circuit.ActiveCktElement))


def _add_bank_steps(engine: Any, capacitors: list[Record]) -> None:
    circuit = engine.ActiveCircuit
    for record in capacitors:
        circuit.Capacitors.Name = record["name"]
        states = circuit.Capacitors.States
        record["steps"] = len(states)
        record["states"] = [0] * len(states) if all(record["is_open"][0]) else states.tolist()
        record["step_samples"] = []
        _ask(engine, f'Close "Capacitor.{record["name"]}" 1')
    for step in range(1, 1 + max((record["steps"] for record in capacitors), default=0)):
        chosen = [record for record in capacitors if step <= record["steps"]]
        for record in chosen:
            _ask(
                engine,
                f'Edit "Capacitor.{record["name"]}" states={[int(k < step) for k in range(record["steps"])]}',
            )
        _build(circuit)
        for record in chosen:
            circuit.Capacitors.Name = record["name"]
            record["step_samples"].append(_admittance(circuit.ActiveCktElement))


def _named(records: list[Record], *keys: str) -> set[str]:
    """What the first of these keys that is set names, in each record."""
    return {str(name) for record in records if (name := record.get(keys[0]) or record.get(keys[1]))}


def _shapes(engine: Any, names: set[str]) -> dict[str, Record]:
    shapes, active, points = {}, engine.ActiveCircuit.LoadShapes, 0
    for name in sorted(names):
        active.Name = name
        if (points := points + active.Npts) > MAX_SHAPE_POINTS:
            raise ValueError(f"its load shapes have over {MAX_SHAPE_POINTS:,} points. Shorten them.")
        if not active.Npts:  # OpenDSS reads it as 1
            shapes[name] = {"hours": 1.0, "times": [], "p": [1.0], "q": [], "actual": False}
            continue
        shapes[name] = shape = {"hours": active.HrInterval, "actual": active.UseActual}
        shape["times"] = [] if active.HrInterval else active.TimeArray.tolist()
        shape["p"], shape["q"] = active.Pmult.tolist(), active.Qmult.tolist()
        if len(shape["q"]) == 1:  # a missing array reads as one zero
            shape["q"] = _numbers(_property(engine, "LoadShape", name, "qmult"))
    return shapes


def _temperatures(engine: Any, names: set[str]) -> dict[str, Record]:
    def numbers(name: str, key: str) -> list[float]:
        return _numbers(_property(engine, "TShape", name, key))

    return {
        name: {
            "hours": numbers(name, "interval")[0],
            "p": numbers(name, "temp"),
            "times": numbers(name, "hour"),
        }
        for name in sorted(names)
    }


def _curves(circuit: Any) -> dict[str, list[list[float]]]:
    return {curve.Name.lower(): [curve.Xarray.tolist(), curve.Yarray.tolist()] for curve in circuit.XYCurves}
