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
    return campaign, render(campaign)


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


def test_the_page_opens_with_the_best_run_and_charts_the_same_number():
    campaign, page = made(campaigns.molecules)
    best, said = campaign.best(), opening(page)
    assert f"run {best['run_id']}: name = {best['name']}." in said["Recommendation"]
    assert "Spent 90" in said["What was spent"]
    estimate = re.search(r"estimated at (\S+) \(95% interval", said["How sure it is"])[1]
    assert float(estimate) == pytest.approx(best["y_mean"], rel=0.01)
    assert f"run {best['run_id']}, estimated at {estimate}" in pictures(page)["Progress at HF"]
    assert "bit0" not in page


@pytest.mark.parametrize(
    ("kind", "titles"),
    [
        (campaigns.front, {"The front", "Growth of the front", "What matters for life"}),
        (campaigns.molecules, {"LF: useful"}),
        (campaigns.knob, {"Accuracy along cells, on HF", "Cost along cells, on HF"}),
        (campaigns.infeasible, {"The limit on sag"}),
    ],
)
def test_the_pictures_suit_the_campaign(kind, titles):
    assert titles <= set(pictures(made(kind)[1]))


def test_an_estimate_on_the_front_is_marked():
    campaign = campaigns.make(objective=["m", "n"], direction=["minimize"] * 2)
    campaign.tell([{"source": "HF", "x": 0.2, "m": 1}, {"source": "HF", "x": 0.8, "m": 2, "n": 1}])
    assert re.search(r"(?m)^  1 +1 +~", status(Review(campaign)))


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
