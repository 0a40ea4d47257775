"""Every two features that may be combined are played together, through a campaign's whole life.

To add a feature, write a function that adds it to a `Play`, and mark it with `@feature`.
"""

import itertools
import math
import random
import warnings

import pandas as pd
import pytest
from click.testing import CliRunner

import mfbo_uq as m
from mfbo_uq.cli import main

MOST_FEATURES = 13  # In one play. With more, there would be fewer plays but slower ones.
FEATURES, CLASHES = {}, set()


def feature(*clashes):
    """Register a feature. `clashes` names those that it cannot be combined with."""

    def register(add):
        FEATURES[add.__name__] = add
        CLASHES.update(frozenset([add.__name__, other]) for other in clashes)
        return add

    return register


class Play:
    """A campaign, the laboratory that answers it, and what must hold of each suggested run."""

    def __init__(self, names, seed):
        self.rng = random.Random(seed)
        self.inputs, self.values, self.knobs = [], {}, {}
        self.sources = {"lab": {"cost": 10}, "sim": {"cost": 1}}
        self.objectives = {"y": "maximize"}
        self.options = {"constraints": [], "outcomes": [], "seed": seed}
        self.readings = {"y": self.truth}  # By column, a function of the run.
        self.rules = []  # Each takes a run, without its blank inputs.
        self.pool_columns = None  # By name, a function of the candidate's number.
        self.old_results, self.asking, self.holds, self.slack = [], {}, [], 0
        self.is_noisy = self.repeats = False  # The first lets a search repeat the target's runs.
        for name in "abc":
            self.add(m.Real(name, 0, 1), [0, 0.25, 0.5, 0.75])
        self.first_batch = None
        for name in (name for name in FEATURES if name in names):
            FEATURES[name](self)

    def add(self, parameter, values, rule=None):
        """`values` are some that a pool may hold, and `rule` is met by every allowed value."""
        name, rule = parameter.name, rule or (lambda v: parameter.low <= v <= parameter.high)
        self.inputs.append(parameter)
        (self.knobs if isinstance(parameter, m.Fidelity) else self.values)[name] = values
        self.rules.append(lambda run: name not in run or rule(run[name]))

    def require(self, constraint, rule):
        self.options["constraints"].append(constraint)
        self.rules.append(rule)

    def use_pool(self, **columns):
        self.pool_columns = (self.pool_columns or {}) | columns

    def design(self):
        """Most keep the rules, as `a`, `b` and `c` are a blend of two."""
        design = {name: self.rng.choice(values) for name, values in self.values.items()}
        share = self.rng.choice([0.25, 0.5, 0.75])
        return design | dict(zip(self.rng.sample("abc", 3), (share, 1 - share, 0), strict=True))

    def truth(self, run):
        error = sum(0.2 * (1 - run.get(name, top) / top) for name, top in self.knobs.items())
        others = sum(math.sin(len(str(run.get(name)))) for name in list(self.values)[3:])
        y = 2 - (run["a"] - 0.4) ** 2 + 0.5 * run.get("b", 0.3) - error + 0.02 * others
        y += 0.05 * math.sin(sum(map(ord, str(run.get("plate", "")))))
        return y + 0.3 * (run["source"] != "lab") * run["c"] + self.rng.gauss(0, 0.01)

    def pool(self):
        designs = list(
            {str(design): design for design in (self.design() for _ in range(80))}.values()
        )
        columns = self.pool_columns.items()
        return pd.DataFrame([d | {k: f(i) for k, f in columns} for i, d in enumerate(designs)])

    def campaign(self):
        self.candidates = None if self.pool_columns is None else self.pool()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", m.DataWarning)  # Some candidates break the rules.
            campaign = m.Campaign(
                self.inputs,
                [m.Source(name, **options) for name, options in self.sources.items()],
                target_source="lab",
                objective=list(self.objectives),
                direction=list(self.objectives.values()),
                candidates=self.candidates,
                **self.options,
            )
            if self.old_results:
                campaign.tell(self.results(self.old_runs()))
        return campaign

    def old_runs(self):
        has_pool = self.candidates is not None
        designs = records(self.candidates) if has_pool else [self.design() for _ in range(6)]
        return [d | {"source": name} for name in self.old_results for d in designs[:6]]

    def results(self, runs):
        told = [run | {name: read(run) for name, read in self.readings.items()} for run in runs]
        for run in told:  # A fresh run along a resumable knob reports its first reading too.
            if run.get("sweeps", 1) > 1 and "continues" not in run and isinstance(run["y"], float):
                run["y"] = {1: run["y"] - 0.1, run["sweeps"]: run["y"]}
        return told


def records(table):
    return [{k: v for k, v in row.items() if pd.notna(v)} for row in table.to_dict("records")]


def is_listed(play, parameter, values):
    play.add(parameter, values, values.__contains__)


@feature()
def integer(play):
    is_listed(play, m.Integer("turns", 1, 4), [1, 2, 3, 4])


@feature()
def discrete(play):
    is_listed(play, m.Discrete("size", [1, 2.5, 8]), [1, 2.5, 8])


@feature()
def categorical(play):
    is_listed(play, m.Categorical("gas", ["air", "argon", "N2"]), ["air", "argon", "N2"])


@feature()
def log_scale(play):
    play.add(m.Real("rate", 1e-4, 1, log=True), [1e-4, 0.003, 0.2])


@feature()
def steps(play):
    is_listed(play, m.Real("pH", 7, 7.7, step=0.2), [7, 7.2, 7.4, 7.6])


@feature("paper")
def level_descriptors(play):
    levels = ["Cl", "Br", "I"]
    is_listed(play, m.Categorical("salt", levels, descriptors={"radius": [1.8, 2, 2.2]}), levels)


@feature("paper")
def when(play):
    is_listed(play, m.Categorical("mixer", ["on", "off"]), ["on", "off"])
    play.add(m.Real("speed", 1, 9, when="mixer == 'on'"), [1, 4, 9])
    play.rules.append(lambda run: ("speed" in run) == (run["mixer"] == "on"))


@feature()
def knob(play):
    play.add(m.Fidelity("epochs", 1, 27, target=27, integer=True, log=True), 27)
    play.rules.append(lambda run: run["epochs"] % 1 == 0)


@feature("one_source")
def knob_of_one_source(play):
    owner = play.rng.choice(["lab", "sim"])
    play.add(m.Fidelity("mesh", 0.1, 1, target=1, sources=[owner]), 1)
    play.rules.append(lambda run: ("mesh" in run) == (run["source"] == owner))


@feature("paper")
def resumable(play):
    play.add(m.Fidelity("sweeps", 1, 9, target=9, integer=True, log=True, resumable=True), 9)


@feature("paper")
def blocks(play):
    play.options["blocks"] = ["plate"]
    play.rules.append(lambda run: "plate" in run)


@feature()
def repeats(play):
    play.is_noisy = play.repeats = True


@feature("paper")
def scatter(play):
    play.add(m.Real("gap", 1, 2, scatter=0.05), [1, 1.5, 2])


@feature()
def box(play):
    """With no pool, which most plays would otherwise have."""


@feature("box", "pool_with_id")
def pool_without_id(play):
    play.use_pool()


@feature("box")
def pool_with_id(play):
    play.use_pool(name="C{}".format)
    play.options["id"] = "name"


@feature("box", "one_source")
def pool_by_source(play):
    play.use_pool(source=lambda i: ["lab", "sim", None][i % 3])


@feature("box")
def pool_with_costs(play):
    play.use_pool(cost=lambda i: 6 + i % 7)


@feature("box")
def descriptors(play):
    bits = {f"bit{k}": lambda i, k=k: i >> k & 1 for k in range(7)}
    play.inputs.append(m.Descriptors("fingerprint", list(bits)))
    play.use_pool(**bits)


@feature("box", "paper", "two_objectives", "formula_objective")
def top(play):
    play.use_pool()
    play.options["top"] = 4


@feature()
def one_source(play):
    del play.sources["sim"]


@feature("paper", "one_source")
def ignores(play):
    play.sources["sim"]["ignores"] = ["b"]
    play.rules.append(lambda run: ("b" in run) == (run["source"] != "sim"))


@feature()
def not_queryable(play):
    play.sources["archive"] = {"cost": 0, "queryable": False}
    play.old_results.append("archive")
    play.rules.append(lambda run: run["source"] != "archive")


@feature()
def known_noise(play):
    play.sources["lab"]["noise"] = 0.01
    play.is_noisy = True


@feature()
def linear_rule(play):
    play.require(
        m.LinearConstraint(dict.fromkeys("abc", 1), lower=1, upper=1),
        lambda run: "b" not in run or abs(run["a"] + run["b"] + run["c"] - 1) < 1e-7,
    )


@feature()
def formula_rule(play):
    play.require(m.InputConstraint("a * c <= 0.2"), lambda run: run["a"] * run["c"] <= 0.2 + 1e-9)


@feature()
def cardinality(play):
    rule = m.CardinalityConstraint(list("abc"), upper=2)
    play.require(rule, lambda run: not all(run.get(name) for name in "abc"))


@feature()
def limit(play):
    play.options["constraints"].append(m.OutcomeConstraint("heat", upper=70))
    play.readings["heat"] = lambda run: 40 + 50 * run["a"] + play.rng.gauss(0, 0.5)


@feature()
def formula_limit(play):
    play.options["outcomes"].append(m.Outcome("price", formula="a + 3 * c"))
    rule = m.OutcomeConstraint("price", upper=2.4)
    play.require(rule, lambda run: run["a"] + 3 * run["c"] <= 2.4 + 1e-9)


@feature("paper")
def formula_objective(play):
    play.options["outcomes"].append(m.Outcome("mass", formula="2 * a + b"))
    play.objectives["mass"] = "minimize"


@feature("paper")
def two_objectives(play):
    play.objectives["wear"] = "minimize"
    play.options["thresholds"] = {"wear": 5}
    play.readings["wear"] = lambda run: 1 + 3 * run["a"] + run["c"] + play.rng.gauss(0, 0.05)


@feature("match")
def minimize(play):
    play.objectives["y"] = "minimize"


@feature("paper")
def match(play):
    play.objectives["y"] = m.Match(2.1)


def describe_y(play, **facts):
    outcomes = play.options["outcomes"]
    old = [vars(outcomes.pop(i)) for i, outcome in enumerate(outcomes) if outcome.name == "y"]
    outcomes.append(m.Outcome(**(old[0] if old else {"name": "y"}) | facts))


@feature("paper")
def outcome_range(play):
    describe_y(play, low=0, high=2.3)
    play.readings["y"] = lambda run: min(play.truth(run), 2.3)


@feature("paper")
def standard_errors(play):
    describe_y(play, error="y_sem")
    play.is_noisy = True
    play.readings["y_sem"] = lambda run: play.rng.uniform(0.005, 0.03)


@feature("paper")
def bounds_as_results(play):
    read = play.readings["y"]
    play.readings["y"] = lambda run: "<2" if (y := read(run)) < 2 else y


@feature("one_source")
def unreported_outcomes(play):
    """The cheap source gives only the first objective."""
    for name in {"heat", "wear"} & set(play.readings):
        read = play.readings[name]
        play.readings[name] = lambda run, read=read: None if run["source"] == "sim" else read(run)


@feature()
def failures(play):
    def fails(run):
        return run.get("run_id", 0) % 5 == 2

    for name, read in list(play.readings.items()):
        play.readings[name] = lambda run, read=read: None if fails(run) else read(run)
    play.readings["status"] = lambda run: "failed" if fails(run) else "completed"


@feature()
def told_costs(play):
    """They are below the declared ones, so that the budget can hold."""
    play.readings["cost"] = lambda run: play.sources[run["source"]]["cost"] * (0.4 + run["a"] / 9)
    play.slack = 10  # The last run is planned at its learned cost, but waits at its declared one.


@feature()
def own_start(play):
    """The campaign chooses the sources from the first run, and fits its models to few results."""
    play.first_batch = 4


@feature()
def batch(play):
    play.asking["n"] = 3


@feature()
def fixed(play):
    play.holds.append("fixed")


@feature()
def shared(play):
    play.holds.append("shared")
    play.asking.setdefault("n", 2)


@feature()
def explain(play):
    play.asking["explain"] = True


@feature()
def budget(play):
    play.options["budget"] = 1000  # It is lowered once the start is over.


@feature()
def paper(play):
    play.options["method"] = "paper"


def pairs(names):
    return set(map(frozenset, itertools.combinations(names, 2)))


def covering(seed):
    """Greedily: each play starts from a missing pair, and takes the feature that covers most."""
    rng, missing, plays = random.Random(seed), pairs(FEATURES) - CLASHES, []
    while missing:
        names = rng.choice(sorted(map(sorted, missing)))
        while len(names) < MOST_FEATURES:
            gains = {
                name: len(pairs([*names, name]) & missing) + rng.random()
                for name in FEATURES
                if name not in names and not pairs([*names, name]) & CLASHES
            }
            names.append(max(gains, key=gains.get))
        missing -= pairs(names)
        plays.append(sorted(names))
    return plays


PLAYS = covering(seed=0)


def test_every_pair_that_can_be_combined_is_played():
    assert CLASHES.issubset(pairs(FEATURES))
    assert set().union(*map(pairs, PLAYS)) == pairs(FEATURES) - CLASHES


def check(play, campaign, asked, fixed=None, shared=(), repeat=None, **_):
    runs = records(asked)
    for run, rule in itertools.product(runs, play.rules):
        assert rule(run), run
    for name, value in (fixed or {}).items():
        assert all(run.get(name, value) == value for run in runs)
    assert all(asked[name].nunique() <= 1 for name in shared)
    for run in runs if play.candidates is not None else ():
        named = [name for name in ("source", "name", *play.values) if name in run]
        rows = records(play.candidates)
        assert any(all(row.get(name, run[name]) == run[name] for name in named) for row in rows)
    columns = {"source", "name", *play.values, *play.knobs, *(play.pool_columns or ())} - {"cost"}
    every = campaign.runs
    # A control repeats a run of another block.
    is_repeat = every.duplicated([name for name in every if name in columns | {"plate"}])
    is_repeat &= (every.source != "lab") | (not play.is_noisy)
    assert repeat or not is_repeat[every.run_id.isin(asked.run_id)].any()
    if "continues" in every:
        later = every.dropna(subset="continues")
        before = every.set_index("run_id").loc[later.continues]
        assert later.continues.is_unique
        assert (before.status == "completed").all()
        assert before.a.tolist() == later.a.tolist()
    assert campaign.spent <= (campaign.budget or math.inf) + play.slack


def holding(play, done):
    """Arguments for `ask`. What is fixed has the value of some earlier run, so it can be met."""
    run = play.rng.choice(records(done))
    first, second = play.rng.sample([name for name in play.values if name in run], 2)
    held = {"fixed": {first: run[first]}, "shared": [second]}
    return play.asking | {kind: held[kind] for kind in play.holds}


@pytest.mark.parametrize("seed", range(len(PLAYS)))
def test_features_work_together(seed, tmp_path):
    live(PLAYS[seed], seed, tmp_path / "c.json")


def live(names, seed, path):
    print("Features:", *names)
    play = Play(names, seed)
    campaign = play.campaign()

    def ask(**how):
        asked = campaign.ask(**how)
        check(play, campaign, asked, **how)
        return asked

    start = ask(n=play.first_batch or {name: 5 for name in ("sim", "lab") if name in play.sources})
    campaign.tell(play.results(records(start)))
    if play.repeats:
        again = ask(n=2, repeat=int(start.run_id.iloc[-1]))
        assert again.a.tolist() == [start.a.iloc[-1]] * 2
        campaign.tell(play.results(records(again)))
    if campaign.budget:
        campaign.budget = campaign.spent + 45
    asked = ask()
    assert len(asked) == 1
    campaign.tell(play.results(records(asked)))
    asked = ask(**holding(play, start))
    assert len(asked) or (play.holds and play.candidates is not None)
    for result in play.results(records(asked)[:2]):  # A third stays pending.
        campaign.tell(result)

    campaign.save(path)
    loaded = m.Campaign.load(path)
    pd.testing.assert_frame_equal(loaded.runs, campaign.runs)
    pd.testing.assert_frame_equal(loaded.ask(), ask(), rtol=1e-6)
    while campaign.budget and len(ask(n=4, source="lab")):
        pass

    campaign.save(path)
    status = CliRunner().invoke(main, ["status", str(path)], catch_exceptions=False)
    assert status.exit_code == 0, status.output
    assert "nan" not in status.output.lower().split()


def test_a_loaded_campaign_asks_the_same_once_a_knob_has_been_turned(tmp_path):
    play = Play(["knob", "not_queryable"], seed=0)
    campaign = play.campaign()
    for how in ({"n": {"sim": 5, "lab": 5}}, {}, {"source": "lab", "fixed": {"epochs": 2}}):
        campaign.tell(play.results(records(campaign.ask(**how))))
    campaign.save(tmp_path / "c.json")
    query = campaign.encode([play.design()])
    loaded, kept = (
        c.surrogate().posterior(query).mean
        for c in (m.Campaign.load(tmp_path / "c.json"), campaign)
    )
    assert loaded.allclose(kept, rtol=1e-9)
