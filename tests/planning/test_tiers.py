"""What a screen learns of its tiers, and which readings it believes."""

import numpy as np
import pandas as pd
import pytest

from mfbo_uq import Outcome, Real, Source, constants
from tests.campaign.helpers import make

SIZE, TOP = 200, 12
signs = pytest.mark.parametrize("sign", [1, -1], ids=["rising", "falling"])


def library(seed=0, sign=1, error=0.35):
    """Emissions in nm, and a free score in other units. The one input tells nothing."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal(SIZE)
    score = sign * (z + error * rng.standard_normal(SIZE))
    names = pd.Index([f"dye{i}" for i in range(SIZE)], name="name")
    return pd.DataFrame({"x": rng.random(SIZE), "LF": 2 * score - 7, "y": 520 + 40 * z}, names)


def screen(dyes, noise=None, **options):
    sources = [Source("HF", 1, noise=noise), Source("LF", 0, queryable=False)]
    pool = dyes.drop(columns="y").reset_index()
    return make(None, sources, candidates=pool, id="name", top=TOP, direction="maximize", **options)


def assay(campaign, y, **columns):
    campaign.tell({"name": y.index, "source": "HF", "y": y.to_numpy(), **columns})


def plate(campaign, dyes, count):
    asked = campaign.ask(count, explain=True)
    campaign.tell(asked[["run_id"]].assign(y=dyes["y"][asked["name"]].to_numpy()))
    return asked


def ranking(campaign):
    return campaign.ranking(SIZE).set_index("name")


def hits(dyes, names):
    return len({*names} & {*dyes["y"].nlargest(TOP).index})


@signs
def test_a_free_tier_leads_to_the_hits_whichever_way_it_points(sign):
    found = sorting = claimed = 0
    for seed in range(4):
        dyes = library(seed, sign)
        campaign = screen(dyes, seed=seed)
        found += hits(dyes, pd.concat([plate(campaign, dyes, 8) for _ in range(3)])["name"])
        # The checks, and one plate, may go to learning the sign.
        sorting += hits(dyes, (sign * dyes["LF"]).nlargest(16 - constants.CHECKS).index)
        claimed += ranking(campaign).query("measured")["chance_top"].sum()
    assert found >= 0.9 * sorting
    assert claimed == pytest.approx(found, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_middle_tier_turns_a_reversed_free_tier_before_the_first_assay(seed):
    dyes = library(seed)
    times = np.exp((520 - dyes["y"]) / 50)  # Skewed, so the worst stand out most.
    sources = [Source("HF", 100), Source("middle", 10), Source("LF", 0, queryable=False)]
    pool = dyes[["x"]].assign(LF=np.exp(-(dyes["LF"] + 7) / 2.5)).reset_index()
    campaign = make(None, sources, candidates=pool, id="name", top=TOP, direction="maximize")
    asked = campaign.ask(12, source="middle")
    campaign.tell(asked.assign(y=-times[asked["name"]].to_numpy()))
    rank = dyes["y"].rank(pct=True)
    assert ranking(campaign)["chance_top"][rank < 0.2].sum() < 0.1 * TOP
    assert rank[campaign.ask(6, source="HF")["name"]].median() > 0.8


def test_a_few_runs_check_the_free_tier_across_the_library_and_say_so():
    dyes = library()
    campaign, rank = screen(dyes), dyes["LF"].rank(pct=True)
    first, second = (plate(campaign, dyes, count) for count in (3 * constants.CHECKS, 6))
    is_check = first["why"].str.contains("checks how HF follows LF across the library")
    checked = rank[first["name"][is_check]]
    assert 2 <= is_check.sum() <= constants.CHECKS
    assert checked.min() < 0.1
    assert checked.between(0.3, 0.7).any()
    assert rank[first["name"][~is_check]].min() > 0.9
    assert not second["why"].str.contains("checks").any()


def test_no_noise_is_reported_until_replicates_show_one():
    dyes = library()
    assay(campaign := screen(dyes), dyes["y"][:20])
    assert campaign.source_report().filter(like="noise").isna().all(axis=None)
    campaign.tell({"name": dyes.index[:4], "source": "HF", "y": dyes["y"][:4] + 5}, replicates=True)
    assert campaign.source_report()["noise_std"]["HF"] > 1


@signs
def test_the_leaders_assays_alone_give_a_sensible_ranking(sign):
    """Among the leaders there is hardly a trend, so that it could point either way."""
    for seed in range(3):
        dyes = library(seed, sign, error=0.7)
        campaign, leaders = screen(dyes, seed=seed), (sign * dyes["LF"]).nlargest(12).index
        assay(campaign, dyes["y"][leaders])
        said = ranking(campaign).drop(leaders)
        assert said["y_mean"].corr(dyes["y"], method="spearman") > 0.6
        by_sorting = (sign * dyes["LF"]).drop(leaders).nlargest(20).index
        assert dyes["y"][said.index[:20]].mean() > dyes["y"][by_sorting].mean() - 10


def test_leaders_that_turn_out_ordinary_do_not_discredit_the_free_tier():
    def scores(seed):
        dyes = library(seed, error=0.2)
        fakes = (dyes["y"] - 505).abs().nsmallest(3).index
        dyes.loc[fakes, "LF"] = dyes["LF"].max() + np.array([1.0, 2, 3])
        campaign, leaders = screen(dyes), dyes["LF"].nlargest(16).index
        assay(campaign, dyes["y"][leaders])
        said = ranking(campaign)
        rest = said.drop(leaders).join(dyes["y"])
        assert campaign.best()["name"] == dyes["y"][leaders].idxmax()
        assert said["chance_top"][fakes].max() < 0.05
        assert rest["y"].between(rest["y_lower"], rest["y_upper"]).mean() > 0.85
        lowest = dyes["LF"].rank(pct=True)[rest.index[:10]].min()
        error = (rest["y_mean"] - rest["y"]).abs().mean() / rest["y"].std()
        return lowest, rest["y_mean"].corr(rest["y"]), error

    # Leaders alone say little of the slope, so one library in two misses one of these.
    lowest, correlation, error = np.median([scores(seed) for seed in range(7)], axis=0)
    assert lowest > 0.8
    assert correlation > 0.8
    assert error < 1.5


def surprised(reading, error=0.1, **options):
    """Twenty assays that follow the free tier, and one of a middling dye that does not."""
    dyes = library(error=error)
    campaign, odd = screen(dyes, **options), (dyes["y"] - 520).abs().idxmin()
    y = dyes["y"].drop(odd)[:20]
    return campaign, pd.concat([y, pd.Series({odd: reading})]), odd


@pytest.mark.parametrize("reading", [380, 700])
def test_a_single_reading_is_believed(reading):
    campaign, y, odd = surprised(reading)
    assay(campaign, y)
    said = ranking(campaign).loc[odd]
    assert said[["y_lower", "y_upper"]].tolist() == pytest.approx([reading] * 2, abs=0.1)
    assert said["chance_top"] == pytest.approx(float(reading > 520), abs=0.02)
    assert (campaign.best()["name"] == odd) == (reading > 520)
    assert campaign.suspects().empty


@pytest.mark.parametrize("evidence", ["replicates", "noise", "errors"])
def test_a_reading_is_doubted_where_the_assay_is_known_to_be_noisy(evidence):
    options = {"noise": {"noise": 25}, "errors": {"outcomes": [Outcome("y", error="se")]}}

    def ranked(seed):
        campaign, y, odd = surprised(590, **options.get(evidence, {}))
        if evidence == "replicates":
            y = pd.concat([y[:10], y])
        y = y + np.r_[25 * np.random.default_rng(seed).standard_normal(len(y) - 1), 0]
        assay(campaign, y, **({"se": 25} if evidence == "errors" else {}))
        return ranking(campaign).loc[odd, ["y_mean", "y_lower", "y_upper"]]

    said = sum(map(ranked, range(4))) / 4
    assert said["y_mean"] < 575
    assert said["y_upper"] - said["y_lower"] > 15


@pytest.mark.parametrize("reading", [9999, 6.1e5, -999])
def test_a_code_or_a_reading_wildly_out_of_scale_is_no_hit(reading):
    campaign, y, odd = surprised(reading)
    assay(campaign, y)
    said = ranking(campaign)
    assert campaign.best()["name"] == y.drop(odd).idxmax()
    assert campaign.suspects()["run_id"].tolist() == [len(campaign.runs)]
    assert said["chance_top"][odd] < 0.1
    assert (said["y_mean"] - library(error=0.1)["y"]).abs().median() < 8


def test_a_source_that_lacks_an_input_speaks_for_all_candidates_that_differ_only_in_it():
    pool = pd.DataFrame([{"a": a, "b": b} for a in np.linspace(0, 1, 12) for b in (0, 0.5, 1)])
    sources = [Source("HF", 10), Source("LF", 1, ignores=["b"])]
    campaign = make([Real("a", 0, 1), Real("b", 0, 1)], sources, candidates=pool)
    asked, wave = campaign.ask(36, source="LF"), np.sin(6 * pool["a"])
    assert asked["b"].isna().all()
    assert sorted(asked["a"]) == sorted(set(pool["a"]))
    campaign.tell(asked.assign(y=np.sin(6 * asked["a"])))
    campaign.tell(pool.assign(source="HF", y=wave + 0.3 * pool["b"])[::5])
    assert np.allclose(campaign.predict(pool, source="LF")["y_mean"], wave, atol=0.05)
    assert np.allclose(campaign.predict(pool)["y_mean"], wave + 0.3 * pool["b"], atol=0.15)
