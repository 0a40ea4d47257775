import numpy as np
import pandas as pd
import pytest

from mfbo_uq import Real, Source, problems
from tests.campaign.helpers import make, started


def useful(name, seed):
    problem = problems.load(name)
    campaign = problem.campaign(seed=seed)
    campaign.tell(problem.start(seed, [15, 60]))
    return campaign.source_report()["verdict"]["cheap"] == "useful"


def test_a_good_source_is_called_useful_and_junk_is_not():
    assert sum(useful("hartmann_good", seed) for seed in range(10)) >= 8
    assert sum(useful("hartmann_junk", seed) for seed in range(10)) <= 1


def test_error_and_coverage_with_and_without_each_source():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"source": ["HF"] * 10 + ["good", "junk"] * 100, "a": rng.random(210), "b": rng.random(210)}
    )
    truth = np.sin(7 * data["a"]) * np.cos(5 * data["b"])
    data["y"] = np.select(
        [data["source"] == "HF", data["source"] == "good"],
        [truth, 5 - 3 * truth],
        np.cos(11 * data["b"]),
    )
    data["y"] += 0.02 * rng.standard_normal(210)
    campaign = make(
        [Real("a", 0, 1), Real("b", 0, 1)], [Source("junk", 1), Source("HF", 10), Source("good", 2)]
    )
    campaign.tell(data)
    report = campaign.source_report()
    good, junk = report.loc["good"], report.loc["junk"]
    assert report["runs"].tolist() == [100, 10, 100]
    assert report["spend"].tolist() == [100, 100, 200]
    assert (report["verdict"] == "useful").tolist() == [False, False, True]
    assert max(good["correlation"], good["correlation_promising"]) < -0.9
    assert good["loo_rmse_with"] < good["loo_rmse_without"] / 5
    assert junk["loo_rmse_without"] < good["loo_rmse_without"] / 5
    assert min(good["coverage_with"], good["coverage_without"]) >= 0.8


def test_a_good_source_that_costs_more_than_the_target_is_too_costly():
    campaign, x = make(sources=[Source("HF", 1), Source("LF", 2)]), np.linspace(0, 1, 25)
    campaign.tell(
        pd.DataFrame(
            {
                "source": ["LF"] * 25 + ["HF"] * 7,
                "x": [*x, *x[::4]],
                "y": np.sin(14 * np.r_[x, x[::4]]),
            }
        )
    )
    assert campaign.source_report()["verdict"]["LF"] == "too costly"


@pytest.mark.parametrize("build", [make, started])
def test_little_or_no_data_is_said_to_be_so(build):
    assert build().source_report()["verdict"].tolist() == ["target", "too little data"]


def test_a_source_is_not_dismissed_on_a_few_runs():
    def verdicts(name, rows):
        problem = problems.load(name)
        for seed in range(6):
            campaign = problem.campaign(seed=seed)
            campaign.tell(problem.start(seed, [15, rows]))
            yield campaign.source_report()["verdict"]["cheap"]

    assert "no help" not in list(verdicts("hartmann_good", 5))
    assert list(verdicts("hartmann_junk", 30)).count("no help") >= 2


@pytest.mark.parametrize(("share", "verdict"), [(0.05, "no help"), (0.2, "unclear")])
def test_a_source_that_is_trusted_in_a_part_is_not_dismissed(share, verdict, monkeypatch):
    chance = np.where(np.arange(512) < 512 * share, 0.55, 0.3)
    monkeypatch.setattr("mfbo_uq.analysis.trust.everywhere", lambda *_: chance)
    problem = problems.load("hartmann_junk")
    campaign = problem.campaign(seed=0)
    campaign.tell(problem.start(0, [15, 30]))
    assert campaign.source_report()["verdict"]["cheap"] == verdict
