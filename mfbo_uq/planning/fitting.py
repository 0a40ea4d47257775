"""From a campaign's runs to a fitted model of one outcome: a `MultiSourceGP` or an `LMGP`."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from mfbo_uq.errors import InputError
from mfbo_uq.models.lmgp.fit import fit_lmgp
from mfbo_uq.models.lmgp.model import LMGP
from mfbo_uq.models.lmgp.warm import export_state, import_state
from mfbo_uq.models.multi_source.model import TELLING_ROWS, MultiSourceGP
from mfbo_uq.models.multi_source.training import Knowledge
from mfbo_uq.models.transforms import Mirrored, mirror
from mfbo_uq.planning.curves import Readings
from mfbo_uq.planning.encoder import Encoder
from mfbo_uq.planning.memory import SUCCESS, Fitting, Start, State
from mfbo_uq.planning.records import Records
from mfbo_uq.study.definition import Definition

_WARM = {"warm_start": True, "num_starts": 1, "max_steps": 0, "finish_steps": 15}
_FRESH = {"warm_start": True, "num_starts": 4, "max_steps": 40, "finish_steps": 40}
# A first fit to much data has sharp optima, one for each view of which sources are related.
_THOROUGH_ROWS, _THOROUGH = 150, {"num_starts": 24}
_NO_ERROR = 0.01  # Of a source's usual standard error: less is a single reading's, and so unknown.


class Data(NamedTuple):
    """One outcome: `which` runs to model, and `y` for all runs. Its model is of `sign` times it."""

    records: Records
    outcome: str
    which: np.ndarray
    y: np.ndarray
    sign: int
    readings: Readings | None = None


def _variances(definition: Definition, data: Data) -> np.ndarray:
    """Of each run's noise: as told with it, or as its source states, or else NaN."""
    records, variance = data.records, np.full_like(data.y, np.nan)
    if data.outcome != SUCCESS:
        errors = records.errors[:, definition.outcomes.index(data.outcome)].copy()
        for source in np.unique(records.source[errors > 0]):
            usual = np.median(errors[(mine := records.source == source) & (errors > 0)])
            errors[mine & (errors < _NO_ERROR * usual)] = usual
        variance = np.where(errors > 0, errors**2, np.nan)
    if data.outcome == definition.objective:
        stated = np.array([np.nan if s.noise is None else s.noise**2 for s in definition.sources])
        variance = np.where(np.isnan(variance), stated[records.source], variance)
    return variance


def _columns(encoder: Encoder) -> dict[str, Any]:
    return {
        "categorical_features": encoder.categorical,
        "target_source": encoder.definition.target,
        "num_sources": len(encoder.definition.sources),
        "log_features": encoder.log,
    }


def _ignored(definition: Definition) -> dict[int, list[int]]:
    """By source, the inputs that it lacks, with those whose condition needs one of them."""
    found = {}
    for i, source in enumerate(definition.sources):
        lacks = set(source.ignores)
        for name, condition in definition.rules.conditions.items():
            lacks |= {name} if lacks & set(condition.names) else set()
        found[i] = [definition.names.index(name) for name in sorted(lacks)]
    return found


def ensemble(
    encoder: Encoder,
    data: Data,
    build: Callable[..., MultiSourceGP],
    seed: int,
    whole: MultiSourceGP | None = None,
) -> Fitting[MultiSourceGP]:
    """`whole` is the model of all sources, if `data` holds only some. It lends its fits."""
    definition, (records, outcome, which, y, sign, readings) = encoder.definition, data
    side, ends = np.zeros_like(y), [-math.inf, math.inf]
    if outcome != SUCCESS:
        side = sign * records.sides[:, definition.outcomes.index(outcome)]
        ends = sorted(sign * end for end in definition.outcome(outcome).range)
    # The search's own target runs crowd at the best designs, so they say little of units and signs.
    telling = (which & records.is_target & ~records.is_chosen).sum()
    expects = bool(telling < TELLING_ROWS or encoder.space.roles.is_screen)
    peaks = any(o.name == outcome and o.match is None for o in definition.objectives)
    # A source that has reported other outcomes, but not this one, is taken never to give it.
    silent = set(records.source[records.has("completed")].tolist())
    unseen = [s for s in range(len(definition.sources)) if s not in silent and whole is None]
    picked = np.unique(records.source[which & records.is_outside & peaks]).tolist()
    picked = picked if encoder.space.roles.is_screen else []
    told = np.c_[sign * y, _variances(definition, data), side]
    runs = np.r_[np.flatnonzero(which), readings.runs if readings else []].astype(int)
    X, told = records.X[runs], encoder.tensor(told[runs])
    if definition.blocks:
        X = encoder.in_blocks(X, [records.runs[i].labels for i in runs])
    if readings and (earlier := len(readings.y)):
        X[-earlier:, definition.resumable] = encoder.tensor(readings.settings)
        told[-earlier:, 0], told[-earlier:, 2] = encoder.tensor(sign * readings.y), 0

    def fit(start: Start) -> tuple[MultiSourceGP, State]:
        knowledge = Knowledge(
            space=encoder.space,
            candidates=None if encoder.pool is None else encoder.pool_rows,
            side=told[:, 2],
            picked=picked,
            low=ends[0],
            high=ends[1],
            costs={i: source.cost for i, source in enumerate(definition.sources)},
            ignored=_ignored(definition),
            sources=unseen,
            peaks=peaks,
            robust=outcome != SUCCESS,
        )
        options = {"bounds": encoder.bounds, "same_units": expects, "knowledge": knowledge}
        if "same_units" in getattr(build, "keywords", ()):  # The user's `partial` decides.
            del options["same_units"]
        model = build(X, told[:, :1], train_Yvar=told[:, 1:2], **_columns(encoder), **options)
        for name in ("input_transform", "outcome_transform"):
            if hasattr(model, name):  # A `partial` gives the same one to every outcome's model.
                setattr(model, name, copy.deepcopy(getattr(model, name)))
        if sign < 0 and hasattr(model, "outcome_transform"):
            model.outcome_transform = Mirrored(model.outcome_transform)
        return model.fit(seed, warm_start=whole or start.model or start.state), model.state

    return X, told, (expects, unseen, picked), fit


def lmgp(
    encoder: Encoder, data: Data, build: Callable[..., Any], train: Callable[..., object], seed: int
) -> Fitting[LMGP]:
    definition, which = encoder.definition, data.which
    options: dict[str, Any] = {"outcome_transform": None} if data.outcome == SUCCESS else {}
    if data.outcome == definition.objective:
        stated = encoder.tensor(_variances(definition, data)[which, None])
        options["train_Yvar"] = None if stated.isnan().all() else stated
    X, Y = encoder.for_lmgp(data.records.rows(which)), encoder.tensor(data.y[which, None])

    def fit(start: Start) -> tuple[LMGP, State]:
        model = build(X, Y, bounds=encoder.lmgp_bounds, **_columns(encoder), **options)
        if not isinstance(model, LMGP):
            raise InputError(
                f"The Method's model gave a {type(model).__name__}, not an LMGP. For the default "
                "model, give MultiSourceGP or a functools.partial of it."
            )
        # The sign comes after the model's own transform, which may be a logarithm.
        _train(mirror(model) if data.sign < 0 else model, train, start, seed)
        return model.eval(), export_state(model)

    return X, Y, ([source.noise for source in definition.sources], data.sign), fit


def _train(model: LMGP, train: Callable[..., object], start: Start, seed: int) -> None:
    rows, schedule = len(model.train_targets), dict[str, Any]()
    if rows >= _THOROUGH_ROWS and model.num_sources > 2:
        schedule = _THOROUGH
    if start.state and import_state(model, start.state):
        if start.same:
            return
        schedule = _FRESH if start.fresh else _WARM
    seed = int(np.random.default_rng([seed, rows]).integers(2**31))
    if train is fit_lmgp and model.preset == "robust":
        schedule = {**schedule, "interval_weight": 0.0}  # The score gains nothing here.
    with torch.random.fork_rng(devices=[]), torch.enable_grad():  # A researcher's fit may draw.
        torch.default_generator.manual_seed(seed)
        train(model, seed=seed, **schedule)
