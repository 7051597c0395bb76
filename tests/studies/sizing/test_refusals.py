import pytest

import socp_ems as ems
from tests.building import battery, series, site

PRICE = ems.Investment(per_kw_year=10)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"per_kw_year": -1}, "per_kw_year.*negative"),
        ({"per_kwh": -5, "lifetime_years": 10}, "per_kwh.*negative"),
        ({"per_kw_year": float("nan")}, "per_kw_year"),
        ({}, "no price"),
        ({"per_kw": 100}, "Add lifetime_years"),
        ({"per_kw": 100, "lifetime_years": 0}, "lifetime_years"),
        ({"per_kw": 100, "lifetime_years": 10, "interest": 5}, "Write 0.05 for 5%"),
        ({"per_kw_year": 10, "interest": 0.05}, "apply to a purchase price"),
    ],
)
def test_a_price_that_cannot_be_is_named(terms, message):
    with pytest.raises(ems.InputError, match=message):
        ems.Investment(**terms)


@pytest.mark.parametrize(
    ("candidates", "keywords", "message"),
    [
        ({"stor": PRICE}, {}, "no device 'stor'.*store"),
        ({}, {}, "there is no candidate.*store"),
        (["store"], {}, "Give each name its price"),
        ({"store": 30}, {}, "candidates.store"),
        ({"diesel": PRICE}, {}, "a generator cannot be sized"),
        ({"ruled": PRICE}, {}, "Remove by_rule"),
        ({"pv": ems.Investment(per_kwh_year=1)}, {}, "stores no energy"),
        ({"store": PRICE}, {"objective": "self_reliance"}, "Set objective to 'cost'"),
        ({"store": PRICE}, {"uncertainty": ems.Uncertainty(load=0.1)}, "uncertainty set"),
        ({"store": PRICE}, {"start": "2016-06-14 12:00"}, "one whole day"),
        ({"store": PRICE}, {"days": 3}, "too short"),
    ],
)
def test_bad_input_is_named(candidates, keywords, message):
    devices = [
        battery(name="store"),
        battery(name="ruled", by_rule=True),
        ems.Generator(name="diesel", max_kw=5),
        ems.Solar(name="pv", available_kw=series([1.0] * 24)),
    ]
    with pytest.raises(ems.InputError, match=message):
        ems.size(site([10.0] * 24, 0.2, devices=devices), candidates, **keywords)
