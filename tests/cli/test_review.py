import re
from functools import partial

import pytest
from click.testing import CliRunner

from mfbo_uq.cli import main
from tests.campaign.helpers import library, make
from tests.report import campaigns
from tests.report.test_page import pictures


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    campaigns.one_run().save("c.json")
    return tmp_path


def cli(command):
    return CliRunner().invoke(main, command.split(), catch_exceptions=False)


def test_status_and_report_leave_the_campaign_as_it_was(folder):
    content = (folder / "c.json").read_bytes()
    assert "x = 0.3" in cli("status c.json --device cpu").stdout
    assert cli("report c.json").exit_code == 0
    assert "x = 0.3" in (folder / "report.html").read_text(encoding="utf-8")
    assert (folder / "c.json").read_bytes() == content


@pytest.mark.parametrize("command", ["status", "report"])
def test_the_tolerance_and_the_outcome_can_be_chosen(command, folder):
    campaigns.front().save("f.json")
    done = cli(f"{command} f.json --outcome life --tolerance mass=0.25 --tolerance life=3")
    text = done.stdout if command == "status" else (folder / "report.html").read_text("utf-8")
    assert "by more than 0.25 in mass or 3 in life" in text
    assert ("Sources, for life" in text, "Sources, for mass" in text) == (True, False)
    assert "Unknown outcome" in cli(f"{command} c.json --outcome life").stderr
    assert "negative" in cli(f"{command} c.json --tolerance -1").stderr


def test_the_same_campaign_gives_the_same_page(folder):
    cli("report c.json -o a.html")
    cli("report c.json -o b.html")
    assert (folder / "a.html").read_bytes() == (folder / "b.html").read_bytes()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("data.csv", "x,y\n"),
        ("index.html", '<!doctype html>\n<html lang="en">\n<head>\n<title>Our lab</title>'),
        ("figure.svg", "<svg></svg>"),
        ("c.json", None),
    ],
)
def test_a_report_replaces_no_other_file(name, content, folder):
    if content:
        (folder / name).write_text(content)
    before = (folder / name).read_bytes()
    assert "is not a report" in cli(f"report c.json -o {name}").stderr
    assert (folder / name).read_bytes() == before


def test_a_report_replaces_an_earlier_one_and_an_empty_file(folder):
    (folder / "page").touch()
    campaigns.hostile().save("other.json")
    assert cli("report other.json -o page").exit_code == 0
    assert cli("report c.json -o page").exit_code == 0
    assert "x = 0.3" in (folder / "page").read_text("utf-8")


def described(**options):
    """A pool in which only labels tell the candidates apart."""
    campaign, table, bits = library(30, id=None, **options)
    table = table[:8].assign(source="HF", y=table[bits[:5]].sum(axis=1), z=range(8))
    return campaigns.told(campaign, table if options else table.drop(columns="z"))


def remarked():
    """Remarks on the best run, and on a source that keeps failing."""
    runs = {"source": "HF", "x": [0.2, 0.5, 0.8], "y": [1, None, None]}
    marks = {"status": ["completed", "failed", "failed"], "note": "private", "owner": "private"}
    return campaigns.told(make(), runs | marks)


@pytest.mark.parametrize(
    "kind",
    [remarked, described, partial(described, objective=["y", "z"], direction=["maximize"] * 2)],
)
def test_notes_and_labels_are_on_the_page_only_if_asked_for(kind, folder):
    (campaign := kind()).save("p.json")
    words = {"private", "owner", *campaign.runs.get("name", [])}
    for flag in ("", "--notes"):
        cli(f"report p.json {flag}")
        page = (folder / "report.html").read_text("utf-8")
        text = re.sub("<.*?>", " ", page) + str(pictures(page))
        assert bool(words & set(re.findall(r"[\w-]+", text))) == bool(flag)


def test_a_pools_id_is_always_on_the_page(folder):
    (campaign := campaigns.screen([("HF", 0, 6)])).save("p.json")
    cli("report p.json")
    assert f"Best candidate: {campaign.best()['name']}" in (folder / "report.html").read_text(
        "utf-8"
    )


def test_a_demo_too_short_for_a_target_run_says_so():
    shown = cli("demo wave --budget 2").stdout
    assert "No run of the target" in shown
    assert "True value" not in shown
