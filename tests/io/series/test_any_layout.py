"""Whatever the layout, the reader gives the series back, or asks for a setting that then makes it do so."""

import os
import re

import numpy as np
import pytest

from socp_ems.errors import InputError
from socp_ems.io.series import read_series
from tests.io.series.writer import ZONE, Writer

# For a longer search: LAYOUT_ROUNDS=50 pytest tests/io/series/test_any_layout.py
ROUNDS = int(os.environ.get("LAYOUT_ROUNDS", "1"))
FILES_A_TEST = 20


def read_by_answering(path, export):
    settings = dict(export.given)
    while True:
        try:
            series = read_series(path, export.column, ZONE, **settings)
            # The one doubt that is a warning, since the file can be read either way.
            asking = "".join(note for note in series.attrs["notes"] if "or else to 'start'" in note)
            if not asking:
                return series
        except InputError as error:
            asking = str(error)
        asked = [name for name in re.findall(r"`(\w+)`", asking) if name in export.answers.keys() - settings]
        assert asked, f"{asking} {export.choices}"
        settings |= {name: export.answers[name] for name in asked}


@pytest.mark.parametrize("batch", range(15 * ROUNDS))
def test_a_known_series_comes_back(tmp_path, batch):
    for seed in range(batch * FILES_A_TEST, (batch + 1) * FILES_A_TEST):
        export = Writer(seed).write()
        (path := tmp_path / f"{seed}.csv").write_bytes(export.data)
        series = read_by_answering(path, export)
        assert series.index.equals(export.truth.index), (seed, export.choices)
        np.testing.assert_allclose(series, export.truth, atol=1e-6, err_msg=f"{seed} {export.choices}")
