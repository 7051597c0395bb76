"""The MATLAB in case files gives MATLAB's values, and what is not understood never leaves a wrong table."""

import numpy as np
import pytest

from socp_ems.errors import InputError
from socp_ems.io.networks.matlab.script import read_script
from tests.io.networks.test_matpower import CASE, mismatch_mva, read

NEXT_LINE = CASE.count("\n") + 1


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("a = [1 -2, 3 - 1 4/2]", [[1, -2, 2, 2]]),
        ("a = -2^2 + 2^-1 * 4 - 2^3^2", [[-66]]),
        ("a = [1 2 ...\n 3 -4\n5 6 7 8]", [[1, 2, 3, -4], [5, 6, 7, 8]]),
        ("a = [1 2 * ... why\n% and\n3 4;]", [[1, 6, 4]]),
        ("a = [1 2; 3 4]; b = a; b(end, 1:2) = [0 0]; a = a .* b", [[1, 4], [0, 0]]),
        ("a = 1;\n  %{\n%{\n%}\na = 2;\n  %}\n% a = 3", [[1]]),
        ("define_constants; a = [ANGMIN PF PC1] * sin(acos(0.6))", [[9.6, 11.2, 8.8]]),
        ("a = ...\n[1 2;...\nones(2, 1)*[3 4]; zeros(0, 2)]", [[1, 2], [3, 4], [3, 4]]),
        ("b = [1 2; 3 4]; a = [b' * b, b(:, 1)]", [[10, 14, 1], [14, 20, 3]]),
        ("a = [repmat([1 2], 2, 1) (5:-2:2)' zeros(size([1; 2]))]", [[1, 2, 5, 0], [1, 2, 3, 0]]),
        ("a = [1:2.6, 0:0.1:0.3]", [[1, 2, 0, 0.1, 0.2, 0.3]]),
        ("[r, c] = size(ones(2, 5)); a = [r c length(1:4) numel(ones(3)) size(1:7, 2)]", [[2, 5, 4, 9, 7]]),
        ("b = [1 2; 3 4]; a = [b(2) b(b > 1)' b([1 end])]", [[3, 3, 2, 4, 1, 4]]),
        ("a = [1 2; 3 4]; a(a(:, 1) == 3, 2) = 0; a(end + 1, 3) = 9; a(1, :) = []", [[3, 0, 0], [0, 0, 9]]),
        ("a(:, 1) = [1 2]; a(:, 3) = 4", [[1, 0, 4], [2, 0, 4]]),
        ("a = 5:7; mask = a > 9; mask(2) = 1; a = a(mask)", [[6]]),
        ("a = [round([-2.5 0.5]) sum([1 2; 3 4]) max([1 5]) find([0 1])]", [[-3, 1, 4, 6, 5, 2]]),
        (
            "a = []; for k = 1:9, if k == 2, continue, elseif k > 3, break, else a(end+1) = k; end, end",
            [[1, 3]],
        ),
        ("if nargin < 1 || isempty(scale), scale = 2; end; a = scale", [[2]]),
        ("s = struct('x', [1 2]); t = s; t.x(1) = 7; a = [s.x t.x isfield(s, 'y')]", [[1, 2, 7, 2, 0]]),
        ("a = [4 5]; clear a; a(1) = 1", [[1]]),
    ],
)
def test_values_follow_matlab(script, expected):
    np.testing.assert_allclose(read_script(script)["a"], np.array(expected, dtype=float), strict=True)


def test_a_loop_converts_units_as_a_matrix_statement_does(tmp_path):
    loop = "for k = 1:size(mpc.bus, 1)\n  mpc.bus(k, 3:4) = mpc.bus(k, 3:4) / 1000;\nend\nend\n"
    assert mismatch_mva(read(tmp_path, CASE[: CASE.index("mpc.bus(:, [PD")] + loop), CASE) < 1e-6


def test_the_case_is_what_the_function_returns(tmp_path):
    text = CASE.replace("function mpc", "function out") + "out = mpc; out.bus(2, PD) = 7;"
    assert read(tmp_path, text).load.p_mw[0] == 7


@pytest.mark.parametrize(
    "statement",
    [
        "clc; close all; format long; disp('x = 1'); fprintf('%d\\n', 3)",
        "mpc.bus",
        "mpc.bus(1, :)",
        "results = runpf(mpc, mpoption('verbose', 0));",
        "mpc.source.date = datestr(now);",
        "z = 1 + 2i; x = [1 2; 3];",
        "while z < 3, z = z + 1; end",
        "if 0, mpc.baseMVA = 1; end",
        "return\nmpc.baseMVA = [1",
        "function x = helper\nmpc.baseMVA = 1;",
    ],
)
def test_statements_that_leave_the_tables_alone_do_not_stop_the_reading(tmp_path, statement):
    assert mismatch_mva(read(tmp_path, CASE + statement), CASE) < 1e-6


@pytest.mark.parametrize(
    "statement",
    [
        "system('touch ran')",
        "other_script",
        "load other.mat",
        "mpc = scale_load(2, mpc);",
        "[mpc, ok] = runpf(mpc);",
        "for k = 1:3",
        "mpc.bus(:, PD) = [1 2];",
        "mpc.bus(:, PD) = mpc.bus(9, PD);",
        "mpc.bus = mpc.bus * mpc.bus;",
        "mpc.bus(:, PD) *= 2;",
        "mpc.('bus') = 1;",
        "mpc.bus.x = 1;",
        "mpc.baseMVA = 1/0;",
        "mpc.gen = [1 2; 3];",
        "mpc.gen = " + "(" * 2000 + "1" + ")" * 2000,
        "mpc.gen = 1:1e12",
        "mpc.gen = ones(1e6, 1) * ones(1, 1e6)",
        "x = [1 1];" + "x = [x x];" * 60 + "mpc.gen = x;",
        "x = 1; x = rand; mpc.bus(2, PD) = x;",
        "x = [1 1]; x(2) = rand; x(1) = 2; mpc.bus(2, PD) = x(2);",
        "if rand > 0.5, mpc.bus(2, PD) = 1; end",
        "if rand > 0.5, return, end; mpc.bus(2, PD) = 1;",
        "x = 1; while x < 3, x = x + 1; end; mpc.baseMVA = x;",
        "k = 1; if rand, for k = 1:3, end, end; mpc.baseMVA = k;",
        "if rand mpc.baseMVA = 1; end",
        "try mpc.baseMVA = 1; catch, end",
        "function change, mpc.baseMVA = 1; end, end",
        "mpc.gencost = costs(); mpc.gen(1, 9) = mpc.gencost(1, 5);",
        "mpc.gencost = costs(); mpc.baseMVA = 1 + isempty(mpc.gencost);",
        "mpc.gencost = costs(); if isfield(mpc, 'gencost'), mpc.gen(1, 9) = rand; end",
        "if rand, mpc.gencost = 1; end; if isfield(mpc, 'gencost'), mpc.baseMVA = 1; end",
        "mpc.gencost = [2 0 0 1 0; mpc.bus(2, PD) = 1;",
        "mpc.gencost = [2 0 0 1 0; mpc.bus(2, PD) = 1; ];",
        "mpc.gencost = evalc('mpc.baseMVA = 1');",
        "[mpc.gencost, mpc.gen] = deal(1, 2);",
    ],
    ids=lambda statement: statement[:40],
)
def test_what_might_change_a_table_is_refused_by_line(tmp_path, statement):
    with pytest.raises(InputError, match=rf"tiny.m: line {NEXT_LINE}: cannot interpret"):
        read(tmp_path, CASE + statement)


def test_a_script_cannot_run_for_long(monkeypatch):
    monkeypatch.setattr("socp_ems.io.networks.matlab.script.MAX_TOKENS", 10_000)
    with pytest.raises(InputError, match="limit"):
        read_script("for i = 1:1e4, for k = 1:1e4, end, end")
