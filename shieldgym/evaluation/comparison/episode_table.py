"""episodes.csv: writing rows, and reading them back even after a spreadsheet has saved them."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from shieldgym.errors import InputError
from shieldgym.evaluation.comparison.episode import Counts, Episode

_FIELDS = {field.name.rstrip("_"): field for field in fields(Episode) if field.type != Counts}
REDRAWN = "redrawn_starts"
COLUMNS = tuple(column for column in _FIELDS if column != REDRAWN)
"""Those of every table. `REDRAWN` comes before the last, in a run that drew a start again."""
OPENING = ",".join(COLUMNS[:-1])
SINCE_FORMAT_2 = ("chatter", "disturbance_scale", "failure", REDRAWN)
RETYPED = (
    "A spreadsheet may have retyped it. Mend the cells, and open the table there only as text, or "
    "as a copy."
)
_ACTIVE = ("=", "+", "-", "@", "'")
_TRUTHS = {"true": 1, "false": 0}
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_ACTIVE) else cell


def table(episodes: Iterable[Episode], redraws: bool) -> str:
    return ",".join(_columns(redraws)) + "\n" + lines(episodes, redraws)


def lines(episodes: Iterable[Episode], redraws: bool = False) -> str:
    text, names = io.StringIO(), [_FIELDS[column].name for column in _columns(redraws)]
    csv.writer(text, lineterminator="\n").writerows(
        [as_text(getattr(episode, name)) for name in names] for episode in episodes
    )
    return text.getvalue()


def parse(text: str, path: Path, absent: tuple[str, ...] = (REDRAWN,)) -> list[Episode]:
    """Read a table that may lack only the columns `absent`. Errors name `path`."""
    reader = _reader(text)
    marks = {"."} if reader.dialect.delimiter == "," else set()
    try:
        header = [name.strip().lower() for name in next(reader, [])]
        columns = [column for column in _FIELDS if column in header or column not in absent]
        if missing := [column for column in columns if header.count(column) != 1]:
            raise ValueError(f"it needs one column each of: {', '.join(missing)}")
        episodes = []
        for row in (row for row in reader if "".join(row).strip()):
            if len(row) != len(header):
                raise ValueError(f"it has {len(row)} cells under {len(header)} headings")
            cells = dict(zip(header, row, strict=True))
            values = {_FIELDS[one].name: _value(one, cells[one].strip(), marks) for one in columns}
            episodes.append(Episode(**values))
        return episodes
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from error


def added_columns(text: str) -> list[str]:
    """Name the columns of a readable table that are somebody else's."""
    return [name for name in next(_reader(text), []) if name.strip().lower() not in _FIELDS]


def matched(
    episodes: Iterable[Episode], settings: Mapping[str, Any], scales: list[float], path: Path
) -> list[Episode]:
    """Refuse a row that the run did not ask for. Give back the digits that a scale has lost."""
    seeds = range(settings["seed"], settings["seed"] + settings["episodes"])
    try:
        pairings = {(a.strip(), b.strip()): (a, b) for a, b in settings["pairings"]}
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"The run.json beside {path} has damaged pairings.") from error

    def stray(column: str, value: object, known: object) -> InputError:
        return InputError(
            f"{path} has a row of another run: its {column} is {value!r}, and run.json has "
            f"{known}. {RETYPED}"
        )

    def checked(one: Episode) -> Episode:
        scale = min(scales, key=lambda scale: abs(scale - one.disturbance_scale))
        if one.env != settings["env"]:
            raise stray("env", one.env, settings["env"])
        if (pairing := pairings.get((one.agent, one.shield))) is None:
            raise stray("agent and shield", (one.agent, one.shield), list(pairings))
        if one.seed not in seeds:
            raise stray("seed", one.seed, f"{seeds.start} to {seeds.stop - 1}")
        if not math.isclose(scale, one.disturbance_scale, rel_tol=1e-7):
            raise stray("disturbance_scale", one.disturbance_scale, scales)
        if (*pairing, scale) == one.case[:3]:
            return one
        return replace(one, agent=pairing[0], shield=pairing[1], disturbance_scale=scale)

    return [checked(one) for one in episodes]


def _reader(text: str) -> Any:
    text = text.lstrip()
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _columns(redraws: bool) -> tuple[str, ...]:
    return (*COLUMNS[:-1], REDRAWN, COLUMNS[-1]) if redraws else COLUMNS


def _value(column: str, cell: str, marks: set[str]) -> Any:
    """Read one cell. `marks` collects the decimal marks, since a table with two is ambiguous."""
    kind = _FIELDS[column].type
    if kind is str:
        return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_ACTIVE) else cell
    if not cell and kind not in (int, float):
        return None
    if column == "success" and cell.lower() in _TRUTHS:
        return _TRUTHS[cell.lower()]
    try:
        number = float(digits := cell.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (kind is int and not (number.is_integer() and number >= 0)):
        raise ValueError(
            f"{column} is {cell!r}, not a {'whole' if kind is int else 'finite'} number"
        )
    if column == "success" and number > 1:
        raise ValueError(f"success is {cell!r}, not 0 or 1")
    marks.update(mark for mark in ".," if mark in cell)
    if len(marks) > 1 or (kind is int and column != "success" and _THOUSANDS.fullmatch(cell)):
        raise ValueError(
            f"{column} is {cell!r}, whose mark may stand for decimals or for thousands. Save the "
            "table with decimal points, and no mark for thousands"
        )
    return int(Decimal(digits)) if kind is int else number
