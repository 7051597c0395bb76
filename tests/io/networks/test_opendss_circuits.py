"""Circuits, loads and shapes, held against OpenDSS itself."""

import numpy as np
import pandas as pd
import pytest

import socp_ems as ems

dss = pytest.importorskip("dss")

TARIFF = ems.Tariff(buy=0.2, sell=0.1)
TIMES = pd.date_range("2016-06-14", periods=3, freq="h", tz="UTC")
SHAPE = pd.Series([1.0, 0.4, 0.8], TIMES)
HEAD = """new circuit.c basekv=12.47 bus1=s pu=1.03 mvasc3=200 mvasc1=180
new line.l1 bus1=s bus2=a length=1 r1=.3 x1=.6 r0=.7 x0=1.8
"""
BASES = "set voltagebases=[12.47 4.16 .48 .208]\ncalcv\n"

CONNECTIONS = """new autotrans.auto buses=[a auto] conns=[s w] kvs=[12.47 4.16] kvas=[900 900] xhx=5
new load.auto bus1=auto kv=4.16 kw=300
new transformer.lit phases=1 windings=3 buses=[a.1 leg.1.0 leg.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]
~ xhl=2 xht=2 xlt=1.4
new transformer.power phases=1 buses=[a.2 leg.2.3] kvs=[7.2 .24] kvas=[25 25] xhl=2
new load.motor bus1=leg conn=delta kv=.24 kw=15
new load.lamp bus1=leg.1 phases=1 kv=.12 kw=5
new transformer.floating buses=[a.1.2.3.4 delta] conns=[wye delta] kvs=[12.47 4.16] kvas=[900 900] xhl=5
new load.delta bus1=delta.1.2 phases=1 kv=4.16 kw=100
new reactor.series bus1=a bus2=b r=.1 x=1
new capacitor.series bus1=b bus2="c d" kv=1 kvar=2000
new reactor.earth bus1="c d.4" phases=1 r=1 x=0
new "load.odd name" bus1="c d.1.4" phases=1 kv=7.2 kw=50
new generator.7 bus1="c d" kv=12.47 kw=100 pf=1
new fault.leak bus1=b.1 r=5000
new load.fixed bus1=a kv=12.47 kw=100 status=fixed
new load.exempt bus1=a kv=12.47 kw=100 status=exempt
new load.off bus1=nowhere kv=12.47 kw=900 enabled=no
new linecode.rated nphases=3 normamps=400
new linecode.unrated nphases=3
new line.by_code bus1=a bus2=r1 linecode=rated
new line.own bus1=a bus2=r2 normamps=400
new line.alike like=own bus1=a bus2=r3
new line.unrated bus1=a bus2=r4 linecode=unrated
new line.switch bus1=a bus2=r5 switch=yes
set year=3
"""


def read(folder, text, *arguments, **keys):
    (path := folder / "master.dss").write_text(text)
    return ems.Case.from_opendss(path, *arguments, tariff=TARIFF, **keys)


def engine_of(text):
    engine = dss.DSS.NewContext()
    engine.Text.Commands(text + "set tolerance=1e-10 maxiterations=300 maxcontroliter=3000")
    return engine


def error_pu(engine, result, time):
    circuit = engine.ActiveCircuit
    theirs = dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True))
    ours = result.vm_phase_pu.loc[time]
    return np.max([abs(vm - theirs[f"{bus}.{'abc'.index(phase) + 1}"]) for (bus, phase), vm in ours.items()])


def error_by_load_mult(text, result, shape):
    engine, errors = engine_of(text), []
    for time, factor in shape.items():
        engine.Text.Commands(f"set loadmult={factor} hour={len(errors)}\nsolve")
        errors.append(error_pu(engine, result, time))
    return np.max(errors)


def error_by_mode(text, result, mode):
    engine, errors = engine_of(text), []
    engine.Text.Command = f"set mode={mode} stepsize=1h number=1"
    for time in result.vm_phase_pu.index:
        engine.Text.Command = "solve"
        errors.append(error_pu(engine, result, time))
    return np.max(errors)


def error_of_commands(text, result):
    """All steps in turn, on one engine."""
    engine, errors = engine_of(text), []
    for time in result.vm_phase_pu.index:
        engine.Text.Commands(result.to_opendss(time))
        errors.append(error_pu(engine, result, time))
    return np.max(errors)


@pytest.fixture(scope="module")
def connections(tmp_path_factory):
    case = read(tmp_path_factory.mktemp("dss"), HEAD + CONNECTIONS + BASES, SHAPE)
    return case, ems.optimize(case)


def test_every_connection_gives_the_voltages_of_opendss(connections):
    assert error_by_load_mult(HEAD + CONNECTIONS + BASES, connections[1], SHAPE) < 1e-6


def test_a_high_leg_and_a_floating_star_point_break_no_limit(connections):
    assert connections[1].summary["secure"], connections[1].summary["causes"]


def test_only_what_the_file_rates_is_limited(connections):
    rated = set(connections[0].network.phases.ratings.element)
    assert {name for name in rated if name.startswith("line")} == {"line by_code", "line own", "line alike"}
    assert "autotrans auto" in rated


def test_devices_on_any_bus_give_commands_that_run_step_after_step(connections):
    places = [("a", "b"), ("leg", "ab"), ("delta", "bc"), ("c d", "a"), ("auto", None)]
    devices = [
        ems.Solar(name=f"pv {bus}", bus=bus, phases=phases, available_kw=9 * SHAPE) for bus, phases in places
    ]
    result = ems.optimize(connections[0].replace(devices=devices))
    assert result.summary["secure"], result.summary["causes"]
    assert error_of_commands(HEAD + CONNECTIONS + BASES, result) < 1e-6


def test_all_load_models_within_and_beyond_their_range(tmp_path):
    # These ratings put a load at about 1.0, 1.15, 0.87 and 0.42 pu.
    ratings = ["kv=12.47", "kv=11 conn=delta", "kv=14.5", "kv=30", "kv=12.47 vmaxpu=0"]
    loads = [
        f"new load.m{model}_{k} bus1=a {rating} kw=60 kvar=30 model={model} cvrwatts=.7 cvrvars=2.5 "
        "zipv=[.2 .3 .6 .5 .1 .4 .3]\n"
        for model in range(1, 9)
        for k, rating in enumerate(ratings)
    ]
    text, shape = HEAD + "".join(loads) + BASES, pd.Series(1.0, TIMES)
    assert error_by_load_mult(text, ems.optimize(read(tmp_path, text, shape)), shape) < 1e-8


def test_shapes_follow_the_yearly_mode(tmp_path):
    shapes = """new loadshape.plain npts=5 interval=1 mult=[0 .2 .5 1.1 .8]
new loadshape.both npts=3 interval=1 mult=[.2 .5 1.1] qmult=[1 .1 -.3]
new loadshape.kw npts=3 interval=1 mult=[200 500 100] useactual=yes
new loadshape.one.5 npts=1 interval=1 mult=[.5] qmult=[.2]
new loadshape.empty
"""
    keys = ["daily=plain", "daily=plain yearly=both", "yearly=one.5", "yearly=empty", "yearly=kw pf=.9"]
    keys += ["yearly=kw kw=300 kvar=200", "yearly=plain status=exempt", "yearly=plain status=fixed"]
    loads = [f"new load.l{k} bus1=a kv=12.47 kw=200 {own}\n" for k, own in enumerate(keys)]
    plant = "new generator.g bus1=a kv=12.47 kw=300 kvar=100 yearly=both\n"
    text = HEAD + shapes + "".join(loads) + plant + BASES + "set loadmult=.8\n"
    result = ems.optimize(read(tmp_path, text, start="2016-01-01", days=1, step_minutes=60))
    assert error_by_mode(text, result, "yearly") < 1e-8


def test_a_load_that_lacks_a_phase_is_unserved(tmp_path):
    elements = """new line.broken bus1=a bus2=b
new load.delta bus1=b kv=12.47 kw=100 conn=delta
new load.sound bus1=b.1 phases=1 kv=7.2 kw=50
new load.opened bus1=a kv=12.47 kw=20
new line.switch bus1=a bus2=c switch=yes
new swtcontrol.pending switchedobj=line.switch switchedterm=1 action=open
new load.beyond bus1=c kv=12.47 kw=3
new transformer.no_base buses=[a low] kvs=[12.47 .48] kvas=[300 300]
new load.low bus1=low kv=.48 kw=40
set voltagebases=[12.47]
calcv
open line.broken 1 2
open load.opened 1
"""
    case = read(tmp_path, HEAD + elements, SHAPE)
    result = ems.optimize(case)
    assert result.summary["unserved_kwh"] == pytest.approx(123 * SHAPE.sum())
    assert error_of_commands(HEAD + elements, result) < 1e-6
    assert any("bus low (0.04 pu)" in note for note in case.notes)


def test_a_script_that_ends_as_a_fault_study_says_so(tmp_path):
    elements = "new load.off bus1=a kv=12.47 kw=9\nnew fault.f1 bus1=a.1 r=500\ndisable load.off\n"
    notes = " ".join(read(tmp_path, HEAD + elements + BASES, SHAPE).notes)
    assert "no load enabled" in notes and "load_shape is left out" in notes and "fault f1: stays" in notes


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        ("new load.x bus1=a.1.2.3.4 kv=12.47", "load.x: its star point"),
        ("set allowduplicates=yes\nnew load.x bus1=a\nnew load.x bus1=a", "load.x is defined more than once"),
        ("edit vsource.source frequency=50 basefreq=50", "runs at 50 Hz in a circuit of 60 Hz"),
    ],
)
def test_refusals_name_the_element(tmp_path, elements, message):
    with pytest.raises(ems.InputError, match=message):
        read(tmp_path, f"{HEAD}{elements}\n{BASES}", SHAPE)
