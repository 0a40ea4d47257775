import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from mfbo_uq import InputError, plots
from mfbo_uq.report import sources
from mfbo_uq.report.review import Review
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


def test_the_category_map_names_its_points(ax):
    names = {text.get_text() for text in plots.category_map(campaigns.hostile(), ax=ax).texts}
    assert names == {campaigns.SCRIPT, r"\$^\$", "c"}


def test_progress_with_two_objectives_is_the_front_or_its_hypervolume(ax):
    campaign = campaigns.front()
    front = plots.progress(campaign, ax=ax).lines[0].get_xydata()
    assert_allclose(front, campaign.pareto()[["mass", "life"]])
    volumes = plots.progress([campaign], ax=Figure().subplots()).lines[0].get_ydata()
    assert sorted(volumes) == list(volumes)
    assert volumes[-1] > volumes[0]


@pytest.mark.parametrize(("last", "labels"), [(0, ["front"]), (9, ["beaten", "front"])])
def test_a_front_of_three_objectives_has_a_line_for_each_run(ax, last, labels):
    campaign = make(sources=campaigns.ONE, objective=list("kmn"), direction=["minimize"] * 3)
    campaign.tell({"x": [0.1, 0.5, 0.9], "k": [1, 2, 3], "m": [2, 1, 3], "n": [1, 2, last]})
    assert len(plots.progress(campaign, ax=ax).lines) == 3
    assert ax.get_legend_handles_labels()[1] == labels


def test_any_outcome_can_be_plotted(ax):
    campaign = campaigns.infeasible()
    runs = plots.profile(campaign, outcome="sag", ax=ax).lines[1]
    assert runs.get_ydata().tolist() == [5, 3, 1.2, 1.1]
    check = plots.calibration(campaign, outcome="heat", ax=Figure().subplots())
    assert check.get_xlabel() == "measured heat"
    with pytest.raises(InputError, match="Unknown outcome"):
        plots.profile(campaign, outcome="mass")


def test_a_cheap_source_is_set_against_the_target_on_the_same_designs(ax):
    runs = sources.agreement(Review(campaigns.molecules()), "LF", "y", ax=ax).lines[0]
    cheap, target = runs.get_xydata().T
    assert (len(target), runs.get_label()) == (6, "run on both")
    assert_allclose(target, 2 * cheap + 1)


def test_trust_is_drawn_along_the_input_that_bounds_it(ax):
    campaign = campaigns.regional(lambda t: t["b"] > 0.4)
    (line,) = plots.trust(campaign, ax=ax).lines
    b, chance = line.get_xydata().T
    assert (ax.get_xlabel(), line.get_label()) == ("b", "LF")
    assert chance[b < 0.3].mean() + 0.3 < chance[b > 0.7].mean()
    assert plots.trust(campaign, "a", ax=Figure().subplots()).get_xlabel() == "a"
    with pytest.raises(InputError, match="The inputs: a"):
        plots.trust(campaign, "c")
    with pytest.raises(InputError, match="of a cheap source"):
        plots.trust(campaigns.one_run())


def test_a_profile_hatches_the_designs_that_break_a_rule(ax):
    campaign = campaigns.reactions()
    (hatched,) = plots.profile(campaign, "a", at={"b": 0.6}, ax=ax).patches
    assert hatched.get_label() == "not allowed"
    assert_allclose([hatched.get_x(), hatched.get_x() + hatched.get_width()], [0.8, 1], atol=0.01)
    with pytest.raises(InputError, match="applies only when how == 'wet'"):
        plots.profile(campaign, "water", at={"how": "dry"})


def test_every_plot_takes_blanks_bounds_and_formulas():
    campaign = campaigns.reactions()
    axes = {name: getattr(plots, name)(campaign, ax=Figure().subplots()) for name in plots.__all__}
    assert not any("None" in text.get_text() for text in axes["category_map"].texts)
    exact = [r.outcomes["y"] for r in campaign._insight.target_runs if "y" not in r.censored]
    dots = [x for line in axes["calibration"].lines[:-1] for x in line.get_xdata()]
    assert sorted(dots) == sorted(exact)
    price = plots.profile(campaign, "a", at={"b": 0}, outcome="price", ax=Figure().subplots())
    assert_allclose(price.lines[0].get_ydata(), 1 + price.lines[0].get_xdata())
    with pytest.raises(InputError, match="is a formula"):
        plots.calibration(campaign, outcome="price")
