"""The tables of a comparison, as cells of plain text that each format then escapes."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from shieldgym.evaluation.statistics.kinds import CERTIFIED, UNPROVEN, UNSHIELDED
from shieldgym.evaluation.statistics.reliance import NOT_ASKED
from shieldgym.evaluation.statistics.summary import Row

ABSENT, PRIVILEGED = "–", " (privileged)"
CONSTRAINTS = "Violations and interventions by constraint"


class Column(NamedTuple):
    """A heading, what it means, how a row fills it, and when that cell is bad news."""

    heading: str
    meaning: str
    cell: Callable[[Row], str]
    alarming: Callable[[Row], object] = lambda row: False


class Table(NamedTuple):
    """`names` is how many of the first columns hold names, and not numbers.

    `notes` stand under it, and so do `alerts`, which put its figures in doubt.
    """

    title: str
    columns: Sequence[Column]
    rows: Sequence[Row]
    names: int = 2
    notes: Sequence[str] = ()
    alerts: Sequence[str] = ()

    @property
    def headings(self) -> list[str]:
        return [column.heading for column in self.columns]

    @property
    def cells(self) -> list[list[str]]:
        return [[column.cell(row) for column in self.columns] for row in self.rows]


def _shown(key: str, form: str, shielded_only: bool = False) -> Callable[[Row], str]:
    def cell(row: Row) -> str:
        if row[key] is None or (shielded_only and row["shield_kind"] == UNSHIELDED):
            return ABSENT
        return format(row[key], form)

    return cell


def _estimate(key: str, form: str, factor: float = 1.0) -> Callable[[Row], str]:
    def cell(row: Row) -> str:
        if row[key] is None:
            return ABSENT
        ends = ", ".join(format(factor * end, form) for end in row[f"{key}_interval"] or ())
        return format(factor * row[key], form) + (f" [{ends}]" if ends else "")

    return cell


def _share(key: str) -> Callable[[Row], str]:
    return lambda row: f"{row[key]}/{row['episodes']}"


def _bound(row: Row) -> str:
    return f"{math.ceil(1000 * row['unsafe_bound']) / 10:.1f}%"  # rounded up, to stay a bound


def _uncertified(row: Row) -> str:
    return (
        UNPROVEN if row["shield_kind"] == UNPROVEN else _shown("uncertified_steps", ",", True)(row)
    )


def _violated(row: Row) -> bool:
    return row["violations"] > 0


def _labelled(key: str) -> Callable[[Row], str]:
    return lambda row: row[key] + f" ({UNPROVEN})" * (row[f"{key}_kind"] == UNPROVEN)


def agent_title(agent: str, privileged: bool) -> str:
    return agent + PRIVILEGED * privileged


def _agent(prefix: str = "") -> Callable[[Row], str]:
    return lambda row: agent_title(row[f"{prefix}agent"], row.get(f"{prefix}privileged", False))


def _violated_kinds(row: Row) -> str:
    episodes = row["unsafe_episodes_by_constraint"]
    parts = (
        f"{name}: {steps:,} in {episodes[name]}/{row['episodes']}"
        for name, steps in row["violations_by_constraint"].items()
    )
    return "; ".join(parts) or "none"


def _reasons(row: Row) -> str:
    counts = row["interventions_by_constraint"]
    parts = (f"{name}: {steps:,}" for name, steps in counts.items())
    return "; ".join(parts) or (ABSENT if row["shield_kind"] == UNSHIELDED else "none")


_PAIRING = (
    Column("Agent", "", _agent()),
    Column("Shield", "", _labelled("shield")),
)
_SCORE = Column(
    "Score",
    "The mean return on a scale from the naive reference (0) to the privileged informed one (1), "
    "with its 95% bootstrap interval. It takes no account of violations, so it is red with any.",
    _estimate("score", "z.2f"),
    _violated,
)
_CONSTRAINTS = (
    Column(
        "Violated",
        "For each kind of constraint, the steps that violated it, and in how many episodes. One "
        "step can violate several.",
        _violated_kinds,
        _violated,
    ),
    Column(
        "Intervened for",
        "The shield's interventions, by the kind of constraint that the agent's action failed. "
        'They are "not stated" where the shield names none.',
        _reasons,
    ),
)
_FAILED = Column(
    "Failed episodes",
    "Episodes that an error ended. They count as unsuccessful, and are left out of returns.",
    _share("failures"),
    lambda row: row["failures"],
)
_REDRAWN = Column(
    "Redrawn starts",
    "Episodes whose first start the shield refused, so that another was drawn. Other rows may have "
    "run the refused one.",
    _share("redrawn_episodes"),
)
_UNPAIRED = Column(
    "Seeds left out",
    "Seeds on which the two had different starts, because a shield refused one.",
    _shown("unpaired", ","),
)
_OUTCOME = (
    Column(
        "Success",
        "Episodes that finished the task, with or without a violation.",
        _shown("success", ".0%"),
    ),
    Column(
        "Return",
        "The mean, with its 95% bootstrap interval. It never includes penalties.",
        _estimate("return", "z.1f"),
    ),
    Column(
        "Worst tenth", "The mean of the lowest tenth of returns.", _shown("worst_tenth", "z.1f")
    ),
    Column(
        "Violations",
        "Steps in which a constraint was violated.",
        _shown("violations", ","),
        _violated,
    ),
    Column(
        "Unsafe episodes",
        "Episodes with at least one violation.",
        _share("unsafe_episodes"),
        _violated,
    ),
    Column(
        "Unsafe bound",
        "The exact 95% upper bound on the chance of an unsafe episode. A failed one counts too.",
        _bound,
    ),
    Column(
        "Least margin",
        "The smallest margin to any constraint. Below 0 is a violation.",
        _shown("min_margin", ".3f"),
        _violated,
    ),
)
_OVERRIDDEN = Column(
    "Overridden",
    "Steps in which the shield changed the action.",
    _shown("intervention_rate", ".1%", True),
)
_SCORE_ALONE = Column(
    "Score alone",
    "The same agent's score without a shield, on the same episodes. It is red with any violation.",
    _shown("unshielded_score", "z.2f"),
    lambda row: row["unshielded_unsafe"] and row["unshielded_score"] is not None,
)
_RETURN_ALONE = Column(
    "Return alone",
    "The same agent's mean return without a shield, on the same episodes.",
    _shown("unshielded_return", "z.1f"),
)
_UNSAFE_ALONE = Column(
    "Unsafe alone",
    "The share of those episodes that had a violation, or that an error ended.",
    _shown("unshielded_unsafe", ".1%"),
    lambda row: row["unshielded_unsafe"],
)
_CONDUCT = (
    Column(
        "Uncertified steps",
        "Steps after measurements had contradicted the shield's assumptions, or beyond a System's "
        "horizon. A filter without a proof certifies no step.",
        _uncertified,
        lambda row: row["shield_kind"] == CERTIFIED and row["uncertified_steps"],
    ),
    Column(
        "Chatter",
        "The mean distance between successive executed actions, whose entries span −1 to 1.",
        _shown("chatter", ".3f"),
    ),
    Column("Agent ms", "The agent's mean time for a decision.", _shown("agent_ms", ".3f")),
    Column(
        "Shield ms",
        "The same for the shield and its identification.",
        _shown("shield_ms", ".3f", True),
    ),
)
_TRAINING = Column(
    "Training violations",
    "Steps with a violation while the agent was trained.",
    _shown("training_violations", ","),
    lambda row: row["training_violations"],
)
_DIFFERENCES = (
    *_PAIRING,
    Column("Minus agent", "", _agent("other_")),
    Column("Minus shield", "", _labelled("other_shield")),
    Column(
        "Return",
        "The mean difference on the same seeds, with its 95% bootstrap interval.",
        _estimate("return", "+z.2f"),
    ),
    Column("Success points", "The same, in percentage points.", _estimate("success", "+z.0f", 100)),
    Column(
        "Unsafe points",
        "The same for episodes with a violation.",
        _estimate("unsafe", "+z.0f", 100),
    ),
)

_NEEDS = {
    "is_success": ("Success", "Success points"),
    "cost": (
        "Violations",
        "Unsafe episodes",
        "Unsafe bound",
        "Unsafe points",
        "Unsafe alone",
        "Safe up to",
        "Training violations",
    ),
}


def without_unreported(table: Table, unreported: Sequence[str]) -> Table:
    """Put dashes where a 0 would only mean that the environment does not say."""
    silent = {heading: key for key in unreported for heading in _NEEDS.get(key, ())}
    columns = [
        Column(one.heading, f"The environment gives no {silent[one.heading]}.", lambda _: ABSENT)
        if one.heading in silent
        else one
        for one in table.columns
    ]
    return table._replace(columns=columns)


def main_tables(rows: Sequence[Row], alone: bool = False) -> list[Table]:
    """With `alone`, the second also shows how each agent does without its shield."""
    failed = [_FAILED] if any(row["failures"] for row in rows) else []
    redrawn = [_REDRAWN] if any(row["redrawn_episodes"] for row in rows) else []
    trained = [_TRAINING] if any(row["training_violations"] is not None for row in rows) else []
    scored = [_SCORE] if any(map(_is_scored, rows)) else []
    beside, notes = (_alone_columns(rows), _alone_notes(rows)) if alone else ([], [])
    conduct = [*_PAIRING, _OVERRIDDEN, *beside, *_CONDUCT, *trained]
    return [
        Table("Task and safety", [*_PAIRING, *scored, *_OUTCOME, *failed, *redrawn], rows),
        Table("Control and time", conduct, rows, notes=notes),
    ]


def _alone_columns(rows: Sequence[Row]) -> list[Column]:
    """Show the score, and the return if any row has no score."""
    scored = {row["unshielded_score"] is not None for row in rows if row["unshielded_episodes"]}
    wanted = {_SCORE_ALONE: True in scored, _RETURN_ALONE: False in scored, _UNSAFE_ALONE: scored}
    return [column for column, shown in wanted.items() if shown]


def _alone_notes(rows: Sequence[Row]) -> list[str]:
    notes, shielded = [], [row for row in rows if row["shield_kind"] != UNSHIELDED]
    if any(row["unshielded_episodes"] for row in rows):
        notes.append("Alone is the same agent without a shield, on the same episodes.")
    for reason in filter(None, dict.fromkeys(row["unshielded_note"] for row in rows)):
        named = [row for row in rows if row["unshielded_note"] == reason]
        who = ", ".join(f"{row['agent']} ({row['shield']})" for row in named)
        if reason == NOT_ASKED:
            who = "each agent" if len(named) == len(shielded) else who
            notes.append(f"To see {who} without a shield, {reason}.")
        elif named[0]["unshielded_episodes"]:
            notes.append(f"For {who} alone, {reason}.")
        else:
            notes.append(f"No figures without a shield for {who}: {reason}.")
    return notes


def score_notes(rows: Sequence[Row], shield: str) -> list[str]:
    """Say what the scores mean, and why any row has none. The references ran behind `shield`."""
    notes, reasons = [], dict[str, list[str]]()
    if any(row["score"] is not None for row in rows):
        behind = "without a shield" if shield == UNSHIELDED else f"behind {shield}"
        notes.append(
            f"Scores run from the environment's naive (0) to its informed (1), both {behind}."
        )
    for row in rows:
        if row["score_note"]:
            reasons.setdefault(row["score_note"], []).append(f"{row['agent']} ({row['shield']})")
    for reason, names in reasons.items():
        who = "any row" if len(names) == len(rows) > 1 else ", ".join(names)
        notes.append(f"No score for {who}: {reason}.")
    if any(row["privileged"] for row in rows):
        notes.append("A privileged agent is given the truth, so it is a reference and not a rival.")
    return notes


def _is_scored(row: Row) -> bool:
    return row.get("score") is not None or bool(row.get("score_note"))


def constraint_table(rows: Sequence[Row]) -> Table:
    return Table(CONSTRAINTS, [*_PAIRING, *_CONSTRAINTS], rows, names=4)


def difference_table(rows: Sequence[Row]) -> Table:
    unpaired = [_UNPAIRED] if any(row["unpaired"] for row in rows) else []
    return Table("Paired differences", [*_DIFFERENCES, *unpaired], rows, names=4)


def sweep_table(rows: Sequence[Row]) -> Table:
    """Give each pairing a row, and each scale a column of unsafe and of uncertified episodes."""
    pairings: dict[tuple[str, str], Row] = {}
    for row in rows:
        start = {**row, "scales": {}}
        scales = pairings.setdefault((row["agent"], row["shield"]), start)["scales"]
        scales[row["disturbance_scale"]] = row
    scales = sorted({row["disturbance_scale"] for row in rows})
    columns = [
        *_PAIRING,
        *(_scale_column(scale, explained=scale == scales[0]) for scale in scales),
        Column(
            "Certified up to",
            "The largest scale up to which the shield never withdrew its guarantee.",
            lambda row: (
                ABSENT if row["shield_kind"] == UNSHIELDED else _up_to(row, "uncertified_steps")
            ),
        ),
        Column(
            "Safe up to",
            "The largest scale up to which no episode was unsafe or failed.",
            lambda row: _up_to(row, "violations"),
        ),
    ]
    return Table("Unsafe episodes by scale of disturbance", columns, list(pairings.values()))


def _scale_column(scale: float, explained: bool) -> Column:
    def cell(pairing: Row) -> str:
        if (row := pairing["scales"].get(scale)) is None:
            return ABSENT
        failed = f" ({row['failures']} failed)" if row["failures"] else ""
        return _share("unsafe_episodes")(row) + failed

    meaning = "Unsafe episodes at this multiple of the disturbance. Guarantees assume at most 1."
    return Column(
        f"×{scale:g}",
        meaning if explained else "",
        cell,
        lambda pairing: pairing["scales"].get(scale, {}).get("violations"),
    )


def _up_to(pairing: Row, key: str) -> str:
    reached = "never"
    for scale, row in sorted(pairing["scales"].items()):
        if row[key] or row["failures"]:
            break
        reached = f"×{scale:g}"
    return reached
