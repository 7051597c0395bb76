"""A case knows its net only through a reader."""

import socp_ems as ems
from socp_ems.io.networks.pandapower_case.reader import read_net
from tests.building import battery, line_net, site


def test_a_case_is_built_and_varied_without_looking_into_its_net():
    usual = site([20.0, 40.0], [0.1, 0.3], devices=[battery(bus=2)], net=line_net(3))
    opaque = usual.rebuilt(net="master.dss", reader=lambda _, *given: read_net(usual.net, *given))
    varied = opaque.replace(tariff=ems.Tariff(buy=0.5), devices=[battery(name="other", bus=1)])
    assert repr(opaque) == repr(usual) and opaque.notes == usual.notes
    assert (opaque.drawn_kva != usual.drawn_kva).nnz == 0
    assert varied.net == "master.dss" and varied.device_names == ["other"]
