"""The league measures what its page says that it does."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.utils.multi_objective.hypervolume import Hypervolume
from botorch.utils.multi_objective.pareto import is_non_dominated

from benchmarks import common
from benchmarks.league import __main__ as runner
from benchmarks.league import rivals, score
from benchmarks.league.entrants import ENTRANTS, Entrant
from benchmarks.league.play import play
from benchmarks.league.suite import DIVISIONS, TASKS
from benchmarks.league.task import Knob, Simulator, Task, Trial, hypervolume, sobol

LINE = Task(1, [Simulator(lambda X: X[:, 0]), Simulator(lambda X: X[:, 0] - 9, 0.25)], budget=4)


class Script:
    untimed = 1

    def __init__(self, *runs):
        self.trials = (Trial(np.array([x]), *rest) for x, *rest in runs)

    def ask(self):
        return next(self.trials, None)

    def tell(self, trial, outcomes):
        pass


def test_every_run_is_charged_but_only_the_target_gives_results():
    run = play(Script((0.1, 1), (0.8,), (0.9,), (0.5,), (0.0,)), LINE, 0)
    assert run["curve"] == [(1.25, 0.8), (3.25, 0.5)]  # The last run would pass the budget.
    assert (run["target_runs"], run["cheap_runs"], run["timed_steps"]) == (3, 1, 3)


def test_a_search_ends_at_its_last_goal_and_is_judged_without_noise():
    noisy = replace(LINE, sources=[replace(LINE.sources[0], noise=100)])
    assert play(Script((0.8,), (0.5,), (0.1,)), noisy, 0, 0.6)["curve"] == [(1, 0.8), (2, 0.5)]


def test_a_knob_gives_a_result_only_at_its_top():
    task = replace(LINE, knob=Knob(lambda X, knob: X[:, 0] - 1 + knob, 0.04))
    assert play(Script((0.1, 0, 0.5), (0.7, 0, 1.0)), task, 0)["curve"] == [(1.2, 0.7)]


def test_an_infeasible_run_is_no_result():
    task = Task(1, [Simulator(lambda X: np.c_[X, 0.5 - X])], limits=1)
    assert play(Script((0.1,), (0.9,), (0.4,), (0.6,)), task, 0)["curve"] == [(2, 0.9), (4, 0.6)]


@pytest.mark.parametrize("seed", range(5))
def test_the_hypervolume_is_botorchs(seed):
    points, corner = np.random.default_rng(seed).random((12, 2)), (0.8, 0.7)
    inside = -torch.tensor(points[(points < corner).all(axis=1)])
    expected = Hypervolume(-inside.new_tensor(corner)).compute(inside[is_non_dominated(inside)])
    assert hypervolume(points, corner) == pytest.approx(expected)


def test_goals_are_medians_and_a_miss_costs_more_than_the_budget():
    curves = [[(1, 9), (4, 5), (6, 1)], [(2, 11), (3, 4), (7, 0)], [(1, 20), (5, 0)]]
    assert score.goals(curves, 8) == pytest.approx([11.1, 5.1, 1.1])
    cost = np.exp(score.log_cost([(1, 10), (3, 5)], [11, 5, 1], 8))
    assert cost == pytest.approx((1 * 3 * 8 * score.MISS) ** (1 / 3))


def test_while_the_baseline_has_nothing_feasible_any_feasible_run_meets_the_goal():
    levels = score.goals([[(4, 2.0)], [(4, 2.0)], []], 8)
    assert levels == [np.inf, 2, 2]
    assert score.log_cost([(1, 50.0)], levels[:1], 8) == 0 < score.log_cost([], levels[:1], 8)


def test_engines_are_compared_on_the_problems_that_both_played():
    ours, theirs = {"a": [0.0, 0.0], "b": [9.0, 9.0]}, {"a": [np.log(2)] * 3, "c": [5.0, 5.0]}
    assert score.ratio(ours, theirs, "abc") == pytest.approx((0.5, 0.5, 0.5))
    assert score.ratio(ours, theirs, "bc") is None
    assert score.ratio({"a": [0.0]}, theirs, "a").high == np.inf


def test_the_interval_holds_the_true_ratio_nine_times_in_ten():
    rng, held = np.random.default_rng(0), []
    for _ in range(600):
        ours = {name: rng.normal(np.log(0.5), 0.8, 3) for name in "ab"}
        theirs = {name: rng.normal(0, 0.4, 6) for name in "ab"}
        _, low, high = score.ratio(ours, theirs, "ab")
        held.append(low < 0.5 < high)
    assert 0.86 < np.mean(held) < 0.95


@pytest.mark.parametrize("name", TASKS)
def test_the_problems_are_those_that_the_baseline_played(name):
    """An edit to a problem would outdate every rival's results."""
    task = TASKS[name]()
    runs = common.read(common.RESULTS / "league.jsonl")
    run = next(r for r in runs if (r["engine"], r["problem"]) == (score.BASELINE, name))
    start = np.array([task.truth(Trial(x)) for x in sobol(rivals.START, task.inputs, run["seed"])])
    recorded = min((r for cost, r in run["curve"] if cost <= rivals.START), default=np.inf)
    assert (task.result(start), task.budget) == pytest.approx((recorded, run["budget"]), rel=1e-4)


@pytest.mark.parametrize("name", DIVISIONS["useful"] + DIVISIONS["misleading"])
def test_no_recorded_result_beats_the_optimum(name):
    optimum, median = TASKS[name]().landmarks
    runs = [r for r in common.read(common.RESULTS / "league.jsonl") if r["problem"] == name]
    best = min(result for run in runs for _, result in run["curve"])
    assert optimum - 1e-4 * (median - optimum) <= best < median


def test_a_multi_fidelity_rival_is_sent_to_the_target_once_cheap_runs_have_cost_as_much():
    class Stubborn(rivals.Momf):
        def acquisition(self, model, X, Y):
            return None

        def search(self, acquisition, fixed_features):
            return torch.rand(1, 2).double(), -torch.tensor(fixed_features[1])

    engine = Stubborn(replace(LINE, budget=5), 0)
    play(engine, engine.task, 0)
    assert [trial.source for trial in engine.trials[engine.untimed :]] == [1, 1, 1, 1, 0]


def test_the_runner_needs_goals_resumes_and_replaces(tmp_path, monkeypatch, capsys):
    out, made = tmp_path / "league.jsonl", []

    def make(task, seed):
        made.append(seed)
        return Script((0.9,), (0.5,), (0.4,), (0.1,))

    monkeypatch.setitem(TASKS, "decoy", lambda: LINE)
    for engine in (score.BASELINE, "Optuna"):
        monkeypatch.setitem(ENTRANTS, engine, Entrant(make, ["decoy"], 2))

    def run(*arguments):
        runner.main(["--out", str(out), "--engines", *arguments])
        return [(run["engine"], run["target_runs"]) for run in common.read(out)]

    with pytest.raises(SystemExit):
        run("Optuna")
    assert "no goals for decoy" in capsys.readouterr().err
    played = run("Optuna", score.BASELINE)
    assert played == [(score.BASELINE, 4)] * 2 + [("Optuna", 3)] * 2
    out.write_text(out.read_text()[:-20])  # As a kill would leave it.
    assert (run("Optuna"), len(made)) == (played, 5)
    assert (run("Optuna", "--again"), len(made)) == (played, 7)
