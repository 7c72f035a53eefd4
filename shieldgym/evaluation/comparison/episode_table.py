"""episodes.csv: writing rows, and reading them back even after a spreadsheet has saved them."""

import csv
import io
import math
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from shieldgym.errors import InputError
from shieldgym.evaluation.comparison.episode import Episode

_FIELDS = {field.name.rstrip("_"): field for field in fields(Episode)}
COLUMNS = tuple(_FIELDS)
HEADER = ",".join(COLUMNS) + "\n"
SINCE_FORMAT_2 = ("chatter", "disturbance_scale", "failure")
_ACTIVE = ("=", "+", "-", "@", "'")


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_ACTIVE) else cell


def lines(episodes: Iterable[Episode]) -> str:
    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows(
        [as_text(getattr(episode, field.name)) for field in _FIELDS.values()]
        for episode in episodes
    )
    return table.getvalue()


def parse(text: str, path: Path, absent: tuple[str, ...] = ()) -> list[Episode]:
    """Read a table that has every column but those `absent`. Errors name `path`."""
    text, columns = text.lstrip(), [column for column in COLUMNS if column not in absent]
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        header = [name.strip().lower() for name in next(reader, [])]
        if missing := [column for column in columns if header.count(column) != 1]:
            raise ValueError(f"it needs one column each of: {', '.join(missing)}")
        episodes = []
        for row in (row for row in reader if "".join(row).strip()):
            if len(row) != len(header):
                raise ValueError(f"it has {len(row)} cells under {len(header)} headings")
            cells = dict(zip(header, row, strict=True))
            values = {_FIELDS[one].name: _value(one, cells[one], delimiter) for one in columns}
            episodes.append(Episode(**values))
        return episodes
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from error


def _value(column: str, cell: str, delimiter: str) -> Any:
    kind, cell = _FIELDS[column].type, cell.strip()
    if kind is str:
        return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_ACTIVE) else cell
    if not cell and kind not in (int, float):
        return None
    try:
        number = float(cell.replace(",", ".") if delimiter != "," else cell)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise ValueError(
            f"{column} is {cell!r}, not a {'whole' if kind is int else 'finite'} number"
        )
    if kind is int:
        return int(cell) if cell.isdecimal() else int(number)
    return number
