"""A net is read once, and yet no case sees a stale network or another's changes."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.io.networks.pandapower_net import convert
from socp_ems.io.networks.pandapower_net.copies import copy_net
from tests.building import assorted_net, battery, line_net, solved


@pytest.fixture
def case():
    return ems.Case.from_pandapower(line_net(), tariff=ems.Tariff(buy=0.2))


def test_other_settings_devices_or_prices_do_not_convert_the_net_again(case, monkeypatch):
    monkeypatch.delattr(convert, "internal_case")
    varied = case.replace(horizon_hours=3).replace(devices=[battery(bus=2)]).replace(tariff=ems.Tariff(buy=1))
    np.testing.assert_array_equal(varied.network.admittance, case.network.admittance)


@pytest.mark.parametrize(
    ("change", "figure"),
    [
        (lambda net: np.put(net.line.length_km.to_numpy(), 0, 2.0), lambda grid: grid.admittance[0, 0, 0]),
        (lambda net: net.bus.insert(0, "min_vm_pu", 0.97), lambda grid: grid.buses.min_vm_pu[1]),
        (lambda net: pp.create_shunt(net, 1, 0.01), lambda grid: grid.shunt.sum()),
        (lambda net: net.update(sn_mva=5), lambda grid: grid.base_kva),
    ],
)
def test_a_net_that_is_changed_in_place_is_read_again(case, change, figure):
    change(case.net)
    network = case.replace(horizon_hours=3).network
    assert figure(network) == figure(convert.network_of.__wrapped__(case.net)) != figure(case.network)


def test_cases_share_no_array_table_or_list(case):
    case.network.admittance[:] = 0
    case.network.buses.loc[:, "min_vm_pu"] = 0.5
    case.network.loading_names.clear()
    network = case.replace(horizon_hours=3).network
    assert network.admittance.all() and (network.buses.min_vm_pu == 0.9).all() and network.loading_names


def test_a_net_with_an_object_that_cannot_be_pickled_is_read_each_time(case):
    case.net["callback"] = lambda: None
    assert case.replace(horizon_hours=3).network.base_kva == 1000
    case.net.sn_mva = 5
    assert case.replace(horizon_hours=3).network.base_kva == 5000


def test_a_copy_equals_its_net_and_its_changes_leave_the_net_alone():
    net = assorted_net()
    before, own = copy.deepcopy(net), copy_net(net)

    def assert_as_before(other):
        assert list(other) == list(before)
        for name, table in before.items():
            if isinstance(table, pd.DataFrame):
                pd.testing.assert_frame_equal(other[name], table, obj=name)
        assert other.std_types == before.std_types

    assert_as_before(own)
    solved(own)
    pp.create_storage(own, 15, 0.1, 1.0)
    own.dcline["mark"], own.svc.index.name, own.svc.columns.name = 1, "row", "field"
    own.load.loc[4, "p_mw"] = 5.0
    own.std_types["line"].clear()
    assert_as_before(net)
