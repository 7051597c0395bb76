"""Drawn cases, each held against a judge that shares no code with the product.

    pytest tests/judge -m large -rP                   # 2,000 radial and 200 meshed cases
    pytest tests/judge -m large -k "0400 or 0450"     # the slices that start at these seeds

`run(draw(seed, meshed))` makes one result again.
"""

import traceback
from collections import Counter

import pytest

from tests.judge.drawing import draw
from tests.judge.judge import judge
from tests.judge.running import run

QUICK_CASES, LONG_CASES, SLICE = 20, 2000, 50
FIRST_MESHED, QUICK_MESHED, LONG_MESHED = LONG_CASES, 6, 200
VERDICTS = {True: "secure", False: "insecure", None: "at a tolerance"}


def faults_and_verdict(seed):
    inputs = draw(seed, meshed=seed >= FIRST_MESHED)
    found = judge(inputs, run(inputs))
    return found.faults, VERDICTS[found.secure]


@pytest.mark.parametrize("seed", [*range(QUICK_CASES), *range(FIRST_MESHED, FIRST_MESHED + QUICK_MESHED)])
def test_the_judge_confirms_a_drawn_case(seed):
    assert faults_and_verdict(seed)[0] == []


@pytest.mark.large
@pytest.mark.parametrize("first", range(0, FIRST_MESHED + LONG_MESHED, SLICE), ids="{:04}".format)
def test_the_judge_confirms_a_slice_of_the_long_form(first):
    lines, verdicts = [], Counter()
    for seed in range(first, first + SLICE):
        try:
            faults, verdict = faults_and_verdict(seed)
        except Exception:  # one crash must not hide the rest of the slice
            faults, verdict = [traceback.format_exc()], "crashed"
        lines += [f"seed {seed}: {fault}" for fault in faults]
        verdicts[verdict] += 1
    print(dict(verdicts))
    assert not lines, "\n".join(lines)
    assert min(verdicts["secure"], verdicts["insecure"]) >= SLICE // 5
