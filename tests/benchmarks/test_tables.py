"""The tables say what the result files do, and do not break where there are none."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks import common, kills, results, screening
from benchmarks.tables import league, measures

OF_OURS = [name for name in results.TABLES if name not in ("paper_table", "distance_table")]


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.setattr(common, "RESULTS", tmp_path)

    def write(name, runs):
        (tmp_path / f"{name}.jsonl").write_text("".join(json.dumps(run) + "\n" for run in runs))

    return write


def searches(engine, problem, cost):
    run = {"engine": engine, "problem": problem, "budget": 24, "seconds": 1, "timed_steps": 8}
    return [{**run, "seed": seed, "curve": [(cost, 0.0)]} for seed in range(2)]


@pytest.mark.parametrize("name", OF_OURS)
def test_a_table_with_no_results_is_still_a_table(name, record):
    assert len({line.count("|") for line in results.TABLES[name]().splitlines()}) == 1


def test_a_rival_is_compared_with_us_only_where_it_played(record):
    theirs = [
        *searches("baseline", "decoy", 4),
        *searches("baseline", "unrelated", 4),
        *searches("GIBBON", "decoy", 8),
    ]
    record("league", theirs)
    assert "| 2.00 (2.00 to 2.00) | not run | 125 |" in league.league_table()
    record("league", theirs + searches("mfbo_uq", "decoy", 2) + searches("mfbo_uq", "unrelated", 8))
    assert "| GIBBON | 1 | 2 | 2.00 (2.00 to 2.00) | 0.25 (0.25 to 0.25) |" in league.league_table()
    assert "misleading ones (3 problems) | 1.00 (" in measures.headline_table()


def test_only_searches_that_stopped_are_judged_against_the_tolerance(record):
    ends = [(True, 0.5), (True, 1.5), (False, 0.1), (False, 0.1)]
    record(
        "stopping",
        [{"problem": "decoy", "spent": 10, "stopped": s, "shortfall": x} for s, x in ends],
    )
    least = f"{1 - 0.95**0.5:.0%}"  # At this share, one right stop in two has a chance of 5%.
    assert f"| both | 2 of 4 (50%) | 1 of 2 (50%) | {least} | 25% |" in measures.stopping_table()


def test_a_screen_that_gave_up_counts_against_us(record):
    entries = [("sorting", 30), ("mfbo_uq", 3), ("mfbo_uq", None)]
    run = {"library": "freesolv", "candidates": 999}
    record("screening", [{**run, "engine": engine, "assays": n} for engine, n in entries])
    assert "| 999 | 30 | 3, 300 | 1.00 |" in measures.screening_table()


def test_assays_are_counted_until_seven_of_the_ten_best_are_found():
    values = -np.arange(50.0)
    assert screening.assays_needed([10, 9, 8, 7, 30, 6, 5, 4, 3, 2], values) == 9
    assert screening.assays_needed(range(4, 50), values) is None


def test_chances_are_set_beside_the_share_of_hits_over_all_screens(record):
    screens = [([0.0, 0.4, 0.5], [0, 1, 0]), ([0.3, 0.4, 1.0], [0, 0, 1])]
    record("screening", [{"bins": screening.binned(*map(np.array, each))} for each in screens])
    assert measures.chance_table().splitlines()[2:] == [
        "| 0% to 1% | 1 | 0.0% | 0.0% |",
        "| 30% to 60% | 4 | 40.0% | 25.0% |",
        "| 90% to 100% | 1 | 100.0% | 100.0% |",
    ]


def test_errors_are_those_of_the_candidates_that_were_not_measured():
    tiers = pd.DataFrame({"cheap": [0.0, 1, 2, 3], "assay": [1.0, 3, 6, 6]})
    found = screening.errors(pd.Series([99.0, 99, 8, 8]), tiers, [0, 1])
    assert found == pytest.approx({"error": 2 / 6**0.5, "line_error": 1 / 6**0.5}, abs=1e-4)


def test_a_funnel_by_hand_assays_only_what_the_middle_tier_has_seen(monkeypatch):
    monkeypatch.setattr(screening, "PLATES", {"middle": 2, "assay": 1})
    tiers = pd.DataFrame({"cheap": [5, 4, 3, 2, 1], "middle": [1, 2, 0, 3, 9]})
    assert screening.promoted(tiers) == [1, 3]


def test_any_fault_after_a_kill_is_counted(record):
    counts = {"kills": {"SIGINT": 2, "SIGTERM": 1}, "runs": 9, "rescued": 4, "restarted": 2}
    clean = {**counts, "solved_twice": 1, **dict.fromkeys(kills.FAULTS, 0)}
    record("kills", [clean, {**clean, "lost": 1, "wrong": 2}])
    assert "| 6 | 18 | 8 | 4 | 2 | 3 |" in measures.kill_table()


def test_a_stale_table_is_rewritten_and_the_prose_is_kept(record):
    page = "Before.\n\n<!-- scale_table -->\n{}\n\n<!-- remark -->\nAfter.\n"
    assert results.refreshed(page.format("| stale |")) == page.format(measures.scale_table())
