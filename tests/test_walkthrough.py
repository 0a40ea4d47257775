"""The walkthrough's commands, and what its text says of them."""

import re
import shlex
import shutil
import subprocess
import sys

from click.testing import CliRunner

from mfbo_uq import Campaign
from mfbo_uq.cli import main
from tests.conftest import ROOT

PAGE = (ROOT / "docs/walkthrough.md").read_text(encoding="utf-8")


def lines(language):
    blocks = re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    return "".join(blocks).replace("\\\n", "").splitlines()


def output_of(line):
    """In this process, so that torch loads only once."""
    program, *arguments = shlex.split(line)
    if program == "python":
        return subprocess.check_output([sys.executable, *arguments], text=True)
    arguments = [word.replace("=python ", f"={shlex.quote(sys.executable)} ") for word in arguments]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_the_walkthrough_ends_near_the_optimum_with_budget_to_spare(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    printed = " ".join("\n".join(map(output_of, lines("sh"))).split())
    for quoted in lines("text"):
        assert quoted.strip() in printed
    campaign = Campaign.load("coupling.json")
    best = campaign.best()
    assert best["solvent"] == "2-MeTHF"
    assert best["yield"] > 90
    assert campaign.spent < campaign.budget / 2
