import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from mfbo_uq import InputError, plots
from tests.campaign.helpers import make, started
from tests.report import campaigns


@pytest.fixture
def ax():
    return Figure().subplots()


def test_progress_follows_the_best_reading(ax):
    campaign = make()
    campaign.tell(
        {"source": ["HF", "LF", "HF", "HF"], "x": [0.1, 0.2, 0.3, 0.4], "y": [3, -9, 4, 1]}
    )
    assert plots.progress(campaign, ax=ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[10, 3], [31, 1]]


def test_progress_over_repeats_is_their_median(ax):
    repeats = [make() for _ in range(3)]
    for campaign, y in zip(repeats, [1, 2, 9], strict=True):
        campaign.tell({"source": "HF", "x": 0.5, "y": y})
    assert plots.progress({"ours": repeats}, ax=ax).lines[0].get_ydata().tolist() == [2]


def test_a_profile_shows_the_predictions_and_the_runs(ax):
    campaign = started()
    mean, samples = plots.profile(campaign, ax=ax).lines[:2]
    assert_allclose(mean.get_ydata(), campaign.predict({"x": mean.get_xdata()})["y_mean"])
    assert samples.get_xdata().tolist() == [0.05, 0.4, 0.6, 0.95]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")


def test_spend_and_the_map_of_sources():
    campaign = started()
    assert [bar.get_width() for bar in plots.spend(campaign, ax=Figure().subplots()).patches] == [
        40,
        9,
    ]
    points = [
        line.get_xydata()[0] for line in plots.source_map(campaign, ax=Figure().subplots()).lines
    ]
    assert_allclose(points, campaign.model.latent_positions)


def test_the_category_map_separates_unseen_designs(ax):
    unseen, starting, sampled = (
        len(c.get_offsets()) for c in plots.category_map(campaigns.hostile(), ax=ax).collections
    )
    assert (unseen > 0, starting, sampled) == (True, 12, 0)
    with pytest.raises(InputError, match="no categorical"):
        plots.category_map(started())
