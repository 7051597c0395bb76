"""Opening OpenDSS scripts: the same circuit as OpenDSS builds, and nothing else done."""

import os
import pickle
import re
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from socp_ems.errors import InputError
from socp_ems.io.networks.opendss import limits
from socp_ems.io.networks.opendss.engine import _data_folder, _rejected, isolated
from socp_ems.io.networks.opendss.language import require_engine
from socp_ems.io.networks.opendss.runner import CommandError, new_engine, run
from socp_ems.io.networks.opendss.script import read_script

pytest.importorskip("dss")

FEEDER = """Clear
New Circuit.small basekv=12.47 pu=0.97
New Transformer.reg buses=[sourcebus a] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=123 band=1 ptratio=60
New Line.ab a b length=2 r1=0.3 x1=0.4
New Line.bc b c length=1 r1=0.3 x1=0.4
New Load.b bus1=b kv=12.47 kw=400
New Load.c bus1=c kv=12.47 kw=600
Set voltagebases=[12.47]
CalcV
"""
NEXT_LINE = FEEDER.count("\n") + 1


def load(script):
    """What the child process does, in this one, which is quicker."""
    with _data_folder(script) as folder:
        try:
            return run([command.text for command in script.commands], folder)
        except CommandError as error:
            raise _rejected(script, *error.args) from None


@pytest.fixture
def write(tmp_path):
    def write(text, name="master.dss"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.fixture
def added(write):
    """The commands that lines after the feeder turn into."""

    def added(lines):
        script = read_script(write(FEEDER + lines))
        return [command.text for command in script.commands if command.line >= NEXT_LINE]

    return added


@pytest.fixture
def scratch(tmp_path_factory, monkeypatch):
    """An empty folder that is both the working directory and the home of temporary folders."""
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.chdir(folder)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def voltages(engine):
    engine.ActiveCircuit.Solution.Solve()
    return engine.ActiveCircuit.AllBusVolts


def ask(engine, name):
    engine.Text.Command = f"? {name}"
    return engine.Text.Result


@pytest.mark.parametrize(
    "lines",
    [
        "Solve\nSet controlmode=off loadm=1.5",
        "Ed object=Load.b k=12 mod=2 ! kw=1\n~ kw = (100 3 *), 0.8 // pf=1\nm vminp=0.9\nmore kvar=(pi)",
        "Load.b.kw=10 pf=0.7\nkvar=30\nc.kw=20\nSelect Line.ab\nlength=5\nSet object=Load.c\n~ pf=0.5",
        "/* Load.b.kw=1\nLoad.b.kw=2\n*/ Load.b.kw=3\n/* one line */\nLoad.c.kw=4",
        "BatchEdit Load..* kw=900\nDisable Load.b\nOpen Line.bc term=2 cond=1\nNew Load.d like=c\n~ bus1=a",
        "var @kw=(50 2 *) @bus=b @kv=12.47\nEdit Load.@bus kw=1"
        "\nNew Load.d bus1=@bus.1.2.3 kw=@kw\nTransformer.reg.kvs=[@kv, @kv]",
        "Load.b.xfkva=500\nNew EnergyMeter.m Line.ab 1 peakcurrent=[80 80 80]\nSolve\nAllocateLoads",
        "New EnergyMeter.m Line.ab\nNew LineCode.x r1=1\nSolve\n"
        "Reconductor line1=Line.ab line2=Line.bc linecode=x edit='len=3'",
        "New EnergyMeter.m Line.ab\nSolve\nRemove Line.bc keepload=y editstring='kw=70 pf=0.9'",
        'Edit Load.b kw=5 daily="" kw=700',
    ],
)
def test_the_circuit_is_the_one_that_opendss_builds(write, lines):
    path = write(FEEDER + lines)
    reference = new_engine()
    reference.Text.Command = f'compile "{path}"'
    np.testing.assert_allclose(voltages(load(read_script(path))), voltages(reference), atol=1e-6)


def test_every_command_and_option_of_the_engine_has_a_rule(write):
    executive = new_engine().Executive
    lines = [executive.Command(i + 1) for i in range(executive.NumCommands)]
    lines += [f"Set {executive.Option(i + 1)}=load" for i in range(executive.NumOptions)]
    for line in lines:
        try:
            read_script(write(f"New Circuit.a\n{line}"))
        except InputError as error:
            assert "not known to be safe" not in str(error)


@pytest.mark.parametrize(
    "line",
    [
        "Show voltages\nsh taps\nExp voltages out.csv\nPlot profile\nSave circuit dir=out\nDump\nSummary",
        "Visualize powers Line.ab\nFileEdit @lastexportfile\nHelp\nQuit\nNewActor\n? Load.b.kw",
        "Set demand=yes tracec=y recorder=y querylog=y log=y editor=vi parallel=y datapath=out",
        "Set totaltime=0   ' start the timer",
    ],
)
def test_output_is_skipped(added, line):
    assert added(line) == []


@pytest.mark.parametrize(
    ("line", "kept"),
    [
        ("New EnergyMeter.m Line.ab 1 zonedump R", "new energymeter.m element=Line.ab terminal=1 option=R"),
        ("New LoadShape.s act=DblSave mem=yes action=norm", "new loadshape.s action=norm"),
        ("BatchEdit RegControl..* deb=yes 3", 'batchedit "regcontrol..*" maxtapchange=3'),
        ("RegControl.reg.debugtrace=y band=2", "edit regcontrol.reg band=2"),
        ("var @a=save\nNew Monitor.m action=@a", "new monitor.m"),
        ("Set cktmodel=multi\nSet genm=1 default", "set defaultdaily=default"),
    ],
)
def test_properties_that_write_are_dropped_and_the_rest_keep_their_meaning(added, line, kept):
    assert added(line)[-1] == kept


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("DOScmd dir", "'doscmd' would start a program"),
        ("var @c=dos\n@c dir", "'doscmd' would start a program"),
        ("New Generator.g UserModel=model.dll", "'usermodel' would load the library 'model.dll'"),
        ("New Generator.g\n~ sh=model.dll", "'shaftmodel' would load"),
        ("New Storage.s class=1 model.dll", "'dynadll' would load"),
        ("BatchEdit PVSystem..* us=model.dll", "'usermodel' would load"),
        ("CapControl.c.userm=model.dll", "'usermodel' would load"),
        ("Slove", "'Slove' is not an OpenDSS command. Did you mean 'solve'?"),
        ("Set lodmult=2", "Did you mean 'loadmult'?"),
        ("New Lod.x", "Did you mean 'load'?"),
        ("New Load.x kww=1", "'kww' is not a property of load"),
        ("New Load.x like=b 3", "the value '3' is one too many"),
        ("New Load.x kw=@result", "'@result' uses a variable that is not defined"),
        ("New LoadShape.s npts=2000000000", "limit of 10,000,000"),
        ("New LoadShape.s (1e5 1e5 *)", "limit of 10,000,000"),
        ("New Line.x phases=99999", "limit of 1,000"),
        ("New LoadShape.s mult=(file=gone.csv)", "'gone.csv' is not found"),
        ("Redirect gone.dss", "'gone.dss' is not found"),
        ("Redirect MASTER.dss", "circle: master.dss -> "),
        ("Clear\n~ kw=1", "has no element to continue"),
        (
            "var @a=1234567890" + ' @a="@a @a @a @a @a @a"' * 8,
            "every kind of quote|characters from variables",
        ),
    ],
)
def test_a_refusal_names_the_line(added, line, message):
    number = NEXT_LINE + line.count("\n")
    with pytest.raises(InputError, match=rf"master\.dss, line {number}: .*({message})"):
        added(line)


def test_only_snapshots_are_solved(write):
    lines = "Solve mode=yearly number=8760\nSolve\nSet mode=harmonics frequency=300\nSolve"
    script = read_script(write(FEEDER + lines))
    assert [command.text for command in script.commands[NEXT_LINE - 1 :]] == ["set number=8760"]
    assert len(script.notes) == 1
    engine = load(read_script(write(FEEDER + lines + "\nSolve mode=snap")))
    assert engine.ActiveCircuit.Solution.ModeID == "Snap"
    assert float(ask(engine, "Transformer.reg.tap")) > 1


def test_a_solve_that_fails_to_settle_is_no_error(write):
    engine = load(read_script(write(FEEDER + "Set maxiter=1\nSolve\nSet maxiter=20 maxcontroliter=1\nSolve")))
    engine.ActiveCircuit.Solution.MaxControlIterations = 50
    voltages(engine)
    assert engine.ActiveCircuit.Solution.Converged


def test_paths_are_followed_as_on_windows(write):
    write(FEEDER + "Redirect ..\\Parts\\ONE\nRedirect two.dss\nRedirect two.dss", "Model/Master.DSS")
    write("Redirect empty.dss\nLoad.b.kw=1", "parts/one.dss")
    write("", "parts/empty.dss")
    write("Load.b.kw=2", "Model/two.dss")
    write("Load.b.kw=3", "Model/three.dss")
    write("Load.b.kw=4", "other place/four.dss")
    run = """Compile (C:\\Users\\Someone\\model\\master.dss)
        Redirect three.dss
        cd "..\\Other Place"
        Set DataPath=D:\\results
        Redirect four.dss"""
    texts = [command.text for command in read_script(write(run, "run.dss")).commands]
    assert texts[-5:] == [f"edit load.b kw={kw}" for kw in (1, 2, 2, 3, 4)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends_do_not_matter(write, encoding, line_end):
    text = FEEDER + "New Load.café bus1=b ! 20 °C\n"
    expected = read_script(write(text)).digest()
    assert read_script(write(text.replace("\n", line_end).encode(encoding))).digest() == expected


def test_a_stray_zero_byte_is_passed_over(added):
    assert added("Load.b.kw=1\0\nLoad.c.kw=2") == ["edit load.b kw=1", "edit load.c kw=2"]


def test_a_script_runs_without_its_files_and_leaves_nothing_behind(write, tmp_path, scratch):
    write("1\r\n2\r\n3", "a/Data/One.csv")
    write("t,p\n0,1\n1,2\n2,3\n".encode("utf-16"), "a/Data/two.csv")
    write(np.array([1, 2, 3], "<f4").tobytes(), "a/Data/p.sng")
    write(np.array([1, 2, 3], "<f8").tobytes(), "a/Data/p.dbl")
    write("Bus,X,Y\n! a comment\nb, 3, 4\n", "a/xy.csv")
    shapes = [
        "csvfile=data\\one.csv action=sngsave",
        "mult = (File=data/two.csv, col=2, header=yes)",
        "memorymapping=yes mult=[sng='data\\p.sng']",
        "dblfile=data\\p.dbl",
    ]
    lines = [f"New LoadShape.s{i} npts=3 {shape}" for i, shape in enumerate(shapes)]
    master = write(FEEDER + "\n".join([*lines, "BusCoords XY.csv", "Solve", "Export voltages"]), "a/m.dss")
    script = pickle.loads(pickle.dumps(read_script(master)))
    assert script.notes == ()

    shutil.move(tmp_path / "a", tmp_path / "b")
    assert read_script(tmp_path / "b/m.dss").digest() == script.digest()
    write("1\n2\n4", "b/Data/One.csv")
    assert read_script(tmp_path / "b/m.dss").digest() != script.digest()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(read_script, tmp_path / "b/m.dss").result() == read_script(tmp_path / "b/m.dss")
    circuit = load(script).ActiveCircuit
    assert [list(shape.Pmult) for shape in circuit.LoadShapes][1:] == [[1, 2, 3]] * 4
    assert circuit.Buses["b"].y == 4
    assert Path.cwd() == scratch
    assert not any(scratch.iterdir())


def test_bad_coordinates_give_notes(write):
    write("a,1,2\nb,one,2\nc,5\n", "xy.csv")
    write(bytes(range(8)) * 9, "binary.csv")
    script = read_script(write(FEEDER + "BusCoords gone.csv\nBusCoords binary.csv\nLatLongCoords xy.csv"))
    assert [note.split(" of ")[0] for note in script.notes] == ["A file", "Rows"]
    assert load(script).ActiveCircuit.Buses["a"].x == 2
    write("", "xy.csv")
    assert "missing or unreadable" in read_script(write(FEEDER + "BusCoords xy.csv")).notes[0]


def test_a_file_without_a_circuit_is_refused(write):
    with pytest.raises(InputError, match="master.dss: defines no circuit"):
        read_script(write("New Line.ab a b"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_not_opened(added, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for line in ("Redirect pipe", "New LoadShape.s npts=2 mult=(dblfile=pipe)"):
        with pytest.raises(InputError, match="is not a regular file"):
            added(line)


@pytest.mark.parametrize(
    ("limit", "value"),
    [("MAX_REDIRECTS", 100), ("MAX_REDIRECT_DEPTH", 5), ("MAX_LINES", 200), ("MAX_TOTAL_BYTES", 900)],
)
def test_redirects_that_multiply_end_at_a_limit(write, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    for level in range(31):
        path = write(f"Redirect {level - 1}.dss\n" * 2 if level else "", f"{level}.dss")
    with pytest.raises(InputError, match=f"over the limit of {value} "):
        read_script(path)


def test_an_error_of_the_engine_names_the_line(write):
    write("\nNew Line.x a b linecode=gone", "lines.dss")
    with pytest.raises(InputError, match=r"lines\.dss, line 2: OpenDSS reports: .*gone"):
        load(read_script(write(FEEDER + "Redirect lines.dss")))


def test_without_the_engine_the_message_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    with pytest.raises(InputError, match=re.escape('pip install "socp-ems[opendss]"')):
        require_engine()


@pytest.fixture
def describe(write, scratch):
    def describe(body, lines=""):
        function = write(f"import os, sys, time, numpy\ndef describe(engine):\n    {body}\n", "describe.py")
        try:
            return isolated(read_script(write(FEEDER + lines)), function)
        finally:
            assert not any(scratch.iterdir())

    return describe


def test_the_child_returns_the_description_and_imports_little(describe):
    values, modules = describe("return engine.ActiveCircuit.AllBusVmagPu, list(sys.modules)", "Solve")
    assert values.shape == (12,)
    assert not {"socp_ems", "pandas", "pandapower"} & set(modules)


@pytest.mark.parametrize(
    ("body", "lines", "message"),
    [
        ("raise ValueError('Load.b is odd.')", "", r"^Load\.b is odd\.$"),
        ("pass", "Line.ab.linecode=gone", f"line {NEXT_LINE}: OpenDSS reports"),
        ("os._exit(3)", "", r"master\.dss: OpenDSS crashed \(exit status 3"),
    ],
)
def test_a_failure_in_the_child_is_an_input_error(describe, body, lines, message):
    with pytest.raises(InputError, match=message):
        describe(body, lines)


def test_the_child_is_stopped_at_the_time_limit(describe, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SECONDS", 0.3)
    with pytest.raises(InputError, match="stopped at the limit of 0.3 s"):
        describe("time.sleep(60)")


def test_the_child_is_stopped_at_the_memory_limit(describe, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MEMORY_BYTES", 300_000_000)
    with pytest.raises(InputError, match="limit of 0.3 GB of memory"):
        describe("held = numpy.ones(50_000_000); time.sleep(60)")
