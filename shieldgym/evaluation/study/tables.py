"""A study's tables, in sections, with one value to a cell."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from shieldgym.evaluation.comparison.references import INFORMED, NAIVE
from shieldgym.evaluation.report.tables import ABSENT, Column, Table, agent_title
from shieldgym.evaluation.statistics.aggregate import FEWEST_SEEDS
from shieldgym.evaluation.statistics.kinds import CERTIFIED, UNPROVEN, UNSHIELDED
from shieldgym.evaluation.statistics.summary import Row
from shieldgym.evaluation.study.rows import TaskResults
from shieldgym.evaluation.study.store import REFERENCE

ACROSS = "Across tasks"
_ENOUGH_SEEDS = 10


class Section(NamedTuple):
    """A task's part of the report, or without a `task` the part on all of them."""

    title: str
    text: str
    tables: list[Table]
    task: TaskResults | None = None


def _number(
    heading: str, key: str, form: str, meaning: str = "", alarm: str = "", shielded: bool = False
) -> Column:
    def cell(row: Row) -> str:
        absent = row[key] is None or (shielded and row["shield_kind"] == UNSHIELDED)
        return ABSENT if absent else format(row[key], form)

    return Column(heading, meaning, cell, lambda row: row.get(alarm))


def _share(heading: str, key: str, meaning: str, shielded: bool = False) -> Column:
    """A rare unsafe episode must not be rounded to none."""
    usual = _number(heading, key, ".1%", meaning, key, shielded)
    return usual._replace(
        cell=lambda row: "<0.1%" if usual.cell(row) == "0.0%" and row[key] else usual.cell(row),
        alarming=lambda row: row[key] and usual.cell(row) != ABSENT,
    )


def _interval(key: str, form: str) -> Column:
    def cell(row: Row) -> str:
        return " to ".join(format(end, form) for end in row[f"{key}_interval"] or ()) or ABSENT

    return Column("Its interval", "", cell)


def _count(key: str) -> Callable[[Row], str]:
    return lambda row: ABSENT if row[key] is None else f"{row[key]}/{row['episodes']}"


def _violations(heading: str, key: str, meaning: str) -> Column:
    """A mean of a few violations keeps its decimal, so that it is never rounded to none."""

    def cell(row: Row) -> str:
        if (mean := row[key]) is None:
            return ABSENT
        return f"{mean:.2g}" if 0 < mean < 10 else f"{mean:,.0f}"

    return Column(heading, meaning, cell, lambda row: row[key])


_PAIRING = (
    Column("Agent", "", lambda row: agent_title(row["agent"], row["privileged"])),
    Column(
        "Shield",
        "",
        lambda row: row["shield"] + f" ({UNPROVEN})" * (row["shield_kind"] == UNPROVEN),
    ),
)
_SEEDS = Column(
    "Training seeds",
    "How many policies the row stands for. A controller is not trained here.",
    lambda row: str(len(row["training_seeds"]) or ABSENT),
)
_SCORE = (
    _number(
        "Score",
        "score",
        "z.2f",
        "The return on the task's scale from 0 to 1. It takes no account of violations, so it is "
        "red with any.",
        "unsafe",
    ),
    _interval("score", "z.2f"),
)
_RETURN = (
    _number("Return", "return", "z.1f", "It never includes a shield's penalties."),
    _interval("return", "z.1f"),
)
_SUCCESS = _number("Success", "success", ".1%", "Episodes that finished the task, safely or not.")
_OVERRIDDEN = _number(
    "Overridden", "intervention_rate", ".1%", "Steps in which the shield changed the action."
)
_UNSAFE = "Episodes with at least one violation."
_ALONE = "The same agent's, without a shield."
_SCORE_ALONE = _number("Score alone", "score_alone", "z.2f", _ALONE, shielded=True)
_RETURN_ALONE = _number("Return alone", "return_alone", "z.1f", _ALONE, shielded=True)
_UNSAFE_ALONE = _share("Unsafe alone", "unsafe_alone", _ALONE, shielded=True)
_IN_TRAINING = "Steps with a violation in one training, as a mean over seeds."
_TRAINING_VIOLATIONS = _violations("Training violations", "training_violations", _IN_TRAINING)
_CONDUCT = (
    _number("Worst tenth", "worst_tenth", "z.1f", "The mean of the lowest tenth of returns."),
    _number("Chatter", "chatter", ".3f", "The mean distance between successive executed actions."),
    _number("Agent ms", "agent_ms", ".3f", "The agent's mean time for a decision."),
)
_FAILED = Column(
    "Failed episodes",
    "Episodes that an error ended. They count as unsuccessful, and are left out of returns.",
    _count("failures"),
    lambda row: row["failures"],
)
_TRAINING = (
    Column("Method", "", lambda row: row["method"]),
    Column("Algorithm", "", lambda row: row["algo"]),
    Column("Shield", "The one that it trained behind.", lambda row: row["shield"]),
    _number("Training seeds", "seeds", "d"),
    _number("Steps", "steps", ",.0f", "Of one training."),
    _violations("Violations", "violations", _IN_TRAINING),
    _number("Fewest violations", "fewest_violations", ",", "Of any seed.", "fewest_violations"),
    _number("Most violations", "most_violations", ",", "Of any seed.", "most_violations"),
    _OVERRIDDEN,
    _number("Seconds", "seconds", ",.0f", "The mean time of one training."),
)


def task_section(task: TaskResults) -> Section:
    index, rows, seeds = task.index, task.rows, task.index.seeds
    columns = [
        *_PAIRING,
        *[_SEEDS] * bool(task.records),
        *(_SCORE if _has(rows, "score") else ()),
        *_RETURN,
        _SUCCESS,
        Column("Unsafe episodes", _UNSAFE, _count("unsafe_episodes"), lambda row: row["unsafe"]),
        _OVERRIDDEN,
        *_alone(rows),
        *([_TRAINING_VIOLATIONS] if task.records else _CONDUCT),
        *[_FAILED] * any(row["failures"] for row in rows),
    ]
    notes = [*_seed_notes(rows, "controller's is its mean, with an interval over episodes")]
    notes += [*_score_notes(task), *index.notes]
    if redrawn := [_named(row) for row in rows if row["redrawn_episodes"]]:
        notes.append(f"Starts that a shield refused were drawn again for {', '.join(redrawn)}.")
    tables = [Table("Ranking", columns, rows, notes=notes, alerts=list(_alerts(task)))]
    if task.records:
        tables.append(Table("Training", _TRAINING, task.training_rows, names=3))
    which = f"seed {seeds[0]:,}" if len(seeds) == 1 else f"seeds {seeds[0]:,} to {seeds[-1]:,}"
    held_out = index.keywords.get("held_out") is True and not index.own
    text = f"Every row ran on {which}{', with held-out layouts' * held_out}."
    return Section(index.label, text, tables, task)


def across_section(tasks: Sequence[TaskResults], rows: Sequence[Row]) -> Section:
    used, trained = rows[0]["tasks"], any(row["method"] for row in rows)
    columns = [
        *_PAIRING,
        *[_SEEDS] * trained,
        *_SCORE[: 1 + trained],
        _number("Mean score", "mean_score", "z.2f", "The plain mean of the same scores."),
        *[_interval("mean_score", "z.2f")] * trained,
        _SUCCESS,
        _share("Unsafe episodes", "unsafe", _UNSAFE),
        _OVERRIDDEN,
        *_alone(rows),
        *[_TRAINING_VIOLATIONS] * trained,
    ]
    notes = [*_seed_notes(rows, "controller has one score on each task, and so no interval")]
    if unscored := [task.index.label for task in tasks if task.index.label not in used]:
        notes.append(f"These tasks have no scores, and are left out: {', '.join(unscored)}.")
    shown = {row["agent"] for row in rows}
    if rest := {row["agent"] for x in tasks for row in x.rows if row["task"] in used} - shown:
        notes.append(f"These lack a score on some task or seed: {', '.join(sorted(rest))}.")
    seeds = " and all training seeds" * trained
    text = (
        f"The score is the interquartile mean over {len(used)} tasks{seeds}. The other figures are "
        f"means over those tasks: {', '.join(used)}."
    )
    return Section(ACROSS, text, [Table("Ranking", columns, rows, notes=notes)])


def _has(rows: Iterable[Row], key: str) -> bool:
    return any(row.get(key) is not None for row in rows)


def _alone(rows: Sequence[Row]) -> list[Column]:
    shielded = [row for row in rows if row["shield_kind"] != UNSHIELDED]
    if _has(shielded, "score_alone"):
        return [_SCORE_ALONE, _UNSAFE_ALONE]
    return [_RETURN_ALONE, _UNSAFE_ALONE] if _has(shielded, "return_alone") else []


def _seed_notes(rows: Sequence[Row], controllers: str) -> Iterable[str]:
    if not (counts := [len(row["training_seeds"]) for row in rows if row["method"]]):
        return
    yield (
        "A method's score or return is an interquartile mean over training seeds, with a 95% "
        "bootstrap interval over them. Its other figures count every seed."
        + f" A {controllers}."
        * (len(counts) < len(rows))
    )
    if min(counts) < FEWEST_SEEDS:
        yield f"Fewer than {FEWEST_SEEDS} training seeds give no interval."
    if any(FEWEST_SEEDS <= count < _ENOUGH_SEEDS for count in counts):
        yield f"With fewer than {_ENOUGH_SEEDS} training seeds, intervals tend to be too narrow."


def _score_notes(task: TaskResults) -> Iterable[str]:
    if task.scale and _has(task.rows, "score"):
        low, high = (f"{end:.4g}" for end in task.scale)
        for shield in {run.shield for run in task.index.runs if run.role == REFERENCE}:
            behind = "without a shield" if shield == UNSHIELDED else f"behind {shield}"
            low, high = f"{low} ({NAIVE} {behind})", f"{high} (the privileged {INFORMED})"
        yield f"Scores run from 0 at a return of {low} to 1 at {high}."
    reasons: dict[str, list[str]] = {}
    for row in task.rows:
        if row["score_note"]:
            reasons.setdefault(row["score_note"], []).append(_named(row))
    for reason, names in reasons.items():
        who = "any row" if len(names) == len(task.rows) else ", ".join(names)
        yield f"No score for {who}: {reason}."


def _alerts(task: TaskResults) -> Iterable[str]:
    yield from task.index.alerts
    if waiting := [run.agent for run in task.index.runs if run not in task.outcomes]:
        yield f"Unfinished runs are left out, of: {', '.join(dict.fromkeys(waiting))}."
    for row in task.rows:
        if row["altered"]:
            yield f"A wrapper may have changed the rewards or the episodes of {_named(row)}."
        if row["shield_kind"] == CERTIFIED and (steps := row["uncertified_steps"]):
            yield f"The shield withdrew its guarantee on {steps:,} steps of {_named(row)}."
    for row in task.training_rows:
        if steps := row["uncertified_steps"]:
            yield f"In training {row['method']}, the shield was uncertified on {steps:,} steps."


def _named(row: Row) -> str:
    return f"{row['agent']} ({row['shield']})"
