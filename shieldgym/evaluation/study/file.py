"""Reading a study's TOML file. `plan` checks the names in it against the environments."""

import contextlib
import inspect
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shieldgym.errors import InputError, check_choice, check_integer, check_numbers
from shieldgym.evaluation.comparison.episode import one_line
from shieldgym.evaluation.comparison.stored import MOST_EPISODES
from shieldgym.evaluation.training.run import train
from shieldgym.files import check_format, read_toml
from shieldgym.learners.policy import FILE_NAME

FORMAT_VERSION, SIZE_LIMIT = 1, 2**20
ALL = "all"
_DEFAULTS: dict[str, Any] = {
    "controllers": [],
    "shields": ["none", "default"],
    "episodes": 200,
    "first_seed": 10_000,
    "held_out": True,
    "score": True,
}
"""What the file may say of every task, and a task of itself."""
_STUDY_KEYS = ("format_version", "title", "imports", "training_seeds", "training", "methods")
_TASK_KEYS = ("label", "env", "scenario", "keywords", "methods", "training", "overrides")
_NOT_A_METHODS = ("env_id", "out", "seed", "overwrite", "progress", "callback", "dry_run")
_MERGED = ("tuning", "shield_options", "keywords")
_KINDS = {str: "text in quotes", dict: "a table", list: "a list", bool: "true or false"}
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # no folder on Windows


@dataclass(frozen=True)
class Part:
    """A controller or a shield, as the file gives it. A shield's label may be left open."""

    label: str | None
    source: str
    options: dict[str, Any]
    wrappers: tuple[str, ...] = ()


@dataclass(frozen=True)
class Task:
    """One task, with all that it inherits. docs/studies.md explains the fields.

    Attributes:
        keywords: The environment's, with the scenario.
        methods: For each label, arguments of `train`, `keywords` and `evaluation_wrappers`.
    """

    label: str
    env: str
    keywords: dict[str, Any]
    methods: dict[str, dict[str, Any]]
    controllers: list[Part]
    shields: list[Part]
    seeds: range
    held_out: bool
    score: bool | tuple[float, ...]


@dataclass(frozen=True)
class Study:
    title: str
    imports: list[str]
    training_seeds: list[int]
    tasks: list[Task]


@contextlib.contextmanager
def within(place: object) -> Iterator[None]:
    """Say where in the file an error lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def read_study(path: Path) -> Study:
    table = read_toml(path, SIZE_LIMIT)
    if "format_version" in table:  # first, since a newer version may have other keys
        check_format(path, table["format_version"], FORMAT_VERSION)
    with within(path):
        _check_keys(table, (*_STUDY_KEYS, "tasks", *_DEFAULTS))
        if "format_version" not in table:
            raise InputError(f"Begin the file with the line format_version = {FORMAT_VERSION}.")
        with within("training"):
            shared = _training(_get(table, "training", dict, {}))
        methods = _methods(_list(table, "methods", dict), shared)
        inherited = _evaluation(_DEFAULTS) | _evaluation(table)
        tasks = []
        for number, one in enumerate(_list(table, "tasks", dict), 1):
            with within(f"task {number}"):
                tasks.append(_task(one, methods, inherited))
        if not tasks:
            raise InputError('It has no task. Add [[tasks]], and under it env = "Name-v0".')
        check_labels("task", [task.label for task in tasks])
        title = one_line(_get(table, "title", str, "")) or one_line(path.stem)
        return Study(title, _list(table, "imports", str), _training_seeds(table), tasks)


def folder_name(label: str) -> str:
    """Spell a label so that every file system takes it."""
    name = re.sub(r"[^\w=+-]+", "-", unicodedata.normalize("NFC", label)).strip("-") or "_"
    return name + "_" * bool(_DEVICES.fullmatch(name))


def check_labels(kind: str, labels: Iterable[str]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        if (other := seen.get(name := folder_name(label).casefold())) == label:
            raise InputError(f"The {kind} {label!r} comes twice. Give each a label of its own.")
        if other is not None:
            raise InputError(
                f"The labels {other!r} and {label!r} would share the folder {name}. Let them "
                "differ in more than case and punctuation."
            )
        seen[name] = label


def _task(table: dict[str, Any], methods: dict[str, Any], inherited: dict[str, Any]) -> Task:
    _check_keys(table, (*_TASK_KEYS, *_DEFAULTS))
    env, keywords = _get(table, "env", str), _keywords(table)
    name = env.rpartition(":")[2]
    if isinstance(scenario := keywords.get("scenario"), str) and scenario != "default":
        name += f"/{Path(scenario).stem}"
    chosen = _list(table, "methods", str) if "methods" in table else list(methods)
    for label in chosen:
        check_choice("method", label, methods or ["(the file has none)"])
    check_labels("method", chosen)
    with within("training"):
        shared = _training(_get(table, "training", dict, {}))
    own = {label: _merged(methods[label], shared) for label in chosen}
    for label in (overrides := _get(table, "overrides", dict, {})):
        check_choice("method in overrides", label, own or ["(the task has none)"])
        with within(f"overrides of {label}"):
            own[label] = _merged(own[label], _training(_get(overrides, label, dict)))
    given = inherited | _evaluation(table)
    if not (own or given["controllers"]):
        raise InputError("It has no method and no controller, so there is nothing to run.")
    first = given.pop("first_seed")
    seeds = range(first, first + given.pop("episodes"))
    return Task(_label(table, name), env, keywords, own, seeds=seeds, **given)


def _evaluation(table: dict[str, Any]) -> dict[str, Any]:
    """Read whichever of the inherited keys a table has."""
    found = {key: table[key] for key in _DEFAULTS if key in table}
    for key, low, high in (("episodes", 1, MOST_EPISODES), ("first_seed", 0, None)):
        check_integer(key, table.get(key, low), low=low, high=high)
    _get(table, "held_out", bool, True)
    if isinstance(score := table.get("score", True), list):
        found["score"] = check_numbers("score", score, 2)
        if not score[0] < score[1]:
            raise InputError(f"score gives the returns of 0 and of 1, which must rise: {score}.")
    elif not isinstance(score, bool):
        raise InputError(f"score must be true, false or two returns, not {score!r}.")
    for key, kind in (("controllers", "agent"), ("shields", "shield")):
        if key in table:
            with within(key):
                listed = table[key] if isinstance(table[key], list) else [table[key]]
                found[key] = [_part(one, kind) for one in listed]
    if found.get("shields") == []:
        raise InputError('shields is empty. To evaluate without a shield, write ["none"].')
    return found


def _part(given: Any, kind: str) -> Part:
    table = {kind: given} if isinstance(given, str) else given
    if not isinstance(table, dict):
        raise InputError(f"Each must be a name in quotes or a table, not {given!r}.")
    _check_keys(table, ("label", kind, "options", *["wrappers"] * (kind == "agent")))
    source, options = _get(table, kind, str), _get(table, "options", dict, {})
    if source == ALL and len(table) > 1:
        raise InputError(f'"{ALL}" stands for several, so it takes nothing else.')
    path = Path(source)
    name = (path.parent if path.name == FILE_NAME else path).name
    name = name.removesuffix(".npz").removesuffix(".zip")
    if options:
        name += f" ({', '.join(f'{key}={value}' for key, value in options.items())})"
    named = kind == "agent" or options or "label" in table
    label = _label(table, name) if named else None
    return Part(label, source, options, tuple(_list(table, "wrappers", str)))


def _methods(tables: list[dict[str, Any]], shared: dict[str, Any]) -> dict[str, dict[str, Any]]:
    pairs = []
    for number, table in enumerate(tables, 1):
        with within(f"method {number}"):
            method = _merged(shared, _training(table, "label"))
            pairs.append((_label(table, method.get("algo", "")), method))
    check_labels("method", [label for label, _ in pairs])
    return dict(pairs)


def _training(table: dict[str, Any], *others: str) -> dict[str, Any]:
    """Take whatever `train` takes. It checks the values, in `plan`."""
    taken = [name for name in inspect.signature(train).parameters if name not in _NOT_A_METHODS]
    _check_keys(table, (*others, *taken, "scenario", "evaluation_wrappers"))
    for key in ("algo", "shield"):
        _get(table, key, str, "")
    for key in ("wrappers", "evaluation_wrappers"):
        _list(table, key, str)
    found = {key: value for key, value in table.items() if key not in (*others, "scenario")}
    found["shield_options"] = _get(table, "shield_options", dict, {})
    found["keywords"] = _keywords(table)
    found["tuning"] = _with_nones(_get(table, "tuning", dict, {}))
    for key in ("steps", "num_envs"):  # `train` takes both places, and the later table must win
        if key in found["tuning"]:
            if key in found:
                raise InputError(f"{key} is given twice: also in tuning.")
            found[key] = found["tuning"].pop(key)
    return found


def _with_nones(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML has no None, so "none" stands for it."""
    return {key: None if value == "none" else value for key, value in table.items()}


def _merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    return {**first, **second, **{key: {**first[key], **second[key]} for key in _MERGED}}


def _keywords(table: dict[str, Any]) -> dict[str, Any]:
    keywords = dict(_get(table, "keywords", dict, {}))
    for key in keywords:
        if key in inspect.signature(train).parameters or key == "held_out":
            raise InputError(f"{key} cannot be among the keywords, which go to the environment.")
    _get(keywords, "identify", bool, True)
    if "scenario" in table:
        if "scenario" in keywords:
            raise InputError("scenario is given twice: also among the keywords.")
        keywords["scenario"] = table["scenario"]
    if isinstance(keywords.get("scenario"), dict):
        keywords["scenario"] = _with_nones(keywords["scenario"])
    return keywords


def _training_seeds(table: dict[str, Any]) -> list[int]:
    seeds = table.get("training_seeds", [0, 1, 2, 3, 4])
    if not (isinstance(seeds, list) and seeds):
        raise InputError(f"training_seeds must be a list such as [0, 1, 2], not {seeds!r}.")
    for seed in seeds:
        check_integer("Each of training_seeds", seed, low=0, high=2**32 - 1)
    if len(set(seeds)) < len(seeds):
        raise InputError(f"training_seeds has a seed twice: {seeds}.")
    return sorted(seeds)


def _label(table: dict[str, Any], usual: str) -> str:
    if not (label := one_line(_get(table, "label", str, usual))):
        raise InputError("It needs a label that is not blank.")
    return label


def _check_keys(table: Mapping[str, Any], known: Iterable[str]) -> None:
    choices = list(known)
    for key in table:
        check_choice("key", key, choices)


def _get(table: Mapping[str, Any], key: str, kind: type, default: Any = None) -> Any:
    if key not in table and default is None:
        raise InputError(f"The key {key} is missing.")
    if not isinstance(value := table.get(key, default), kind):
        raise InputError(f"{key} must be {_KINDS[kind]}, not {value!r:.80}.")
    return value


def _list(table: Mapping[str, Any], key: str, kind: type) -> list[Any]:
    value = table.get(key, [])
    if not (isinstance(value, list) and all(isinstance(one, kind) for one in value)):
        form = f"tables, each under [[{key}]]" if kind is dict else "a list of names in quotes"
        raise InputError(f"{key} must be {form}, not {value!r:.80}.")
    return value
