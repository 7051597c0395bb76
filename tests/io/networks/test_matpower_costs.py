"""A cost that can be understood is used. Any other is left out with a note, and the network loads."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from socp_ems.io.networks import read_network
from socp_ems.io.networks.matlab.script import read_script
from tests.io.networks.test_matpower import CASE, mismatch_mva, read

TWO_UNITS = CASE.replace("1 10 0];", "1 10 0; 2 0 0 0 0 1 100 1 2 0];")
GRID = "2 0 0 2 100 0 0 0"


def read_costs(tmp_path, statement):
    """The statement stands before the unit conversions, which must still be made."""
    net = read(tmp_path, TWO_UNITS.replace("mpc.bus_name", f"{statement}\nmpc.bus_name"))
    assert mismatch_mva(net, CASE) < 1e-6
    return prices_and_notes(net)


def prices_and_notes(net):
    prices = dict(zip(net.poly_cost.et, net.poly_cost.cp1_eur_per_mw, strict=True))
    return prices, " ".join(note for note in net.reader_notes if "gencost" in note)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.gencost = ...\n [2 0 0 3 0 100 0;...\nones(1,1)*[2 0 0 3 0 20 0]];",
        "mpc.gencost = repmat([2 0 0 2 20 0], size(mpc.gen, 1), 1); mpc.gencost(1, 5) = 100;",
        "mpc.gencost = zeros(2, 6); mpc.gencost(:, [1 4]) = 2; mpc.gencost(:, 5) = [100 20]';",
        "mpc.gencost = [2*ones(2,1) zeros(2) [2; 2] (100:-80:0)' zeros(2,1)];",
        "mpc.gencost = [2 0 0 2 100 0; 2 0 0 3 0 20 0];",
        "mpc.gencost = [2 0 0 2 100 0 NaN NaN NaN NaN; 1 0 0 3 0 0 1 20 2 40];",
        "mpc.gencost = [2 0 0 2 100 0; 2 0 0 2 20 0; 2 0 0 2 1 0; 2 0 0 2 1 0];",
        "mpc.gencost = costs(); mpc.gencost = [2 0 0 2 100 0; 2 0 0 2 20 0];",
    ],
)
def test_a_cost_is_used_however_it_is_built(tmp_path, statement):
    assert read_costs(tmp_path, statement) == ({"ext_grid": 100, "sgen": 20}, "")


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        ("[]", "it is empty"),
        ("'none'", "not a plain table"),
        ("[2 0 0 2 1 0]", "1 rows for 2 generators"),
        ("ones(3, 1) * [2 0 0 2 1 0]", "3 rows for 2 generators"),
        ("[2 0 0; 2 0 0]", "no coefficients"),
        ("zeros(2, 7)", "row 1, 2 is left out"),
        ("[1 0 0 1 0; 1 0 0 1 0]", "needs two points"),
        ("xlsread('costs.xlsx')", "line 15: cannot interpret"),
        ("[2 0 0 2 c1 0\n2 0 0 2 c2 0]", "`c1` is not a known variable"),
        ("ones(1e9, 7)", "over the limit"),
        (f"[{GRID}; {GRID}]; mpc.gencost(2, 5) = rand", "line 15: cannot interpret"),
        (f"[{GRID}; {GRID}]; if rand, mpc.gencost(2, 5) = 1; end", "line 15: cannot interpret"),
    ],
)
def test_a_table_that_is_not_understood_is_left_out(tmp_path, value, reason):
    prices, notes = read_costs(tmp_path, f"mpc.gencost = {value};")
    assert prices == {} and "left out" in notes and reason in notes


@pytest.mark.parametrize(
    "row",
    [
        "3 0 0 2 20 0",
        "NaN 0 0 2 20 0",
        "2 0 0 NaN 20 0",
        "2 0 0 1.5 20 0",
        "2 0 0 -1 20 0",
        "2 0 0 5 20 0 0 0",
        "2 0 0 3 20 0",
        "2 0 0 2 Inf 0",
        "1 0 0 2 1 20 1 40",
        "2",
    ],
)
def test_an_odd_row_costs_only_its_own_generator_its_price(tmp_path, row):
    prices, notes = read_costs(tmp_path, f"mpc.gencost = [{GRID}; {row}];")
    assert prices == {"ext_grid": 100} and notes.startswith("mpc.gencost, row 2 is left out")


def test_values_beyond_the_stated_number_are_ignored_as_in_matpower(tmp_path):
    prices, notes = read_costs(tmp_path, f"mpc.gencost = [{GRID}; 2 0 0 2 20 0 5 0];")
    assert prices["sgen"] == 20 and "row 2 has more values" in notes


@pytest.mark.parametrize(
    "costs",
    [
        np.empty((0, 0)),
        np.zeros((2, 7)),
        np.ones((2, 7, 2)),
        np.ones((2, 7)) * 1j,
        scipy.sparse.eye(2, 7).tocsc(),
        np.array([[1.0], "a"], dtype=object),
        {"c": 1.0},
        "none",
    ],
)
def test_odd_costs_in_a_mat_file_are_left_out(tmp_path, costs):
    fields = {name[4:]: value for name, value in read_script(TWO_UNITS).items()}
    scipy.io.savemat(tmp_path / "tiny.mat", {"mpc": fields | {"gencost": costs}})
    net = read_network(tmp_path / "tiny.mat")
    prices, notes = prices_and_notes(net)
    assert prices == {} and "left out" in notes
    assert mismatch_mva(net, CASE) < 1e-6
