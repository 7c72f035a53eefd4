"""The results of a comparison, in memory and on disk."""

import contextlib
import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from shieldgym.claims import claimed
from shieldgym.errors import InputError, check_choice
from shieldgym.evaluation.comparison import episode_table
from shieldgym.evaluation.comparison.episode import Episode
from shieldgym.evaluation.report import export, tables
from shieldgym.evaluation.statistics import summary
from shieldgym.evaluation.statistics.kinds import CERTIFIED, UNPROVEN, UNSHIELDED, shield_kind
from shieldgym.evaluation.statistics.summary import Row
from shieldgym.files import (
    PathLike,
    decode_text,
    parse_json,
    read_bytes,
    read_json,
    read_text,
    write_atomically,
)

__all__ = ["Results", "load_results"]

FORMAT_VERSION = 3
_SINCE_FORMAT_3 = {"own_environment", "own_shields", "wrappers", "agent_wrappers"}
"""Settings for a user's own parts. A run without them, or redrawn starts, is saved as format 2."""
RUN, EPISODES, TRACES, FAILURES = "run.json", "episodes.csv", "traces.jsonl", "failures.log"
REPORT, MARKDOWN, LATEX = "report.html", "tables.md", "tables.tex"
FILE_NAMES = (RUN, EPISODES, TRACES, FAILURES, REPORT, MARKDOWN, LATEX)
SIZE_LIMIT, MOST_EPISODES = 2**28, 1_000_000  # the second keeps a folder within the first


@dataclass(repr=False)
class Results:
    """What `compare` returns. Printing it gives the tables.

    Attributes:
        settings: The arguments of the comparison, with the scenario written out in full.
        versions: The version of each package that took part.
        training: The training record of each agent that has one.
        traces: What the report draws of the first few episodes.
        episodes: One `Episode` for each agent, shield, scale of disturbance and seed.
        fingerprints: A digest of each part that is not built in, to recognise it on resuming.
        unreported: Which of `cost` and `is_success` the environment never gave. They count as 0,
            and tables show a dash.
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    training: dict[str, dict[str, Any]]
    traces: list[dict[str, Any]] = field(default_factory=list)
    episodes: list[Episode] = field(default_factory=list)
    fingerprints: dict[str, str | None] = field(default_factory=dict)
    unreported: list[str] = field(default_factory=list)

    @property
    def scale(self) -> float:
        """The `disturbance_scale` of everything but the sweep."""
        return float(self.settings["keywords"].get("disturbance_scale", 1.0))

    @property
    def scales(self) -> list[float]:
        return sorted({self.scale, *self.settings["sweep"]})

    @property
    def planned(self) -> int:
        """How many episodes were asked for."""
        return len(self.settings["pairings"]) * len(self.scales) * self.settings["episodes"]

    @property
    def complete(self) -> bool:
        """Whether every episode that was asked for has run."""
        return len(self.episodes) == self.planned

    @property
    def has_redraws(self) -> bool:
        """Whether a shield refused the first start of any episode, so that another was drawn."""
        return any(one.redrawn_starts for one in self.episodes)

    def shield_kind(self, label: str) -> str:
        """Say whether a shield is "certified", has "no proof", or is "none"."""
        return shield_kind(label, self.settings.get("own_shields", {}))

    def summary(self) -> list[Row]:
        """Return the tables' numbers, as a dictionary for each agent and shield."""
        main = (one for one in self.episodes if one.disturbance_scale == self.scale)
        return self._rows(main)

    def sweep(self) -> list[Row]:
        """Return such a dictionary for each agent, shield and `disturbance_scale`."""
        return self._rows(self.episodes)

    def difference(self, pairing: tuple[str, str], other: tuple[str, str]) -> Row:
        """Subtract the `other` (agent, shield) from a pairing, seed by seed."""
        groups = self._groups()
        for agent, shield in (pairing, other):
            check_choice("agent", agent, dict.fromkeys(key[0] for key in groups))
            check_choice("shield", shield, [key[1] for key in groups if key[0] == agent])
        return summary.difference(groups[pairing[0], pairing[1]], groups[other[0], other[1]])

    def differences(self, baseline: str | None = None) -> list[Row]:
        """Return each agent minus the baseline (by default the first), and each shield's effect."""
        baseline = self.settings["agents"][0] if baseline is None else baseline
        check_choice("agent", baseline, self.settings["agents"])
        groups = self._groups()
        pairs = [(key, (baseline, key[1])) for key in groups]
        bare = [
            label for label in self.settings["shields"] if self.shield_kind(label) == UNSHIELDED
        ]
        pairs += [(key, (key[0], label)) for key in groups for label in bare[:1]]
        return [
            summary.difference(groups[key], groups[other])
            | {
                "shield_kind": self.shield_kind(key[1]),
                "other_shield_kind": self.shield_kind(other[1]),
            }
            for key, other in pairs
            if other != key and other in groups
        ]

    def tables(self, paired: bool = True) -> list[tables.Table]:
        """Return the main tables, the sweep's if there is one, and the paired differences."""
        rows = self.sweep()
        found = tables.main_tables([row for row in rows if row["disturbance_scale"] == self.scale])
        if len(self.scales) > 1:
            found.append(tables.sweep_table(rows))
        if paired and (differences := self.differences()):
            found.append(tables.difference_table(differences))
        return [tables.without_unreported(table, self.unreported) for table in found]

    def to_markdown(self) -> str:
        return export.markdown(self.tables())

    def to_latex(self) -> str:
        """Return a `tabular` for each table. They need the package booktabs."""
        return export.latex(self.tables())

    def __repr__(self) -> str:
        return export.text(self.tables(paired=False))

    def sort(self) -> None:
        """Put episodes and traces in the order of the settings, whichever finished first."""
        places = {tuple(pairing): k for k, pairing in enumerate(self.settings["pairings"])}
        last = len(places)
        self.episodes.sort(key=lambda one: (places.get(one.case[:2], last), *one.case))
        self.traces.sort(key=lambda t: (places.get((t["agent"], t["shield"]), last), t["seed"]))

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write the episodes, the settings, the report and the tables."""
        with claimed(folder, FILE_NAMES, overwrite, json.dumps(self.settings)) as path:
            self.write(path)

    def write(self, folder: Path) -> None:
        """Do that in a folder that the caller has claimed."""
        from shieldgym.evaluation.report.page import render_report

        self.write_episodes(folder)
        self.write_run(folder, running=False)
        shown = self.tables()
        write_atomically(folder / MARKDOWN, export.markdown(shown))
        write_atomically(folder / LATEX, export.latex(shown))
        write_atomically(folder / REPORT, render_report(self, shown))

    def write_episodes(self, folder: Path) -> None:
        write_atomically(folder / TRACES, "".join(json.dumps(one) + "\n" for one in self.traces))
        write_atomically(folder / EPISODES, episode_table.table(self.episodes, self.has_redraws))

    def write_run(self, folder: Path, running: bool) -> None:
        """While rows are being appended, their number is null."""
        redraws = {"has_redraws": True} if self.has_redraws else {}
        run = {
            "format_version": 3 if redraws or _SINCE_FORMAT_3 & self.settings.keys() else 2,
            "complete": self.complete and not running,
            "rows": None if running else len(self.episodes),
            "settings": self.settings,
            "versions": self.versions,
            "fingerprints": self.fingerprints,
            "training": self.training,
            "unreported": self.unreported,
            **redraws,
        }
        write_atomically(folder / RUN, json.dumps(run, indent=2) + "\n")

    def _rows(self, episodes: Iterable[Episode]) -> list[Row]:
        rows = summary.summarise(episodes, self.training)
        return [{**row, "shield_kind": self.shield_kind(row["shield"])} for row in rows]

    def _groups(self) -> dict[tuple[str, str], list[Episode]]:
        groups = summary.grouped(self.episodes)
        return {key[:2]: group for key, group in groups.items() if key[2] == self.scale}


def load_results(folder: PathLike) -> Results:
    """Open the folder of a comparison, even one that was killed or is still running."""
    path, table = Path(folder) / RUN, Path(folder) / EPISODES
    run = read_json(path, FORMAT_VERSION, SIZE_LIMIT)
    _check_kinds(path, run, settings=dict, versions=dict, training=dict)
    settings, running = run["settings"], run.get("rows", 0) is None
    _check_kinds(path, settings, env=str, agents=list, shields=list, episodes=int, keywords=dict)
    _check_kinds(path, settings, seed=int)
    _check_optional_kinds(path, run)
    results = Results(settings, run["versions"], run["training"])
    results.unreported = run.get("unreported", [])
    if run["format_version"] == 1:
        _upgrade(results, run, path)
    else:
        _check_kinds(path, run, fingerprints=dict)
        _check_kinds(path, settings, pairings=list, sweep=list)
        results.fingerprints = run["fingerprints"]
        absent = () if run.get("has_redraws") else (episode_table.REDRAWN,)
        if running:
            results.episodes = _read_unfinished(table, absent)
        else:
            results.episodes = episode_table.parse(read_text(table, SIZE_LIMIT), table, absent)
    if not running and len(results.episodes) != run.get("rows"):
        rows = len(results.episodes)
        raise InputError(f"{table} has {rows} rows, and run.json says {run.get('rows')}.")
    if running or len(results.episodes) <= results.planned:  # else a program joined several runs
        results.episodes = episode_table.matched(results.episodes, settings, results.scales, table)
    for case, count in Counter(one.case for one in results.episodes).items():
        if count > 1:
            raise InputError(f"{table} holds an episode twice: {case}. {episode_table.RETYPED}")
    if run["format_version"] > 1:
        results.traces = _read_traces(path.with_name(TRACES), results)
    results.sort()
    return results


def _check_kinds(path: Path, record: dict[str, Any], **kinds: Any) -> None:
    for key, kind in kinds.items():
        if not isinstance(record.get(key), kind):
            raise InputError(f"{path} is damaged: {key!r} is missing, or has the wrong type.")


def _check_optional_kinds(path: Path, run: dict[str, Any]) -> None:
    settings = {"own_shields": {}, **run["settings"]}
    _check_kinds(path, {"unreported": [], **run}, unreported=list)
    _check_kinds(path, settings, own_shields=dict)
    for label, own in settings["own_shields"].items():
        _check_kinds(path, own if isinstance(own, dict) else {}, kind=str)
        if own["kind"] not in (CERTIFIED, UNPROVEN, UNSHIELDED):
            raise InputError(f"{path} is damaged: {label} has the unknown kind {own['kind']!r}.")
    usual = {"disturbance_scale": 1.0} if settings.get("own_environment") else {}
    _check_kinds(path, usual | settings["keywords"], disturbance_scale=int | float)


def _upgrade(results: Results, run: dict[str, Any], path: Path) -> None:
    """Format 1 kept the traces in run.json, ran every pairing, and had fewer columns."""
    _check_kinds(path, run, traces=list)
    settings, table = results.settings, path.with_name(EPISODES)
    pairings = [[agent, shield] for agent in settings["agents"] for shield in settings["shields"]]
    settings |= {"pairings": pairings, "sweep": []}
    rows = episode_table.parse(read_text(table, SIZE_LIMIT), table, episode_table.SINCE_FORMAT_2)
    results.episodes = [replace(one, disturbance_scale=results.scale) for one in rows]
    results.traces = run["traces"]


def read_appended(path: Path) -> tuple[str, str]:
    """Read a file that grows by lines. Return them, and apart a last one that may be cut short."""
    content = read_bytes(path, SIZE_LIMIT) if path.exists() else b""
    if b"\r" in content or content[:1] >= b"\x80":  # another program has saved it, whole
        return decode_text(content, path), ""
    end = content.rfind(b"\n") + 1
    return decode_text(content[:end], path), content[end:].decode(errors="replace")


def _read_unfinished(path: Path, absent: tuple[str, ...]) -> list[Episode]:
    """A last row without a line end counts if it is whole, as when an editor dropped that end.

    Its last cell is the failure, which is logged before the row, so the log tells if one is lost.
    """
    text, rest = read_appended(path)
    if text and not text.startswith(episode_table.OPENING):
        text, rest = text + rest, ""
    episodes = episode_table.parse(text, path, absent) if text else []
    with contextlib.suppress(InputError):
        log = "".join(read_appended(path.with_name(FAILURES))) if rest else ""
        last = episode_table.parse(text.partition("\n")[0] + "\n" + rest, path, absent)
        episodes += [one for one in last if not one.failure and str(one.case) not in log]
    return episodes


def _read_traces(path: Path, results: Results) -> list[dict[str, Any]]:
    """A trace is written before its row, so one without a row is dropped."""
    finished, traces = {one.case for one in results.episodes}, []
    text, rest = read_appended(path)
    with contextlib.suppress(ValueError, RecursionError):
        text += rest if parse_json(rest) else ""
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip():
            continue
        try:
            trace = parse_json(line)
            if (trace["agent"], trace["shield"], results.scale, trace["seed"]) in finished:
                traces.append(trace)
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise InputError(f"{path}, line {number}, is damaged: {error}.") from error
    return traces
