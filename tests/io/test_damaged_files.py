"""A damaged file is read or refused with an InputError: never a traceback, never a hang."""

import gzip
import io
import os
import random
import re
import zipfile

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.io
from pandapower.io_utils import to_dict_of_dfs

from socp_ems.errors import InputError
from socp_ems.io.networks import read_network
from socp_ems.io.networks.matlab.script import read_script
from socp_ems.io.series import read_table
from tests.nets import empty_net

# For a longer search: DAMAGE_ROUNDS=50 pytest tests/io/test_damaged_files.py
ROUNDS = int(os.environ.get("DAMAGE_ROUNDS", "1"))
JUNK = [
    *(bytes([byte]) for byte in b"\"',;\t\n -:.[]{}()\x00\xff"),
    *b"0 1 24 -1 9999 1e999 11e999729980000 NaN null 99999999999999999999 2099 +25:00 24:00 UTC".split(),
    "²٣".encode(),
    b"",
    b"(" * 3000,
    b"1" * 5000,
]
CASE = b"""function mpc = two
mpc.baseMVA = 10;
mpc.bus = [
1 3 0 0 0 0 1 1 0 20 1 1.1 0.9;
2 1 400 100 0 0 1 1 0 0.4 1 1.1 0.9;
];
mpc.gen = [1 0 0 10 -10 1 100 1 10 0];
mpc.branch = [1 2 0.05 0.1 0 0 0 0 0 0 1];
mpc.gencost = ones(size(mpc.gen, 1), 1) * [2 0 0 3 0 20 0];
define_constants;
for k = 1:2
    mpc.bus(k, [PD QD]) = mpc.bus(k, [PD QD]) / 1e3;
end
"""
# The names of exceptions, and phrases from those of Python and its libraries.
RAW_EXCEPTION = re.compile(
    r"\w(Error|Exception|Warning)\b|BadZipFile|StopIteration|Traceback|NoneType|object (has no|is not)|"
    r"could not (convert|broadcast)|invalid literal|out of (range|bounds)|not in index|Expecting |codec can"
)


def damage(data, rng):
    if data.startswith(b"PK") and rng.random() < 0.8:
        return damage_member(data, rng)
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(data) + 1)
        end = start + rng.choice([0, 1, 1, 4, 60])
        words = [word.span() for word in re.finditer(rb"\w+", data[start : start + 200])]
        if words and rng.random() < 0.5:
            start, end = (start + at for at in words[-1])
        patch = rng.choice(
            [rng.choice(JUNK), rng.choice(JUNK), rng.randbytes(end - start), data[start:end] * 2]
        )
        data = data[:start] + patch + (data[end:] if rng.random() < 0.95 else b"")
    return data


def damage_member(data, rng):
    """Damage inside a workbook, where no checksum catches it."""
    source, file = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    victim = rng.choice(
        [name for name in source.namelist() if name.startswith("xl/") and "theme" not in name]
    )
    with zipfile.ZipFile(file, "w") as archive:
        for name in source.namelist():
            content = source.read(name)
            archive.writestr(name, damage(content, rng) if name == victim else content)
    return file.getvalue()


def workbook(sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file, engine="openpyxl") as book:
        for name, table in sheets.items():
            table.to_excel(book, sheet_name=name)
    return file.getvalue()


def series_file(kind):
    times = pd.date_range("2024-10-26 22:00", periods=9, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"a": np.arange(9) * 500.5, "b": 1.0}, index=times)
    local = frame.tz_localize(None)

    def text(header, row):
        return "\n".join([header, *map(row, times)]).encode()

    return {
        "offsets": frame.to_csv().encode(),
        "german": local.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M").encode("utf-16"),
        "ranges": text("Title\nday;hours (CET);p", lambda t: f"{t:%d %b %Y;%H} - {t.hour + 1};1.000,5"),
        "periods": text("Year,Month,Day,Hour,p", lambda t: f"{t:%Y,%m,%d},{t.hour + 1},1"),
        "groups": text("timestamp,id,p", lambda t: f"{t.timestamp():.0f},1,2\n{t.timestamp():.0f},2,3"),
        "logger": text("", lambda t: f"13/01/2024 00:{t.hour:02}:{t.hour * 2:02} 5"),
        "days": text(
            "date," + ",".join(map(str, range(1, 25))),
            lambda t: f"2024-10-{times.get_loc(t) + 5}" + ",1" * 24,
        ),
        "undated": text("a\tb", lambda t: f"{t.hour}\t1.5"),
        "gzip": gzip.compress(frame.to_csv().encode(), mtime=0),
        "excel": workbook({"data": local}),
        "parquet": frame.to_parquet(),
    }[kind]


def network_file(suffix):
    if suffix == ".m":
        return CASE
    if suffix == ".mat":
        file = io.BytesIO()
        variables = read_script(CASE.decode())
        scipy.io.savemat(file, {"mpc": {name[4:]: variables[name] for name in variables if "." in name}})
        return file.getvalue()
    net = empty_net()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.2, 0.3, 10, 0.4)
    for name in [name for name, table in net.items() if isinstance(table, pd.DataFrame) and table.empty]:
        del net[name]
    return pp.to_json(net).encode() if suffix == ".json" else workbook(to_dict_of_dfs(net))


def is_visibly_damaged(data):
    """Whether the file's own lengths or checksums are wrong, by another reader than ours where there is one."""
    try:
        if data.startswith(b"PK"):
            return zipfile.ZipFile(io.BytesIO(data)).testzip() is not None
        if data.startswith(b"\x1f\x8b"):
            gzip.decompress(data)
    except Exception:
        return True
    # scipy's reader of MAT files can crash on a damaged one. The sound ones are tested beside their costs.
    return not data or data.startswith(b"MATLAB")


def survivors(path, data, read, count):
    """What `read` makes of each damaged copy that it accepts. The others get a message in our words."""
    path.write_bytes(data)
    yield read(path)
    for seed in range(count * ROUNDS):
        path.write_bytes(damage(data, random.Random(f"{path.name} {seed}")))
        try:
            yield read(path)
        except InputError as error:
            assert str(error).startswith(str(path))
            assert not RAW_EXCEPTION.search(str(error))
            assert "download it again" not in str(error) or is_visibly_damaged(path.read_bytes())


@pytest.mark.parametrize(
    "kind",
    [
        "offsets",
        "german",
        "ranges",
        "periods",
        "groups",
        "logger",
        "days",
        "undated",
        "gzip",
        "excel",
        "parquet",
    ],
)
def test_damaged_series(tmp_path, kind):
    settings = {"start": "2024-01-01", "step_minutes": 60} if kind == "undated" else {}

    def read(path):
        return read_table(path, "Europe/Berlin", **settings).frame

    for frame in survivors(tmp_path / kind, series_file(kind), read, 20):
        assert frame.size and np.isfinite(frame.to_numpy()).all()
        assert frame.index.is_monotonic_increasing and frame.index.is_unique and frame.index.tz is not None


@pytest.mark.parametrize("suffix", [".m", ".mat", ".json", ".xlsx"])
def test_damaged_networks(tmp_path, suffix):
    for net in survivors(tmp_path / f"net{suffix}", network_file(suffix), read_network, 12):
        assert len(net.bus) and net.ext_grid.bus.isin(net.bus.index).all()
        assert not RAW_EXCEPTION.search(" ".join(net.reader_notes))
