"""The results of a comparison, in memory and on disk."""

import csv
import io
import json
import math
from dataclasses import astuple, dataclass, field, fields
from pathlib import Path
from typing import Any

from shieldgym.errors import InputError
from shieldgym.evaluation import summary
from shieldgym.evaluation.episode import COLUMNS, Episode
from shieldgym.files import PathLike, prepare_folder, read_json, read_text, write_atomically

FORMAT_VERSION = 1
FILE_NAMES = ("episodes.csv", "run.json", "report.html")
SIZE_LIMIT = 2**28


@dataclass(repr=False)
class Results:
    """What `compare` returns. Printing it gives the table.

    Attributes:
        settings: The arguments of the comparison, with the scenario written out in full.
        versions: The version of each package that took part.
        training: The training record of each agent that has one.
        traces: The true paths of the first few episodes, for the report.
        episodes: One `Episode` for each agent, shield and seed.
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    training: dict[str, dict[str, Any]]
    traces: list[dict[str, Any]] = field(default_factory=list)
    episodes: list[Episode] = field(default_factory=list)

    @property
    def complete(self) -> bool:
        """Whether every episode that was asked for has run."""
        pairings = len(self.settings["agents"]) * len(self.settings["shields"])
        return len(self.episodes) == pairings * self.settings["episodes"]

    def summary(self) -> list[dict[str, Any]]:
        """Return the table's numbers, as a dictionary for each agent and shield."""
        return summary.summarise(self.episodes, self.training)

    def __repr__(self) -> str:
        return summary.text_table(self.summary())

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write episodes.csv, run.json and report.html."""
        from shieldgym.evaluation.report import render_report

        folder = prepare_folder(folder, FILE_NAMES, overwrite)
        table = io.StringIO()
        csv.writer(table, lineterminator="\n").writerows([COLUMNS, *map(astuple, self.episodes)])
        write_atomically(folder / "episodes.csv", table.getvalue())
        run = {
            "format_version": FORMAT_VERSION,
            "complete": self.complete,
            "rows": len(self.episodes),
            "settings": self.settings,
            "versions": self.versions,
            "training": self.training,
        }
        # The paths go last and on one line, so that the rest stays readable.
        head = json.dumps(run, indent=2).removesuffix("\n}")
        write_atomically(
            folder / "run.json", f'{head},\n  "traces": {json.dumps(self.traces)}\n}}\n'
        )
        page = render_report(
            self.settings, self.versions, self.summary(), self.traces, self.complete
        )
        write_atomically(folder / "report.html", page)


def load_results(folder: PathLike) -> Results:
    """Open the folder that a comparison was saved to."""
    path, table = Path(folder) / "run.json", Path(folder) / "episodes.csv"
    run = read_json(path, FORMAT_VERSION, SIZE_LIMIT)
    kinds = {"rows": int, "settings": dict, "versions": dict, "training": dict, "traces": list}
    for key, kind in kinds.items():
        if not isinstance(run.get(key), kind):
            raise InputError(f"{path} is damaged: {key!r} is missing, or is not a {kind.__name__}.")
    episodes = _read_episodes(table)
    if len(episodes) != run["rows"]:
        raise InputError(f"{table} has {len(episodes)} rows, and run.json says {run['rows']}.")
    return Results(run["settings"], run["versions"], run["training"], run["traces"], episodes)


def _read_episodes(path: Path) -> list[Episode]:
    text = read_text(path, SIZE_LIMIT).lstrip()
    delimiter = max(",;\t", key=text.partition("\n")[0].count)  # a spreadsheet may have saved it
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        header = [name.strip().lower() for name in next(reader, [])]
        if missing := [column for column in COLUMNS if header.count(column) != 1]:
            raise ValueError(f"it needs one column each of: {', '.join(missing)}")
        rows = (row for row in reader if "".join(row).strip())
        return [_episode(header, row, delimiter) for row in rows]
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from error


def _episode(header: list[str], row: list[str], delimiter: str) -> Episode:
    if len(row) != len(header):
        raise ValueError(f"it has {len(row)} cells under {len(header)} headings")
    values: list[Any] = []
    for column, spec in zip(COLUMNS, fields(Episode), strict=True):
        cell = row[header.index(column)]
        if spec.type is str:
            values.append(cell.strip())
            continue
        try:
            number = float(cell.replace(",", ".") if delimiter != "," else cell)
        except ValueError:
            number = math.nan
        if not math.isfinite(number) or (spec.type is int and not number.is_integer()):
            kind = "a whole" if spec.type is int else "a finite"
            raise ValueError(f"{column} is {cell!r}, not {kind} number")
        whole = int(cell) if cell.isdecimal() else int(number)
        values.append(whole if spec.type is int else number)
    return Episode(*values)
