import inspect

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from tests.building import line_net
from tests.nets import MASKS, copied_empty_network, made_by_pandapower, masked_query, parsed_query


@pytest.mark.parametrize("keywords", [{}, {"name": "Süd", "f_hz": 60, "sn_mva": 7, "add_stdtypes": False}])
def test_a_copied_empty_net_is_what_pandapower_makes(keywords):
    used = copied_empty_network(**keywords)
    pp.create_bus(used, 0.4)
    used.std_types["line"]["own"] = {}
    copied, made = copied_empty_network(**keywords), made_by_pandapower(**keywords)
    assert list(copied) == list(made) and vars(copied) == vars(made)
    for key, value in made.items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(copied[key], value, check_index_type=True, obj=key)
        else:
            assert copied[key] == value and type(copied[key]) is type(value), key


def test_the_copy_takes_pandapower_s_arguments():
    copied, made = (
        [(parameter.name, parameter.default) for parameter in inspect.signature(function).parameters.values()]
        for function in (copied_empty_network, made_by_pandapower)
    )
    assert copied == made


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("expr", MASKS)
def test_a_mask_selects_what_its_query_does(expr, rows):
    columns = {"in_service": [True, False, True], "control_mode_ac": ["slack", "slack", "vm_pu"]}
    table = pd.DataFrame(columns, [7, 2, 4])[:rows]
    pd.testing.assert_frame_equal(masked_query(table, expr), parsed_query(table, expr))


def test_other_queries_see_their_caller_s_variables():
    least = 2
    assert pd.DataFrame({"a": [1, 2]}).query("a >= @least").a.tolist() == [least]


def test_a_net_that_is_made_once_is_each_caller_s_own():
    changed = line_net()
    changed.load.loc[0, "p_mw"] = 7.0
    pp.create_sgen(changed, 1, 1.0)
    assert line_net().load.p_mw.tolist() == [0.05] and line_net().sgen.empty
    assert line_net(load_kw=20).load.p_mw.tolist() == [0.02]


def test_a_file_that_changes_is_read_again(site):
    before = ems.load_case(site).tariff.buy.series
    prices = pd.read_csv(site.with_name("prices.csv"), index_col=0)
    (2 * prices).to_csv(site.with_name("prices.csv"))
    np.testing.assert_allclose(ems.load_case(site).tariff.buy.series, 2 * before)
