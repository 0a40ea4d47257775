import pytest
from click.testing import CliRunner

from mfbo_uq.cli import main
from tests.report import campaigns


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


def test_a_report_replaces_only_a_page(folder):
    (folder / "old").write_text("<!doctype html>")
    (folder / "data.csv").write_text("x,y\n")
    assert cli("report c.json -o old").exit_code == 0
    assert "not a web page" in cli("report c.json -o data.csv").stderr
    assert (folder / "data.csv").read_text() == "x,y\n"


def test_a_demo_too_short_for_a_target_run_says_so():
    shown = cli("demo wave --budget 2").stdout
    assert "No run of the target" in shown
    assert "True value" not in shown
