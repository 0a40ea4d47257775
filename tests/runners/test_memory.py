import numpy as np
import pytest
import torch
from click.testing import CliRunner

from mfbo_uq import Campaign
from mfbo_uq.cli import main
from tests.campaign.helpers import make


def on_a_gpu():
    raise torch.OutOfMemoryError("Tried to allocate 80 GiB")


@pytest.fixture
def ask_with(tmp_path, monkeypatch):
    def ask(trouble):
        make().save(tmp_path / "c.json")
        monkeypatch.setattr(Campaign, "_planner", property(lambda _: trouble()))
        return CliRunner().invoke(main, ["ask", str(tmp_path / "c.json")], catch_exceptions=False)

    return ask


@pytest.mark.parametrize(
    "trouble", [lambda: np.empty(2**56), lambda: torch.empty(2**56), on_a_gpu]
)  # More than any machine can address, so nothing is really taken.
def test_running_out_of_memory_is_one_message(ask_with, trouble):
    result = ask_with(trouble)
    assert result.exit_code == 1
    assert result.stderr.strip().startswith("Error: Out of memory.")
    assert result.stderr.strip().count("\n") == 0


def test_other_errors_of_torch_are_not_called_that(ask_with):
    with pytest.raises(RuntimeError, match="size"):
        ask_with(lambda: torch.ones(2) + torch.ones(3))
