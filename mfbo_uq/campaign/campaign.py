"""`Campaign`: ask what to run, tell what came out."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import pandas as pd

from mfbo_uq.campaign.changes import changes
from mfbo_uq.campaign.checks import CUSTOM, check, check_feasible
from mfbo_uq.campaign.state import State
from mfbo_uq.errors import InputError, StaleFileError
from mfbo_uq.io.store import schema, storage
from mfbo_uq.io.tables.batches import read_batch, read_fixed, read_repeat, read_shared, read_source
from mfbo_uq.io.tables.candidates import as_frame
from mfbo_uq.io.tables.frames import curves, table
from mfbo_uq.io.tables.parser import read_designs, read_results
from mfbo_uq.io.tables.pools import read_pool, widened
from mfbo_uq.io.tables.rows import Table
from mfbo_uq.progress import progress
from mfbo_uq.study import Definition, Study, fold
from mfbo_uq.study.objectives import Direction, read_objectives
from mfbo_uq.study.revising import read_fills, revised, revised_objectives
from mfbo_uq.study.slips import refuse_slips
from mfbo_uq.study.specs import (
    Constraint,
    Outcome,
    Parameter,
    Source,
    as_tuple,
    not_negative,
    whole,
)

if TYPE_CHECKING:
    import torch

    from mfbo_uq.models.lmgp.model import LMGP
    from mfbo_uq.models.multi_source.model import MultiSourceGP
    from mfbo_uq.planning.method import Method

PathLike = str | os.PathLike[str]


class Campaign(State):
    """A search for the best design at the target source, at the least total cost.

    Args:
        parameters: The inputs: `Real`, `Integer`, `Discrete`, `Categorical` and `Descriptors`, and
            any `Fidelity` knobs.
        sources: Every `Source`, in any order.
        target_source: The name of the source of truth.
        objective: The name of the measured column to optimise, or a list of up to four.
        direction: `"minimize"`, `"maximize"` or `Match(value)`; a list for several objectives.
        thresholds: By objective, the worst value that is of any interest.
        budget: The total cost allowed, with pending, failed and outside runs.
        constraints: Any `LinearConstraint`, `InputConstraint`, `CardinalityConstraint` and
            `OutcomeConstraint`.
        outcomes: An `Outcome` for each that has a known range, standard errors or a formula.
        candidates: A finite pool. With a `source` column each source has its own, and a `cost`
            column gives known costs. A column that is named after a source holds its results.
            Other columns are carried through as labels.
        id: The pool's column that names a candidate, by which it is asked and told.
        top: With a pool, the aim is to measure as many as possible of this many best candidates.
        blocks: Columns of labels, such as a plate or a day. Runs with one label share an offset.
        method: `"robust"`, `"paper"` or a `Method`.
        seed: Makes the suggestions repeatable. Without one, a random seed is drawn and saved.
        device: Where the models compute, such as `"cuda"`. It is not saved.
    """

    ending: Any = None  # Why `optimize` last returned. It is not saved.

    def __init__(
        self,
        parameters: Sequence[Parameter],
        sources: Sequence[Source],
        *,
        target_source: str,
        objective: str | Sequence[str],
        direction: Direction | Sequence[Direction],
        thresholds: Mapping[str, float] | None = None,
        budget: float | None = None,
        constraints: Sequence[Constraint] = (),
        outcomes: Sequence[Outcome] = (),
        candidates: Table | None = None,
        id: str | None = None,
        top: int | None = None,
        blocks: Sequence[str] = (),
        method: "str | Method" = "robust",
        seed: int | None = None,
        device: "str | torch.device" = "cpu",
    ) -> None:
        definition = Definition(
            parameters=parameters,
            sources=sources,
            target_source=target_source,
            objectives=read_objectives(objective, direction, thresholds),
            constraints=constraints,
            declared=outcomes,
            top=top,
            id=id,
            blocks=as_tuple(blocks, "The blocks"),
        )
        definition.check_magnitudes()
        refuse_slips(definition)
        pool, known = read_pool(definition, candidates)
        self._begin(Study(definition, pool), budget, method, seed, device)
        self._study = self._told(self._study, known)

    @property
    def budget(self) -> float | None:
        """The total cost allowed; None for no limit. Raise it to go on."""
        return self._budget

    @budget.setter
    def budget(self, value: float | None) -> None:
        self._budget = not_negative(value, "The budget")

    @property
    def spent(self) -> float:
        """The cost of all runs, pending and failed ones too."""
        return self._study.spent

    @property
    def runs(self) -> pd.DataFrame:
        """A copy of every run: id, source, parameters, labels, outcomes, status, cost and note."""
        study = self._study
        return table(study.definition, study.runs, study.labels, results=True, pool=study.pool)

    @property
    def curves(self) -> pd.DataFrame:
        """A row for each reading: `run_id`, the resumable knob and the measured outcomes."""
        return curves(self._study.definition, self._study.runs)

    def ask(
        self,
        n: int | Mapping[str, int] = 1,
        *,
        source: str | None = None,
        fixed: Mapping[str, Any] | None = None,
        shared: Sequence[str] = (),
        repeat: int | str | None = None,
        explain: bool = False,
    ) -> pd.DataFrame:
        """Up to `n` runs to do next, recorded as pending; fewer if the budget or the pool ends.

        Args:
            n: A number of runs, or a number for each source, such as `{"flask": 2, "plate": 6}`.
            source: The source of every run; otherwise each is chosen.
            fixed: Values that every run of this batch must have, by parameter.
            shared: Parameters that take one value for the whole batch, which is chosen too.
            repeat: `"best"` or a `run_id`: every run of the batch does that run again.
            explain: Add the columns of `predict`, `chance_feasible`, and `why` in plain words.
        """
        definition, pool = self._study.definition, self._study.pool
        held = read_fixed(fixed, definition)
        columns = read_shared(shared, definition, held)
        blocks = self._study.new_blocks()
        if repeat is None:
            batch = read_batch(n, source, self._study, self.budget)
            with progress("Choosing", sum(count for _, count in batch)) as advance:
                new, why = self._choose(batch, held, columns, blocks, advance)
        elif source is not None or held or columns or isinstance(n, Mapping):
            raise InputError("A repeat has its run's source and design. Give only their number.")
        else:
            is_best = fold(repeat) == "best"
            run = read_repeat(self.best()["run_id"] if is_best else repeat, self._study)
            ((_, count),) = read_batch(n, run.source, self._study, self.budget, repeats=True)
            new = self._repeat(run, count, blocks)
            why = [f"It repeats run {run.run_id}."] * len(new)
        asked = table(definition, new, self._study.asked_labels, results=False, pool=pool)
        if explain:
            asked = pd.concat([asked, self._insight.outlook(new).assign(why=why)], axis=1)
        return asked

    def tell(self, results: Table, /, *, overwrite: bool = False, replicates: bool = False) -> None:
        """Record results, all or nothing. Rows without a `run_id` are outside data.

        Args:
            results: A DataFrame, a dict or a list of dicts. In place of a `source` column it may
                have a column for each source, named like `lab` or `lab:yield`. With a resumable
                knob, a result may be a curve: a dict by the knob's value, or several rows.
            overwrite: Correct the runs on record that these rows are about.
            replicates: Add rows as further runs, even if they repeat or contradict runs on record.
        """
        rows = read_results(results, self._study, overwrite=overwrite)
        self._study = self._told(self._study, rows, overwrite=overwrite, replicates=replicates)

    def revise(
        self,
        parameters: Sequence[Parameter] = (),
        sources: Sequence[Source] = (),
        *,
        fill: Mapping[str, Any] | None = None,
        retire: Sequence[str] = (),
        constraints: Sequence[Constraint] | None = None,
        outcomes: Sequence[Outcome] | None = None,
        candidates: Table | None = None,
        more_candidates: Table | None = None,
        id: str | None = None,
        top: int | EllipsisType | None = ...,
        blocks: Sequence[str] | None = None,
        objective: str | Sequence[str] | None = None,
        direction: Direction | Sequence[Direction] | None = None,
        thresholds: Mapping[str, float] | None = None,
        target_source: str | None = None,
        budget: float | EllipsisType | None = ...,
    ) -> list[str]:
        """Change the campaign, all or nothing, and return what changed, in sentences.

        No run is lost, and past costs stay as charged. An argument that `Campaign` takes too
        replaces the old one whole, but for `parameters` and `sources`.

        Args:
            parameters: Each replaces the one of its name, or is added. A level that is left out
                is no longer suggested.
            sources: Each replaces the one of its name, or is added.
            fill: The value of each new parameter in the runs so far, or of one that now applies.
            retire: Sources to suggest no more, and parameters to keep only as labels.
            more_candidates: Rows to add to the pool.
        """
        before, old = self._study, self._study.definition
        budget = not_negative(self.budget if budget is ... else budget, "The budget")
        goals = revised_objectives(old, objective, direction, thresholds)
        top = old.top if isinstance(top, EllipsisType) else top
        given = {"constraints": constraints, "declared": outcomes, "target_source": target_source}
        replaced = {
            k: v for k, v in (given | {"id": id, "blocks": blocks}).items() if v is not None
        }
        new = revised(before, parameters, sources, retire, goals, top=top, **replaced)
        anew, more = (t if t is None else as_frame(t) for t in (candidates, more_candidates))
        new = widened(widened(new, anew), more)
        fills = read_fills(fill, old, new)
        pool, known = read_pool(new, anew, more, before.pool, fills)
        if pool is None:
            check_feasible(new)
        carried = before.revise(new, pool, fills)
        after, said = self._told(carried, known), changes(before, carried, (self.budget, budget))
        if count := sum(a is not b for a, b in zip_longest(after.runs, carried.runs)):
            said.append(f"Recorded {count:,} results from the candidates' table.")
        if after != before:
            self._study, self._memory, self._engine = after, {}, None
        self.budget = budget
        return said

    def predict(
        self, points: Table, /, *, source: str | None = None, scatter: bool = False
    ) -> pd.DataFrame:
        """What the target, or another source, would give at these points, noise excluded.

        Each outcome has `<outcome>_mean` and `_std`, and `_lower` and `_upper` for a 95% interval.
        Once a run has failed, there is a `chance_of_failure` too. With `scatter`, they are of parts
        made to these designs, and `chance_feasible` is the share of those that meets the limits.
        """
        name = read_source(source, self._study.definition) or self._study.definition.target_source
        places = read_designs(points, self._study, name)
        predicted = self._insight.predict_places(places, name, scatter=scatter)
        self._insight.warn_of_unknown()
        return predicted.set_index(points.index) if isinstance(points, pd.DataFrame) else predicted

    def surrogate(self, outcome: str | None = None) -> "MultiSourceGP":
        """The BoTorch model that `ask` and `predict` use, for the first objective or `outcome`.

        `encode` makes its rows. As BoTorch maximises, an objective to minimise is negated in it.
        With a method that searches with `LMGP`s, it is that `LMGP`.
        """
        return self._insight.surrogate(outcome)

    def encode(self, points: Table, /) -> "torch.Tensor":
        """A table's designs as rows for `surrogate()`, at the target; the source comes last."""
        target = self._study.definition.target_source
        return self._insight.encode(read_designs(points, self._study, target))

    def trust(self, points: Table, /, outcome: str | None = None) -> pd.DataFrame:
        """For each cheap source, the chance that it follows the target at these points."""
        from mfbo_uq.analysis.trust import trust

        insight, target = self._insight, self._study.definition.target_source
        X = insight.rows(read_designs(points, self._study, target), target)
        found = trust(insight, X, outcome)
        return found.set_index(points.index) if isinstance(points, pd.DataFrame) else found

    def ranking(self, n: int = 20) -> pd.DataFrame:
        """The `n` designs that are likeliest to be among the `top` best, or the ten best.

        They are a pool's candidates, or else the designs that were run on any source.
        Each has its id or its inputs, the columns of `predict`, `chance_top`, and whether the
        target has `measured` it.
        """
        from mfbo_uq.analysis.ranking import ranking

        return ranking(self._insight, whole(n, 0, "n"))

    def best(self) -> "pd.Series[Any]":
        """The completed, feasible target run with the best posterior mean."""
        return self._insight.best()

    def pareto(self) -> pd.DataFrame:
        """The feasible, completed target runs that none dominates, with the columns of `best`."""
        return self._insight.pareto()

    def suspects(self) -> pd.DataFrame:
        """Results that the other data contradict: `run_id`, `outcome`, `value` and `expected`."""
        return self._insight.suspects()

    def block_offsets(self) -> pd.DataFrame:
        """By `column`, `block` and `source`: its `offset`, `offset_lower` and `offset_upper`."""
        from mfbo_uq.analysis.blocks import block_offsets

        return block_offsets(self._insight)

    def importance(self, outcome: str | None = None) -> pd.DataFrame:
        """By parameter, its `share` of the variation at the target of `outcome` or the objective.

        With several objectives and no `outcome`, `share` is their mean, and `<objective>_share`
        gives each.
        """
        from mfbo_uq.analysis.importance import importance

        return importance(self._insight, outcome)

    def chance_of_better(self, by: float | Mapping[str, float]) -> float:
        """The chance that some feasible design beats `best()` at the target by more than `by`.

        With several objectives, that it beats each point of the front by that much in some
        objective; `by` may then be a dict by objective. It raises `InputError` while the target's
        results are all equal.
        """
        from mfbo_uq.analysis.prospects import chance_of_better

        return chance_of_better(self._insight, by)

    @property
    def model(self) -> "LMGP":
        """An `LMGP` of the first objective, fitted to the completed runs, to use with BoTorch.

        Its columns are the parameters in order, levels coded from 0, and then the source's
        index. As BoTorch maximises, an objective to minimise is negated in it. The default
        method searches and predicts with another model: see `surrogate`.
        """
        return self._insight.lmgp()

    def source_report(self, outcome: str | None = None) -> pd.DataFrame:
        """Is each source worth its cost? One row a source, for the first objective or `outcome`."""
        from mfbo_uq.analysis.verdicts import source_report

        return source_report(self._insight, outcome)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one JSON file, atomically.

        A file that this campaign has not read, or that has changed since, raises
        `StaleFileError` unless `overwrite` is set.
        """
        file = Path(path).resolve()
        method = self._method if isinstance(self._method, str) else CUSTOM
        settings = {"budget": self.budget, "method": method, "seed": self._seed}
        content = storage.dumps(schema.document(self._study, self._memory, **settings))
        if len(content) > storage.MAX_FILE_BYTES:
            raise InputError(
                f"The campaign would take over {storage.MAX_FILE_BYTES // 10**6} MB, and could "
                "not be opened again. Use fewer candidates or descriptors."
            )
        expected, _ = self._seen.get(file, (None, None))
        storage.write(file, content, expected, overwrite=overwrite)
        self._seen[file] = storage.digest(content), self._facts

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        method: "str | Method | None" = None,
        device: "str | torch.device" = "cpu",
    ) -> "Campaign":
        """Read a saved campaign. A `Method` is code, so it is not in the file: pass it again."""
        content = storage.read_bytes(Path(path))
        try:
            document = schema.parse(content)
            named = "robust" if document.method == CUSTOM else document.method
            campaign = cls.__new__(cls)
            campaign._begin(document.study(), document.budget, named, document.seed, "cpu")
        except schema.NewerFormatError as error:
            raise InputError(f"{path} is from a newer release: {error}. Upgrade mfbo_uq.") from None
        except InputError as error:
            reason = str(error).rstrip(".")
            raise InputError(
                f"{path} is damaged or not a campaign: {reason}. It is untouched."
            ) from None
        if method is not None:
            check(campaign._study, method)
        campaign._method, campaign._device = method or document.method, device
        campaign._memory = document.warm_starts
        campaign._seen[Path(path).resolve()] = storage.digest(content), campaign._facts
        return campaign

    @classmethod
    @contextmanager
    def edit(cls, path: PathLike, **options: Any) -> Iterator["Campaign"]:
        """Load, change and save under one lock, so that several processes can share a file.

        `options` go to `load`. If the block raises, nothing is saved.
        """
        storage.read_bytes(Path(path))  # A mistyped name should not leave a lock file behind.
        with storage.locked(Path(path).resolve()):
            campaign = cls.load(path, **options)
            yield campaign
            campaign.save(path)

    @contextmanager
    def _sharing(self, path: PathLike) -> Iterator[None]:
        """Under the file's lock: take in what others saved there, let the block work, and save.

        If the block raises, nothing is saved.
        """
        file = Path(path).resolve()
        with storage.locked(file):
            content = storage.read_bytes(file) if file.exists() else b""
            digest, facts = self._seen.get(file, (None, None))
            if content and digest is not None and storage.digest(content) != digest:
                if facts != self._facts:
                    raise StaleFileError(
                        f"{path} and this campaign have both changed since it was read. Load it "
                        "again and repeat your changes, or save under another name."
                    )
                self._adopt(self.load(file), file)
            elif content and digest is None:
                self.save(file)  # Refuses another campaign's file before any work is done.
            yield
            self.save(file)

    def _adopt(self, other: "Campaign", file: Path) -> None:
        mine, theirs = self._study, other._study
        is_same = (mine.definition, mine.pool) == (theirs.definition, theirs.pool)
        if is_same and self._seed == other._seed:
            self._study = replace(mine, runs=theirs.runs)
        else:
            self._study, self._seed = theirs, other._seed
            self._memory, self._engine = other._memory, None
        self.budget = other.budget
        self._seen[file] = other._seen[file][0], self._facts

    @property
    def _facts(self) -> object:
        """What a merge must not lose."""
        return self._study, self.budget

    def __repr__(self) -> str:
        definition = self._study.definition
        of_budget = "" if self.budget is None else f" of {self.budget:g}"
        return (
            f"<Campaign to {' and '.join(map(str, definition.objectives))} at "
            f"{definition.target_source}: {len(self._study.runs)} runs, "
            f"{self.spent:g}{of_budget} spent>"
        )

    def _repr_html_(self) -> str:
        from mfbo_uq.analysis.display import as_html

        return as_html(self._study.definition, self._study.runs, repr(self)[1:-1])
