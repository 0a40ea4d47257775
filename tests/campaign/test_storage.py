import multiprocessing
import random
import shutil
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from pandas.testing import assert_frame_equal

from mfbo_uq import Campaign, InputError, Method, StaleFileError
from tests.campaign.helpers import GRID, answer, make, started

FORMAT_1 = Path(__file__).with_name("format_1.json")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "campaign.json"


def test_a_file_of_format_1_opens_whole():
    campaign = Campaign.load(FORMAT_1)
    runs = campaign.runs
    assert set(runs["status"]) == {"pending", "completed", "failed", "cancelled"}
    design = {"heat": 1.5, "layers": 1, "solvent": "NA", "name": "Ü-0"}
    results = {"yield": 0.25, "waste": 1.0, "status": "completed", "cost": 12.5}
    expected = {"run_id": 1, "source": "lab", **design, **results, "note": "first batch"}
    assert runs.iloc[0].to_dict() == expected
    assert (campaign.budget, campaign.spent) == (300, runs["cost"].sum())
    assert len(campaign.ask(2)) == 2


@pytest.mark.parametrize(("method", "steps"), [("robust", 11), ("paper", 8)])
def test_saving_loading_and_looking_change_nothing(path, method, steps):
    kept, reloaded = make(method=method), make(method=method)
    for step in range(steps):
        asked = kept.ask(1 + step % 2)
        assert_frame_equal(reloaded.ask(1 + step % 2), asked, check_exact=True)
        for campaign in (kept, reloaded):
            answer(campaign, asked[:1])
        reloaded.predict(GRID)
        reloaded.save(path)
        reloaded = Campaign.load(path)


def test_pending_runs_survive_and_count(path):
    campaign = started(budget=200)
    first = campaign.ask(3)
    answer(campaign, first[:1])
    campaign.save(path)
    loaded = Campaign.load(path)
    assert loaded.spent == 49 + first["source"].map({"HF": 10, "LF": 1}).sum()
    both = pd.concat([first, loaded.ask(2)])
    assert both["run_id"].is_unique
    assert len(both.drop_duplicates(["source", "x"])) == 5


def test_a_stale_or_unrelated_writer_is_refused(path):
    started().save(path)
    first, second = Campaign.load(path), Campaign.load(path)
    first.tell({"source": "HF", "x": 0.2, "y": 1.0})
    first.save(path)
    content = path.read_bytes()
    for writer, message in ((second, "changed since"), (make(), "exists already")):
        with pytest.raises(StaleFileError, match=message):
            writer.save(path)
    assert path.read_bytes() == content
    second.save(path, overwrite=True)
    assert len(Campaign.load(path).runs) == 13


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "not valid JSON"),
        (lambda text: "", "not valid JSON"),
        (lambda text: "[1]", "no format number"),
        (lambda text: text.replace('"format": ', '"format": 9'), "newer release"),
        (lambda text: text.replace('"run_id": 2,', '"run_id": 1,'), "run 2 is missing"),
        (lambda text: text.replace('"source": "LF"', '"source": "XF"'), "XF"),
        (
            lambda text: text.replace('"cost": 10.0, "origin"', '"cost": NaN, "origin"'),
            "runs.0.cost",
        ),
        (lambda text: text.replace('"low"', '"lower"'), "lower"),
        (lambda text: text.replace('"budget"', '"budgett"'), "budgett"),
    ],
)
def test_a_damaged_or_newer_file_is_named_and_untouched(path, damage, message):
    started().save(path)
    path.write_text(text := damage(path.read_text()))
    with pytest.raises(InputError, match=message), Campaign.edit(path):
        pass
    assert path.read_text() == text


def test_a_method_object_is_passed_again_on_loading(path):
    calls = []
    method = replace(Method.named("paper"), fit=lambda model, **_: calls.append(model.preset))
    started(method=method).save(path)
    with Campaign.edit(path) as campaign, pytest.raises(InputError, match="method="):
        campaign.ask()
    assert len(Campaign.load(path, method=method).ask()) == 1
    assert calls == ["paper"]


def keep_telling(path, values, acknowledge=None):
    for value in values:
        with Campaign.edit(path) as campaign:
            campaign.tell({"source": "LF", "x": 0.5, "y": value})
        if acknowledge:
            acknowledge.send(value)


@pytest.fixture
def processes():
    """Forked from a clean server that has the package loaded, so each starts at once."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs fork")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    return context


def test_killing_a_writer_again_and_again_loses_nothing(path, processes):
    make().save(path)
    acknowledged, rng = set(), random.Random(0)
    for attempt in range(60):
        receiver, sender = processes.Pipe(duplex=False)
        writer = processes.Process(
            target=keep_telling, args=(path, range(1000 * attempt, 1000 * attempt + 999), sender)
        )
        began = time.monotonic()
        writer.start()
        acknowledged.add(receiver.recv())
        time.sleep(rng.random() * min(time.monotonic() - began, 0.05))  # About one write's length.
        writer.kill()
        writer.join()
        while receiver.poll():
            acknowledged.add(receiver.recv())
        assert acknowledged <= set(Campaign.load(path).runs["y"])


def test_eight_processes_tell_at_once(path, processes):
    make().save(path)
    writers = [
        processes.Process(target=keep_telling, args=(path, range(i, 40, 8))) for i in range(8)
    ]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert sorted(Campaign.load(path).runs["y"]) == list(range(40))


class Lifecycle(RuleBasedStateMachine):
    """The campaign against a plain dict of what it should hold."""

    def __init__(self):
        super().__init__()
        self.campaign = make(candidates=GRID[::4], budget=70)
        self.path, self.expected = Path(tempfile.mkdtemp()) / "campaign.json", {}

    def pending(self):
        return [run_id for run_id, (status, _, _) in self.expected.items() if status == "pending"]

    @rule(n=st.integers(1, 4))
    def ask(self, n):
        for run in self.campaign.ask(n).itertuples():
            assert run.run_id not in self.expected
            self.expected[run.run_id] = ("pending", None, {"HF": 10, "LF": 1}[run.source])

    @precondition(pending)
    @rule(
        data=st.data(),
        y=st.floats(-1e6, 1e6),
        status=st.sampled_from(["completed", "completed", "failed", "cancelled"]),
    )
    def end(self, data, y, status):
        run_id, y = data.draw(st.sampled_from(self.pending())), y if status == "completed" else None
        self.campaign.tell({"run_id": run_id, "status": status, "y": y})
        self.expected[run_id] = (status, y, self.expected[run_id][2] * (status != "cancelled"))

    @rule()
    def save_and_load(self):
        self.campaign.save(self.path)
        self.campaign = Campaign.load(self.path)

    @invariant()
    def agrees(self):
        runs = self.campaign.runs
        assert {
            r.run_id: (r.status, None if pd.isna(r.y) else r.y, r.cost) for r in runs.itertuples()
        } == self.expected
        assert self.campaign.spent <= 70
        assert not runs[runs["status"] != "cancelled"].duplicated(["source", "x"]).any()

    def teardown(self):
        shutil.rmtree(self.path.parent)


TestLifecycle = Lifecycle.TestCase
TestLifecycle.settings = settings(max_examples=12, stateful_step_count=20)
