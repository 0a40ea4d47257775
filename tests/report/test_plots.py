import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from mfbo_uq import Categorical, InputError, Real, Source, plots
from mfbo_uq.report.page import render
from tests.campaign.helpers import make, started

SCRIPT = "<script>alert(1)</script>"


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def hostile():
    """Names that would be markup in a page, or broken mathematics in a plot."""
    campaign = make(
        [Real(r"$\nope$ (K)", 1, 100, log=True), Categorical("t", [SCRIPT, "$^$", "c"])],
        [Source("HF", 3), Source("_" + SCRIPT, 1)],
        objective="<b>y",
    )
    rng = np.random.default_rng(0)
    columns = {
        "source": ["HF", "_" + SCRIPT] * 6,
        r"$\nope$ (K)": rng.uniform(1, 100, 12),
        "t": [SCRIPT, "$^$", "$^$"] * 4,
    }
    campaign.tell(pd.DataFrame({**columns, "<b>y": rng.random(12), "note": SCRIPT}))
    return campaign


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


def test_the_category_map_separates_unseen_designs(hostile, ax):
    unseen, starting, sampled = (
        len(c.get_offsets()) for c in plots.category_map(hostile, ax=ax).collections
    )
    assert (unseen > 0, starting, sampled) == (True, 12, 0)
    with pytest.raises(InputError, match="no categorical"):
        plots.category_map(started())


def test_the_page_is_self_contained_and_keeps_text_as_text(hostile):
    page = render(hostile)
    assert page.count('src="data:image/png') == page.count("src=") == 7
    assert not re.search("https?:|href=", page)
    for shown in (page, hostile._repr_html_()):
        assert "<script" not in shown
        assert "<b>y" not in shown
        assert "&lt;script&gt;" in shown


def test_an_empty_campaign_has_a_page():
    assert "none yet" in render(make())
