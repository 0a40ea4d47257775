import base64
import re
from functools import cache
from html import unescape
from xml.etree import ElementTree

import pytest

from mfbo_uq.report.page import render
from mfbo_uq.report.review import Review
from mfbo_uq.report.summary import status
from tests.report import campaigns


@cache
def made(kind):
    campaign = kind()
    return campaign, render(Review(campaign))


def pictures(page):
    """By title, the texts that a picture holds."""
    found = re.findall(r'<img alt="(.*?)" src="data:image/svg\+xml;base64,(.*?)">', page)
    return {
        unescape(title): list(ElementTree.fromstring(base64.b64decode(svg)).itertext())
        for title, svg in found
    }


def opening(page):
    return dict(re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", page.split("</dl>")[0]))


@pytest.mark.parametrize("kind", campaigns.KINDS, ids=lambda kind: kind.__name__)
def test_every_kind_of_campaign_has_a_status_and_a_page(kind):
    campaign, page = made(kind)
    assert {"Recommendation", "What was spent", "What to do next"} <= set(opening(page))
    for text in (status(Review(campaign)), re.sub("(?s)<style.*</style>|<.*?>", " ", page)):
        assert not re.search(r"\b(nan|None|inf)\b", text)
    for header in re.findall("<thead>(.*?)</thead>", page):
        names = re.findall('"col">(.*?)<', header)
        assert len(set(names)) == len(names)


@pytest.mark.parametrize("kind", [campaigns.knob, campaigns.screen, campaigns.reactions])
def test_the_page_says_all_that_the_status_says(kind):
    campaign, page = made(kind)
    text = " ".join(unescape(re.sub("<.*?>", " ", page)).split())
    for line in status(Review(campaign)).splitlines():
        assert " ".join(re.sub(r"^Next:|^  - |:$", "", line).split()) in text


def test_the_page_opens_with_the_best_run_and_charts_the_same_number():
    campaign, page = made(campaigns.molecules)
    best, said = campaign.best(), opening(page)
    assert said["Recommendation"] == f"The best candidate so far is {best['name']}."
    assert "Spent 90" in said["What was spent"]
    estimate = re.search(r"estimated at (\S+) \(95% interval", said["How sure it is"])[1]
    assert float(estimate) == pytest.approx(best["y_mean"], abs=0.2 * best["y_std"])
    assert f"{best['name']}, estimated at {estimate}" in pictures(page)["Progress at HF"]
    assert "bit0" not in page


@pytest.mark.parametrize(
    ("kind", "titles"),
    [
        (campaigns.front, {"The front", "Growth of the front"}),
        (campaigns.molecules, {"LF: useful"}),
        (campaigns.screen, {"Where each source follows the target"}),
        (campaigns.regional, {"LF: useful in part", "Where each source follows the target"}),
    ],
)
def test_the_pictures_suit_the_campaign(kind, titles):
    assert titles <= set(pictures(made(kind)[1]))


def test_a_screens_page_lists_its_hits_and_draws_no_curve_along_a_descriptor():
    campaign, page = made(campaigns.screen)
    assayed = campaign.runs.query("source == 'HF'").nlargest(5, "y")["name"]
    assert all(f">{name}<" in page.split("<details")[0] for name in assayed)
    drawn = pictures(page)
    assert not [title for title in drawn if title.startswith("Along")]
    assert "y on HF, estimated" in drawn["Where each source follows the target"]
    assert "All runs (48)" in page


def test_the_page_shows_noise_with_its_interval():
    campaign, page = made(campaigns.regional)
    report = campaign.source_report().loc["LF"]
    cells = dict(re.findall('data-name="(.*?)">(.*?)<', page))  # The last row's stay.
    ends = list(map(float, cells["noise, 95% interval"].split(" to ")))
    assert ends == pytest.approx(list(report[["noise_lower", "noise_upper"]]), rel=0.05)


def test_curves_leave_out_an_input_that_does_not_apply_and_mark_what_is_forbidden():
    campaign, page = made(campaigns.reactions)
    drawn = pictures(page)
    assert campaign.best()["how"] == "dry"
    assert "Along water" not in drawn
    assert "not allowed" in drawn["Along a"]
    assert {"below this", "above this"} <= set(drawn["Progress at HF"])


def test_an_estimate_on_the_front_is_marked():
    campaign = campaigns.make(objective=["m", "n"], direction=["minimize"] * 2)
    campaign.tell([{"source": "HF", "x": 0.2, "m": 1}, {"source": "HF", "x": 0.8, "m": 2, "n": 1}])
    assert re.search(r"(?m)^1 +1 +~", status(Review(campaign)))


def test_the_page_is_self_contained_and_keeps_text_as_text():
    campaign, page = made(campaigns.hostile)
    assert page.count('src="data:image/') == page.count("src=") > 0
    assert not re.search("https?:|href=", page)
    for shown in (page, campaign._repr_html_()):
        assert "<script" not in shown
        assert "<b>y" not in shown
        assert "&lt;script&gt;" in shown
    drawn = pictures(page)
    assert {r"$\nope$ (K)", "<b>y"} <= set(drawn[r"Along $\nope$ (K)"])
    assert "$^$" in drawn["Along t"]
