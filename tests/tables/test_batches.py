import pytest

from mfbo_uq import Categorical, DataWarning, InputError, Integer, Real, Source
from mfbo_uq.io.tables.batches import read_batch, read_fixed
from tests.campaign.helpers import GRID, make


@pytest.fixture
def campaign():
    parameters = [
        Real("x", 0, 1),
        Real("oven", 100, 200, step=10),
        Categorical("gas", ["air", "Ar"]),
    ]
    return make(parameters, [Source("HF", 10), Source("LF", 1), Source("old", 0, queryable=False)])


def test_a_batch_by_source(campaign):
    assert campaign.ask({"lf": 3, "HF": 1})["source"].value_counts().to_dict() == {"LF": 3, "HF": 1}


def test_fixed_values_are_read_as_cells_are(campaign):
    assert read_fixed({"Gas": "ar", "oven": "180"}, campaign._study.definition) == {2: "Ar", 1: 180}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": {"HF": 1}, "source": "HF"}, "not both"),
        ({"n": {"HF": 1, "MF": 1}}, "unknown source 'MF'"),
        ({"n": {"HF": 1, "old": 1}}, "not queryable"),
        ({"n": {"HF": 1.5}}, "runs of 'HF' must be a whole number"),
        ({"n": 100_000}, "more than the 20,000"),
        ({"fixed": ["oven"]}, "must be a dict"),
        ({"fixed": {"stove": 1}}, "unknown parameter 'stove'"),
        ({"fixed": {"oven": 250}}, "outside its range"),
        ({"fixed": {"oven": 183}}, "nearest allowed value is 180"),
        ({"fixed": {"gas": "N2"}}, "unknown level"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_asked(campaign, arguments, message):
    with pytest.raises(InputError, match=message):
        campaign.ask(**arguments)
    assert campaign.runs.empty


@pytest.mark.parametrize(
    "options", [{"budget": 50}, {"candidates": GRID}, {"parameters": [Integer("x", 1, 9)]}]
)
def test_a_huge_number_still_asks_for_all_that_there_is(options):
    campaign = make(**options)
    [(_, count)] = read_batch(10**9, None, campaign._study, campaign.budget)
    assert count > 100


def test_a_long_batch_is_announced(campaign):
    with pytest.warns(DataWarning, match="up to 5,000 runs"):
        assert read_batch(5000, None, campaign._study, None) == [(None, 5000)]
