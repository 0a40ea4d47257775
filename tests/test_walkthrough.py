"""The commands of the walkthrough and of the screen, and what the text says of them."""

import re
import shlex
import shutil
import subprocess
import sys

from click.testing import CliRunner

from mfbo_uq import Campaign
from mfbo_uq.cli import main
from tests.conftest import ROOT


def lines(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    blocks = re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return "".join(blocks).replace("\\\n", "").splitlines()


def output_of(line):
    """In this process, so that torch loads only once."""
    program, *arguments = shlex.split(line)
    if program == "python":
        return subprocess.check_output([sys.executable, *arguments], text=True)
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def follow(page, folder, monkeypatch):
    shutil.copytree(ROOT / "docs", folder / "docs")
    monkeypatch.chdir(folder)
    printed = " ".join("\n".join(map(output_of, lines(page, "sh"))).split())
    for quoted in lines(page, "text"):
        assert quoted.strip() in printed


def test_the_walkthrough_keeps_its_rule_and_beats_most_designs(tmp_path, monkeypatch):
    follow("walkthrough.md", tmp_path, monkeypatch)
    campaign = Campaign.load("coupling.json")
    runs = campaign.runs
    assert (runs["status"] == "completed").all()
    assert not ((runs["solvent"] == "DMF") & (runs["base"] == "NaH")).any()
    assert runs["temperature"][:12].nunique() == runs["temperature"][14:20].nunique() == 1
    assert set(runs["catalyst"]) <= {1, 2, 3, 4, 5}
    assert campaign.best()["yield"] > 50


def test_the_screen_goes_from_a_wide_sheet_to_a_ranking(tmp_path, monkeypatch):
    follow("screening.md", tmp_path, monkeypatch)
    campaign = Campaign.load("screen.json")
    assert campaign._study.pool.allowed.all()
    assert {"C04", "C51"} <= set(campaign.ranking(8)["compound"])
