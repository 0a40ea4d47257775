"""The tuning benchmark charges every step, and ranks only what was trained to the end."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import curves

pytest.importorskip("optuna")
SIZE, STEPS = 40, 9


@pytest.fixture
def data(tmp_path):
    x = np.linspace(0, 1, SIZE)
    losses = {f"loss_{step}": x + 1 / step for step in range(1, STEPS + 1)}
    (tmp_path / "curves").mkdir()
    pd.DataFrame({"x_rate": x, **losses}).to_csv(tmp_path / "curves" / "line.csv.gz", index=False)
    return str(tmp_path)


@pytest.mark.parametrize("engine", [curves.TUNER, curves.HYPERBAND])
def test_a_budget_for_every_configuration_finds_the_best_and_none_finds_the_median(engine, data):
    assert curves.tune("line", engine, 0, 0, data)["rank"] == SIZE // 2 + 1
    assert curves.tune("line", engine, SIZE, 0, data)["rank"] == 1
