"""The logs of one fit: choosing their columns, and accounting for every row."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.files import PathLike
from shieldgym.learners.logs import units
from shieldgym.learners.logs.cells import plain
from shieldgym.learners.logs.reading import SIGNALS, TIME_UNITS, Reading
from shieldgym.learners.logs.row_filter import parse_filter
from shieldgym.learners.logs.stretch import Stretch, hold_out
from shieldgym.learners.logs.table import Rows, Table, check_size

Paths: TypeAlias = PathLike | Sequence[PathLike]
_LONGEST_HOLE = 1.5  # in periods. Nothing is interpolated across a longer one


class Split(NamedTuple):
    """The rows to fit and the rows to score on.

    Attributes:
        scored_on: What `test` is, in words.
        notes: Which columns were read, and what became of each file's rows.
        runs: How many runs have a row that passes the filter.
    """

    train: list[Stretch]
    test: list[Stretch]
    scored_on: str
    notes: list[str]
    runs: int

    def too_few(self, found: str, least: int) -> InputError:
        """Return an error that says where the rows went."""
        advice = "Give longer logs, widen --where, shorten the steps, or change --hold-out."
        problem = f"The logs give {found}, and this needs {least}. {advice}"
        return InputError("\n".join([problem, *self.notes]))


class Logs:
    """Columns are chosen on the first log, and the others must have the same.

    Args:
        named: The columns of signals that `Reading` does not cover.
    """

    def __init__(self, paths: Paths, reading: Reading, **named: Sequence[str]) -> None:
        self.reading, self._fitted, self._tests = reading, _listed(paths), _listed(reading.test)
        self.all_paths = self._fitted + self._tests
        if not self._fitted:
            raise InputError("Name at least one log.")
        given = {**vars(reading), **named}
        self._named = {signal: _names(signal, given.get(signal, ())) for signal in SIGNALS}
        self._conditions = parse_filter(reading.where)
        self._expected = [
            name for signal in SIGNALS for group in self._choices(signal) for name in group
        ]
        for path in self.all_paths:
            check_size(path)
        self._first = Table(self._fitted[0], self._expected)

    def columns(self, signal: str) -> tuple[str, ...]:
        """Return a signal's columns: those named, or else the defaults that the log has most of."""
        if self._named[signal]:
            return self._named[signal]
        shares = {
            group: 1 - len(self._absent(group)) / len(group) for group in self._choices(signal)
        }
        return max(shares, key=shares.__getitem__) if any(shares.values()) else ()

    def read(self, *signals: str, period: float = math.inf) -> Split:
        """Read the signals and the time. `period` is the step that they will be resampled to."""
        wanted = ("time", *signals, *(["rollout"] if self.columns("rollout") else []))
        columns = {signal: self.columns(signal) for signal in wanted}
        self._require(columns)
        notes = ["Columns: " + "; ".join(f"{k} = {' '.join(v)}" for k, v in columns.items())]
        if "velocity" in columns:
            notes.append(f"The velocity is read in the {self.reading.frame} frame.")
        train: list[Stretch] = []
        test: list[Stretch] = []
        runs = 0
        for k, path in enumerate(self.all_paths):
            table = Table(path, self._expected) if k else self._first
            stretches, note, count = self._stretches(table, columns, period)
            (train if k < len(self._fitted) else test).extend(stretches)
            notes.append(f"{path}: {note}")
            runs += count
        if self._tests:
            scored_on = ", ".join(map(str, self._tests))
        elif self.reading.hold_out:
            train, test = hold_out(train, self.reading.hold_out)
            scored_on = f"the last {sum(map(len, test)):,} rows, held out"
        else:
            test, scored_on = train, "the fitted rows, as none were held out"
        return Split(train, test, scored_on, notes, runs)

    def _choices(self, signal: str) -> tuple[tuple[str, ...], ...]:
        return (self._named[signal],) if self._named[signal] else SIGNALS[signal].defaults

    def _absent(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if self._first.find(name) is None]

    def _require(self, columns: dict[str, tuple[str, ...]]) -> None:
        """Name everything that is missing at once, with the flags that supply it."""
        advice = []
        for signal, names in columns.items():
            tried = names or next(iter(self._choices(signal)), ())
            absent = ", ".join(map(repr, self._absent(tried)))
            if absent or not names:
                cause = f"no column {absent}" if absent else "none named"
                advice.append(f"\n  {signal}: {cause}. Pass --{signal} {SIGNALS[signal].usage}")
        if advice:
            raise self._first.lacking("lacks columns that this fit needs." + "".join(advice))

    def _stretches(
        self, table: Table, columns: dict[str, tuple[str, ...]], period: float
    ) -> tuple[list[Stretch], str, int]:
        """Return a log's stretches, the account of its rows, and its number of runs."""
        numeric = {signal: names for signal, names in columns.items() if signal != "rollout"}
        numbers = [name for names in numeric.values() for name in names]
        labels = list(columns.get("rollout", ()))
        for condition in self._conditions:
            (labels if isinstance(condition.value, str) else numbers).append(condition.column)
        rows = table.read(numbers, labels)
        time = rows.numbers[columns["time"][0]] * TIME_UNITS[self.reading.time_unit]
        runs = _runs(time, rows.labels[columns["rollout"][0]] if "rollout" in columns else None)
        for name in (*columns.get("inputs", ()), *columns.get("command", ())):
            # Nothing is applied after a run's last row, so loggers often leave it empty there.
            unused = (np.diff(runs, append=-1) != 0) & np.isnan(rows.numbers[name])
            rows.numbers[name][unused] = 0.0
        kept, filtered, note = self._select(rows, time, runs)
        if len(kept) < 2:
            for name, words in rows.labels.items():
                if found := sorted({*words} - {""}):
                    note += f" Its column {name} holds: {_first_few(found)}."
            raise InputError(f"{table.path} has too few rows to use: {note}")

        steps, new_run = np.diff(time[kept]), np.diff(runs[kept]) > 0
        if new_run.mean() > 0.5:
            raise InputError(
                f"In {table.path}, most rows begin a new run. Sort it by time, and check the "
                "columns of --time and --rollout."
            )
        if (usual := np.median(steps[~new_run])) > _LONGEST_HOLE * period:
            raise InputError(
                f"The rows of {table.path} are {usual:g} s apart, too far for steps of {period:g} "
                "s. Pass --time-unit ms, us or ns if its time is not in seconds, or a longer "
                "--period."
            )
        values = {
            signal: np.column_stack([rows.numbers[name][kept] for name in names])
            for signal, names in numeric.items()
            if signal != "time"
        }
        note += units.standardise(values, self.reading, table.path, rows.lines[kept])
        skips = np.diff(np.cumsum(filtered)[kept]) > 0
        cuts = np.flatnonzero(new_run | skips | (steps > _LONGEST_HOLE * period)) + 1
        if len(cuts) and period < math.inf:
            note += f" No step crosses its {len(cuts):,} pause(s), restart(s) or filtered part(s)."
        passed = np.flatnonzero(~filtered)
        openings = passed[np.diff(runs[passed], prepend=-1) > 0]
        opens = np.isin(kept, openings)
        whole = Stretch(time[kept] - time[kept[0]], values)
        stretches = [
            whole.part(first, end, opens_run=bool(opens[first]))
            for first, end in zip([0, *cuts], [*cuts, len(kept)], strict=True)
        ]
        return stretches, note, len(openings)

    def _select(self, rows: Rows, time: Array, runs: Array) -> tuple[Array, Array, str]:
        """Return the rows to use, which rows are filtered out, and an account of all."""
        filtered, gaps = np.zeros((2, len(time)), bool)
        for condition in self._conditions:
            filtered |= condition.fails(rows)
        for values in rows.numbers.values():
            gaps |= np.isnan(values)
        for words in rows.labels.values():
            gaps |= words == ""
        whole = np.flatnonzero(~filtered & ~gaps)
        repeated = whole[1:][(np.diff(time[whole]) == 0) & (np.diff(runs[whole]) == 0)]
        kept = np.setdiff1d(whole, repeated)
        parts = [
            f"{len(kept):,} of {len(time):,} rows used",
            f"{filtered.sum():,} filtered out" if self._conditions else "",
            _counted(rows.lines[gaps & ~filtered], "with gaps") or "none with gaps",
            _counted(rows.lines[repeated], "with a repeated time stamp"),
            _counted(rows.remarks, "more of text alone"),
        ]
        return kept, filtered, ", ".join(filter(None, parts)) + "."


def _runs(time: Array, labels: Array | None) -> Array:
    """Number the runs. One begins where the clock goes back, or the label changes."""
    begins = np.zeros(len(time), bool)
    stamped = np.flatnonzero(~np.isnan(time))
    begins[stamped[1:]] = np.diff(time[stamped]) < 0
    if labels is not None:
        known = np.flatnonzero(labels != "")
        begins[known[1:]] |= labels[known[1:]] != labels[known[:-1]]
    return np.cumsum(begins)


def _counted(lines: Sequence[int] | Array, what: str) -> str:
    if not len(lines):
        return ""
    return f"{len(lines):,} {what} (line{'s' * (len(lines) > 1)} {_first_few(lines)})"


def _first_few(items: Sequence[object] | Array) -> str:
    return ", ".join(map(str, items[:5])) + (", ..." if len(items) > 5 else "")


def _listed(paths: Paths) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def _names(signal: str, given: str | Sequence[str]) -> tuple[str, ...]:
    """Check how many columns a signal was given. One word may list them with commas."""
    names = tuple(filter(None, [given] if isinstance(given, str) else given))
    usage, sizes, _ = SIGNALS[signal]
    if len(names) == 1 and sizes != (1,):
        names = tuple(name.strip() for name in names[0].split(","))
    if names and sizes and len(names) not in sizes:
        raise InputError(f"--{signal} takes {usage}, not {' '.join(names)}.")
    if len({*names}) < len(names):
        raise InputError(f"--{signal} names a column twice: {' '.join(names)}.")
    if signal == "attitude" and len(names) == 4 and plain(names[0]).endswith("w"):
        return (*names[1:], names[0])
    return names
