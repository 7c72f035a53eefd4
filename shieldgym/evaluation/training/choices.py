"""Choosing a run's hyperparameters, and what its network sees, from the environment at hand."""

import dataclasses
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from shieldgym.errors import InputError
from shieldgym.evaluation.training.batch import Batch
from shieldgym.imports import Imported, is_import_path, load
from shieldgym.learners.features.base import Features, defined
from shieldgym.learners.rl.tuning import TEACHING_TERMS, Tuning, tuned
from shieldgym.registry import Environment
from shieldgym.wrappers import stack


def tuning_for(
    entry: Environment,
    algo: str,
    recipe: str,
    given: Mapping[str, Any],
    keywords: Mapping[str, Any],
    *,
    shielded: bool,
    general: bool = False,
) -> Tuning:
    """Return a run's settings. With `general`, they leave out the environment's `teaching`."""
    scenario = keywords.get("scenario", "default")
    name = _level(entry, scenario)
    own = tuned(entry.name, algo, {}, recipe, name)
    general |= own.features is not None and given.get("inputs") is not None
    tuning = tuned(entry.name, algo, given, recipe, None if general else name)
    if not shielded:
        tuning = dataclasses.replace(tuning, **{x: 0.0 for x in TEACHING_TERMS if x not in given})  # type: ignore[arg-type]
    if entry.make_batch is None or "scenario" not in keywords:
        return tuning
    # Let the network see what a scenario adds to the observation, and use all of its time.
    plant, usual = (load(entry.make_env)(**one).plant for one in ({"scenario": scenario}, {}))
    if tuning.inputs is not None and "inputs" not in given:
        layout, known = plant.problem.observation_layout, usual.problem.observation_layout
        added = [name for name in layout if name not in known]
        tuning = dataclasses.replace(tuning, inputs=(*tuning.inputs, *added))
    if plant.step_limit is not None and "episode_steps" not in given:
        tuning = dataclasses.replace(tuning, episode_steps=None)
    return tuning


def _level(entry: Environment, scenario: Any) -> str:
    """Name the scenario whose `teaching` applies.

    A file or a dataclass takes that of the first scenario whose observation has the same parts.
    """
    name = scenario.get("base", "default") if isinstance(scenario, Mapping) else scenario
    if isinstance(name, str) and (name in entry.teaching or not os.path.isfile(name)):
        return name
    if entry.make_batch is None or len(entry.teaching) < 2:
        return "default"

    def parts(one: Any) -> list[str]:
        return list(load(entry.make_env)(scenario=one).plant.problem.observation_layout)

    own = parts(scenario)
    return next((one for one in entry.teaching if parts(one) == own), "default")


def features_for(tuning: Tuning, batch: Batch, given: bool) -> Features | None:
    """Build the tuning's features. Unless they were `given`, return None where they do not suit."""
    if (path := tuning.features) is None:
        return None
    kind = defined(path) or (Imported(path, "features").resolve() if is_import_path(path) else None)
    if not (isinstance(kind, type) and issubclass(kind, Features)):
        raise InputError(
            f"features must be a subclass of shieldgym.Features, its module:attribute, or None, "
            f"not {path!r}."
        )
    problem, wrappers = batch.host.problem, stack.input_wrappers(batch.native)
    extended = stack.single_spaces(batch.host)[0] != stack.single_spaces(batch.native)[0]
    known = kind.known_from(problem)
    if not given and (known is None or wrappers or extended):
        return None
    if known is None:
        raise InputError(f"The features {path} do not suit this environment or scenario.")
    features = kind(batch.layout, batch.observation_size, known)
    _check(features, batch)
    return features


def columns_for(tuning: Tuning, batch: Batch, given: bool) -> tuple[Tuning, list[int] | None]:
    """Find the entries that the network sees. Past a wrapper that moves them, it sees them all."""
    if tuning.inputs is None or not (batch.layout or given):
        return dataclasses.replace(tuning, inputs=None), None
    return tuning, tuning.columns(batch.layout, batch.observation_size)


def _check(features: Features, batch: Batch) -> None:
    """Refuse, before any training, features that do not fit or that could not be saved."""
    name, rows = type(features).__name__, np.ones((2, batch.observation_size))
    try:
        json.dumps(features.known)
    except TypeError as error:
        raise InputError(f"{name}.known_from must return JSON values: {error}.") from error
    if np.ndim(inputs := features.inputs(rows)) != 2 or len(inputs) != 2:
        raise InputError(
            f"{name}.inputs must return a row for each observation. For 2 of them it returned "
            f"the shape {np.shape(inputs)}."
        )
    if batch.choices is None:
        outputs = np.zeros((2, features.outputs or batch.action_size))
        if (shape := np.shape(features.actions(outputs, rows))) != (2, batch.action_size):
            raise InputError(
                f"{name}.actions must return a row of {batch.action_size} for each observation. "
                f"For 2 of them it returned the shape {shape}."
            )
