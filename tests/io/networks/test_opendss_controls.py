"""Regulators, capacitors and inverters, held against OpenDSS with its controls live."""

import pandas as pd
import pytest

import socp_ems as ems
from tests.io.networks.test_opendss_circuits import (
    BASES,
    HEAD,
    error_by_load_mult,
    error_by_mode,
    error_of_commands,
    read,
)

SHAPE = pd.Series([1.0, 0.3, 1.3, 0.1], pd.date_range("2016-06-14", periods=4, freq="h", tz="UTC"))
REGULATORS = [  # of the transformer, and of its control
    ("", "r=3 x=5 ptphase=2"),
    ("conns=[delta delta]", "r=3 x=5 ptratio=104"),
    ("conns=[wye delta]", "r=3 x=5 ptratio=104 delay=30"),
    ("", "ptphase=max ldc_z=4"),
    ("", "tapwinding=1 maxtapchange=1"),
    ("", "bus=end5.2 ptphase=max"),
    ("taps=[1 1.013] wdg=2 mintap=.95 maxtap=1.03 numtaps=10", "vreg=135"),
]
BANKS = [  # of the capacitor, and of its control
    ("conn=delta", "type=voltage on=119 off=123 ptratio=104 ptphase=2"),
    ("", "type=current on=130 off=80 ctphase=max"),
    ("numsteps=3", "type=kvar on=300 off=-100"),
]
INVERTERS = [  # of the PV system, and of its control
    ("pf=.9 pfpriority=yes", ""),
    ("pf=.8 kvarmax=300 pfpriority=yes", ""),
    ("kvar=900 wattpriority=yes", ""),
    ("kvar=300 varfollowinverter=yes %cutin=30 %cutout=10", ""),
    ("kvar=500 %pminnovars=20 %pminkvarmax=60", ""),
    ("effcurve=eff p-tcurve=heat tdaily=t %pmpp=80", ""),
    ("", "mode=voltvar"),
    ("kvarmax=400 kvarmaxabs=600", "combimode=vv_vw refreactivepower=varmax"),
    ("pf=.95", "mode=voltwatt"),
    ("pmpp=1500 daily=low", "mode=wattpf"),
]
CURVES = """new xycurve.eff npts=4 xarray=[.1 .2 .4 1] yarray=[.86 .9 .93 .97]
new xycurve.heat npts=4 xarray=[0 25 75 100] yarray=[1.2 1 .8 .6]
new xycurve.vv npts=6 xarray=[.5 .95 .98 1 1.06 1.5] yarray=[1 1 0 0 -1 -1]
new xycurve.vw npts=4 xarray=[.5 1.02 1.05 1.5] yarray=[1 1 0 0]
new xycurve.pf npts=3 xarray=[0 .5 1] yarray=[-1 -1 -.9]
new loadshape.sun npts=6 interval=1 mult=[0 .15 .5 1.1 .8 .25]
new loadshape.low npts=3 interval=1 mult=[0 .6 .9]
new tshape.t npts=3 interval=1 temp=[10 30 60]
"""


def feeder(k, kw):
    """One of several, side by side. Its line is `f<k>`, and ends on the bus `a<k>`."""
    return f"""new line.f{k} bus1=s bus2=a{k} length=3 r1=.3 x1=.6 r0=.7 x0=1.8
new load.one{k} bus1=a{k}.2 phases=1 kv=7.2 kw={kw}
"""


def controlled():
    text = HEAD + "edit vsource.source mvasc3=20000 mvasc1=20000\n"
    for k, (transformer, control) in enumerate(REGULATORS):
        text += f"""{feeder(k, 100)}new transformer.t{k} buses=[a{k} r{k}] kvs=[12.47 12.47]
~ kvas=[9000 9000] xhl=1 {transformer}
new line.r{k} bus1=r{k} bus2=end{k} length=2 r1=.3 x1=.6 r0=.7 x0=1.8
new load.end{k} bus1=end{k} kv=12.47 kw=2500 conn=delta
new regcontrol.reg{k} transformer=t{k} winding=2 vreg=122 band=2 ptratio=60 {control}
"""
    for k, (capacitor, control) in enumerate(BANKS, len(REGULATORS)):
        text += f"""{feeder(k, 500)}new load.end{k} bus1=a{k} kv=12.47 kw=3000
new capacitor.c{k} bus1=a{k} kv=12.47 kvar=900 {capacitor}
new capcontrol.cap{k} capacitor=c{k} element=capacitor.c{k} ptratio=60 ctratio=1 {control}
"""
        text += f"edit capcontrol.cap{k} element=line.f{k}\n" * ("voltage" not in control)
    return text + BASES


def test_controllers_come_to_rest_where_those_of_opendss_do(tmp_path):
    result = ems.optimize(read(tmp_path, controlled(), SHAPE))
    assert (result.positions.drop(columns="reg6").nunique() > 1).all()
    assert error_by_load_mult(controlled(), result, SHAPE) < 1e-6
    assert error_of_commands(controlled(), result) < 1e-6


SMALL = f"""{HEAD}new transformer.t buses=[a b] kvs=[12.47 12.47] kvas=[9000 9000] xhl=1
new regcontrol.reg transformer=t winding=2 vreg=130 ptratio=60
new load.y bus1=b kv=12.47 kw=3000
new capacitor.k bus1=b kv=12.47 kvar=900
new capcontrol.clock capacitor=k element=line.l1 type=time on=1 off=3
{BASES}open capacitor.k 1
"""


@pytest.mark.parametrize("by_rule", [False, True])
def test_devices_take_the_place_of_the_files_controls(tmp_path, by_rule):
    devices = [ems.TapChanger(name="tap", trafo="T", by_rule=by_rule)]
    devices += [ems.Capacitor(name="bank", shunt="k", by_rule=by_rule)]
    result = ems.optimize(read(tmp_path, SMALL, SHAPE, devices=devices))
    assert result.summary["secure"], result.summary["causes"]
    assert error_of_commands(SMALL, result) < 1e-6


def test_a_bank_stays_open_while_its_control_rests(tmp_path):
    result = ems.optimize(read(tmp_path, SMALL, SHAPE, controllers=False))
    assert error_by_load_mult(SMALL + "set controlmode=off\n", result, SHAPE) < 1e-6
    assert error_of_commands(SMALL, result) < 1e-6


def test_a_control_by_the_clock_is_refused(tmp_path):
    with pytest.raises(ems.InputError, match=r"CapControl\.clock: a control of type time"):
        read(tmp_path, SMALL, SHAPE)


def test_inverters_feed_what_those_of_opendss_do(tmp_path):
    text = HEAD + "edit vsource.source pu=1.02 mvasc3=20000 mvasc1=20000\n" + CURVES
    for k, (plant, control) in enumerate(INVERTERS):
        text += feeder(k, 100)
        text += f"new pvsystem.p{k} bus1=a{k} kv=12.47 kva=2000 pmpp=1900 vmaxpu=1.3 daily=sun {plant}\n"
        if control:
            text += f"""new invcontrol.i{k} derlist=[pvsystem.p{k}] {control} vvc_curve1=vv voltwatt_curve=vw
~ deltaq_factor=.2 deltap_factor=.2 varchangetolerance=1e-8 voltagechangetolerance=1e-9 activepchangetolerance=1e-8
"""
            text += "~ wattpf_curve=pf\n" * ("wattpf" in control)
    text += BASES
    case = read(tmp_path, text, start="2016-01-01", days=1, step_minutes=60, max_vm_pu=1.2)
    assert error_by_mode(text, ems.optimize(case), "daily") < 1e-6


def test_a_generator_holds_its_voltage(tmp_path):
    elements = "new load.y bus1=a kv=12.47 kw=1500\n"
    elements += "new generator.g bus1=a kv=12.47 kw=900 model=3 vpu=1.025 maxkvar=2000 minkvar=-2000\n"
    result = ems.optimize(read(tmp_path, HEAD + elements + BASES, SHAPE))
    assert result.vm_phase_pu["a"].to_numpy() == pytest.approx(1.025, abs=1e-3)


def test_a_wye_plant_behind_a_delta_winding_feeds_between_phases(tmp_path):
    text = f"""{HEAD}new transformer.t buses=[a b] conns=[wye delta] kvs=[12.47 .48] kvas=[500 500]
new load.y bus1=a.1 phases=1 kv=7.2 kw=500
new generator.g bus1=b kv=.48 kw=200 kvar=10
{BASES}"""
    result = ems.optimize(read(tmp_path, text, SHAPE))
    assert result.summary["secure"], result.summary["causes"]
    assert result.p_kw["g"].to_numpy() == pytest.approx(200)


def test_regulators_turn_round_when_power_flows_back(tmp_path):
    text = HEAD + "edit vsource.source mvasc3=20000 mvasc1=20000\n"
    for k, mode in enumerate(("reversible=yes", "reversible=yes revneutral=yes", "cogen=yes r=1 revr=12")):
        text += f"""{feeder(k, 100)}new transformer.t{k} buses=[a{k} r{k}] kvs=[12.47 12.47] kvas=[9000 9000] xhl=1
new load.end{k} bus1=r{k} kv=12.47 kw=3000
new pvsystem.pv{k} bus1=r{k} kv=12.47 kva=2500 pmpp=2000 pf=.98 vminpu=.5 vmaxpu=1.5
new regcontrol.reg{k} transformer=t{k} winding=2 vreg=126 band=2 ptratio=60 revvreg=118 revband=1 {mode}
"""
    shape = SHAPE[:2].mul([1.0, 0.3])
    case = read(tmp_path, text + BASES, shape, min_vm_pu=0.8, max_vm_pu=1.2)
    run = ems.simulate(case, "rule", start=shape.index[0], days=2 / 24)
    assert run.positions.iloc[1].tolist()[:2] == [16, 0] and run.secure
    assert error_by_load_mult(text + BASES, run, shape) < 1e-6


def test_a_flow_that_opendss_does_not_confirm_is_not_secure(tmp_path):
    text = HEAD + "new load.a bus1=a kv=12.47 kw=2000\n" + BASES
    case = read(tmp_path, text, SHAPE[:1])
    assert ems.optimize(case).secure
    case.network.phases.admittance.data *= 1.1
    assert ems.optimize(case).violations.limit.tolist() == ["opendss_audit"]
