"""The results of a comparison, in memory and on disk."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from shieldgym.claims import claimed
from shieldgym.errors import InputError, check_choice
from shieldgym.evaluation.comparison import constraint_log, episode_table, stored
from shieldgym.evaluation.comparison.episode import Episode, Outcome
from shieldgym.evaluation.comparison.references import Scoring, is_marked, unmarked
from shieldgym.evaluation.comparison.stored import (
    CONSTRAINTS,
    EPISODES,
    FILE_NAMES,
    LATEX,
    MARKDOWN,
    REFERENCE_EPISODES,
    REPORT,
    RUN,
    SIZE_LIMIT,
    TRACES,
)
from shieldgym.evaluation.report import export, tables
from shieldgym.evaluation.statistics import reliance, summary
from shieldgym.evaluation.statistics.kinds import CERTIFIED, UNPROVEN, UNSHIELDED, shield_kind
from shieldgym.evaluation.statistics.score import Scorer
from shieldgym.evaluation.statistics.summary import Row
from shieldgym.files import (
    PathLike,
    read_json,
    read_text,
    write_atomically,
)

__all__ = ["Results", "load_results"]

FORMAT_VERSION = 4
"""Format 4 added scores and privileged agents. A run is saved in the oldest that holds it."""
_SINCE_FORMAT_3 = {"own_environment", "own_shields", "wrappers", "agent_wrappers"}
"""Settings for a user's own parts. Format 3 added them, and redrawn starts."""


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
        scoring: How the scores are measured, or None if there are none.
        references: The episodes of the score's references that are not among `episodes`.
        altered: Each [agent, shield] whose returns or episodes a wrapper may have changed.
        privileged: The agents that see the truth.
        overlaps: For an agent that was trained on these "layouts" or "seeds", what is said of it.
        constraint_names: The environment's kinds of constraint.
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    training: dict[str, dict[str, Any]]
    traces: list[dict[str, Any]] = field(default_factory=list)
    episodes: list[Episode] = field(default_factory=list)
    fingerprints: dict[str, str | None] = field(default_factory=dict)
    unreported: list[str] = field(default_factory=list)
    scoring: Scoring | None = None
    references: list[Episode] = field(default_factory=list)
    altered: list[list[str]] = field(default_factory=list)
    privileged: list[str] = field(default_factory=list)
    overlaps: dict[str, dict[str, str]] = field(default_factory=dict)
    constraint_names: list[str] = field(default_factory=list)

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
        return len(self.episodes) == self.planned and not self.missing_references

    @property
    def missing_references(self) -> int:
        """How many episodes the score's references have yet to run."""
        apart = self.scoring.apart if self.scoring else []
        done = sum(one.agent in apart for one in self.references)
        return len(apart) * self.settings["episodes"] - done

    @property
    def notices(self) -> list[str]:
        """A sentence on each of the environment's own agents that was left out."""
        left_out = self.settings.get("left_out", {})
        return [f"{agent} is left out: {why}." for agent, why in left_out.items()]

    @property
    def has_redraws(self) -> bool:
        """Whether a shield refused the first start of any episode, so that another was drawn."""
        return any(one.redrawn_starts for one in self.episodes)

    def shield_kind(self, label: str) -> str:
        """Say whether a shield is "certified", has "no proof", or is "none"."""
        return shield_kind(label, self.settings.get("own_shields", {}))

    def add(self, outcome: Outcome) -> None:
        """Take in an episode that has finished."""
        episode = outcome.episode
        if outcome.altered and [episode.agent, episode.shield] not in self.altered:
            self.altered = sorted([*self.altered, [episode.agent, episode.shield]])
        if is_marked(episode.agent):
            self.references.append(
                replace(episode, agent=unmarked(episode.agent), violated=(), intervened_for=())
            )
            return
        if outcome.trace is not None:
            self.traces.append(json.loads(json.dumps(outcome.trace)))
        self.episodes.append(episode)
        self.unreported = [key for key in self.unreported if key not in outcome.reported]

    def summary(self) -> list[Row]:
        """Return the tables' numbers, as a dictionary for each agent and shield."""
        return self._rows([one for one in self.episodes if one.disturbance_scale == self.scale])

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
        """Return each agent minus the baseline, and each shield's effect.

        By default, the baseline is the first agent that is not privileged.
        """
        if baseline is None:
            baseline = min(self.settings["agents"], key=lambda agent: agent in self.privileged)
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
                "privileged": key[0] in self.privileged,
                "other_privileged": other[0] in self.privileged,
            }
            for key, other in pairs
            if other != key and other in groups
        ]

    def tables(
        self, paired: bool = True, constraints: bool = False, alone: bool = False
    ) -> list[tables.Table]:
        """Return the main tables, and the sweep's if there is one.

        With `paired`, the paired differences follow, and with `constraints` the counts by kind.
        With `alone`, the second table also shows how each agent does without its shield.
        """
        rows = self.sweep()
        main = [row for row in rows if row["disturbance_scale"] == self.scale]
        found = tables.main_tables(main, alone)
        notes = [
            *self.notices,
            *tables.score_notes(main, self.scoring.shield if self.scoring else ""),
        ]
        alerts = [text for one in self.overlaps.values() for text in one.values() if paired]
        found[0] = found[0]._replace(notes=notes, alerts=alerts)
        if len(self.scales) > 1:
            found.append(tables.sweep_table(rows))
        if paired and (differences := self.differences()):
            found.append(tables.difference_table(differences))
        if constraints and main and self.constraint_names:
            found.append(tables.constraint_table(main))
        return [tables.without_unreported(table, self.unreported) for table in found]

    def to_markdown(self) -> str:
        return export.markdown(self.tables(constraints=True, alone=True))

    def to_latex(self) -> str:
        """Return a `tabular` for each table. They need the package booktabs."""
        return export.latex(self.tables(constraints=True, alone=True))

    def __repr__(self) -> str:
        return export.text(self.tables(paired=False, alone=True), export.terminal_width())

    def sort(self) -> None:
        """Put episodes and traces in the order of the settings, whichever finished first."""
        places = {tuple(pairing): k for k, pairing in enumerate(self.settings["pairings"])}
        last = len(places)
        self.episodes.sort(key=lambda one: (places.get(one.case[:2], last), *one.case))
        self.references.sort(key=lambda one: one.case)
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
        shown = self.tables(constraints=True, alone=True)
        write_atomically(folder / MARKDOWN, export.markdown(shown))
        write_atomically(folder / LATEX, export.latex(shown))
        write_atomically(folder / REPORT, render_report(self, shown))

    def write_episodes(self, folder: Path) -> None:
        write_atomically(folder / TRACES, "".join(json.dumps(one) + "\n" for one in self.traces))
        if self.constraint_names:
            write_atomically(folder / CONSTRAINTS, constraint_log.lines(self.episodes))
        if self._has_reference_table:
            write_atomically(
                folder / REFERENCE_EPISODES, episode_table.table(self.references, True)
            )
        write_atomically(folder / EPISODES, episode_table.table(self.episodes, self.has_redraws))

    def write_run(self, folder: Path, running: bool) -> None:
        """While rows are being appended, their number is null."""
        redraws = {"has_redraws": True} if self.has_redraws else {}
        version = 3 if redraws or _SINCE_FORMAT_3 & self.settings.keys() else 2
        optional = {
            "scoring": self.scoring and asdict(self.scoring),
            "reference_rows": 0 if running else len(self.references),
            "privileged": self.privileged,
            "overlaps": self.overlaps,
            "constraint_names": self.constraint_names,
        }
        run = {
            "format_version": 4 if self.scoring or self.privileged else version,
            "complete": self.complete and not running,
            "rows": None if running else len(self.episodes),
            "settings": self.settings,
            "versions": self.versions,
            "fingerprints": self.fingerprints,
            "training": self.training,
            "unreported": self.unreported,
            "altered": self.altered,
            **redraws,
            **{key: value for key, value in optional.items() if value},
        }
        write_atomically(folder / RUN, json.dumps(run, indent=2) + "\n")

    @property
    def _has_reference_table(self) -> bool:
        return bool(self.references or (self.scoring and self.scoring.apart))

    def _rows(self, episodes: list[Episode]) -> list[Row]:
        scorer = Scorer(self.scoring, self.episodes, self.references, self.altered)
        groups = summary.grouped(episodes)
        return [
            {
                **row,
                "shield_kind": self.shield_kind(row["shield"]),
                "privileged": row["agent"] in self.privileged,
                "trained_on": list(self.overlaps.get(row["agent"], ())),
                **scorer(row["agent"], row["shield"], row["disturbance_scale"])._asdict(),
                **self._reliance(row, groups, scorer)._asdict(),
            }
            for row in summary.summarise(episodes, self.training)
        ]

    def _reliance(
        self, row: Row, groups: dict[tuple[str, str, float], list[Episode]], scorer: Scorer
    ) -> reliance.Reliance:
        agent, shield, scale = row["agent"], row["shield"], row["disturbance_scale"]
        if self.shield_kind(shield) == UNSHIELDED:
            return reliance.Reliance()
        for (other, label, other_scale), alone in groups.items():
            if (other, other_scale, self.shield_kind(label)) == (agent, scale, UNSHIELDED):
                return reliance.reliance(groups[agent, shield, scale], alone, scorer)
        bare = [x for x in self.settings["shields"] if self.shield_kind(x) == UNSHIELDED]
        if any([agent, label] in self.settings["pairings"] for label in bare):
            return reliance.Reliance(unshielded_note=reliance.UNFINISHED)
        options = self.training.get(agent, {}).get("shield_options") or {}
        observes = bare or options.get("observe_state")  # nothing else leaves a pairing out
        return reliance.Reliance(
            unshielded_note=reliance.OBSERVES if observes else reliance.NOT_ASKED
        )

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
    _take_labels(results, run, path)
    if run["format_version"] == 1:
        _upgrade(results, run, path)
    else:
        _check_kinds(path, run, fingerprints=dict)
        _check_kinds(path, settings, pairings=list, sweep=list)
        results.fingerprints = run["fingerprints"]
        absent = () if run.get("has_redraws") else (episode_table.REDRAWN,)
        if running:
            results.episodes = stored.read_unfinished(table, absent)
        else:
            results.episodes = episode_table.parse(read_text(table, SIZE_LIMIT), table, absent)
    if not running and len(results.episodes) != run.get("rows"):
        rows = len(results.episodes)
        raise InputError(f"{table} has {rows} rows, and run.json says {run.get('rows')}.")
    if running or len(results.episodes) <= results.planned:  # else a program joined several runs
        results.episodes = episode_table.matched(results.episodes, settings, results.scales, table)
    stored.check_distinct(results.episodes, table)
    if run["format_version"] > 1:
        results.traces = _read_traces(path.with_name(TRACES), results)
    if results.constraint_names:
        by_case = {one.case: one for one in results.episodes}
        stored.read_lines(
            path.with_name(CONSTRAINTS), lambda one: constraint_log.attach(one, by_case, running)
        )
        results.episodes = list(by_case.values())
    if results.scoring is not None:
        count = None if running else run.get("reference_rows", 0)
        results.references = stored.read_references(
            path.with_name(REFERENCE_EPISODES),
            settings,
            results.scoring.shield,
            results.scale,
            count,
        )
    results.sort()
    return results


def _take_labels(results: Results, run: dict[str, Any], path: Path) -> None:
    """Read what run.json says of scores, privilege, training and constraints, if it says any."""
    settings = results.settings
    try:
        results.privileged = _texts(run.get("privileged", []))
        results.constraint_names = _texts(run.get("constraint_names", []))
        results.overlaps = run.get("overlaps", {})
        for texts in (*results.overlaps.values(), settings.get("left_out", {})):
            _texts(list(texts.values()))
        # A run that did not watch its wrappers cannot vouch for them.
        unwatched = [
            [agent, shield]
            for agent, shield in settings.get("pairings", ())
            if "wrappers" in settings
            or agent in settings.get("agent_wrappers", ())
            or shield in settings.get("own_shields", ())
        ]
        results.altered = [_texts(pair) for pair in run.get("altered", sorted(unwatched))]
        if "scoring" in run:
            results.scoring = scoring = Scoring(**run["scoring"])
            _check_kinds(
                path,
                vars(scoring),
                shield=str,
                rows=dict,
                fingerprints=dict,
                shown=bool,
                refusal=str,
            )
            if any(len(_texts(pair)) != 2 for pair in scoring.rows.values()):
                raise ValueError("a reference of its score is not an agent and a shield")
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}.") from error


def _texts(value: Any) -> list[str]:
    if not (isinstance(value, list) and all(isinstance(one, str) for one in value)):
        raise TypeError(f"{value!r:.80} is not a list of texts")
    return value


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


def _read_traces(path: Path, results: Results) -> list[dict[str, Any]]:
    """A trace is written before its row, so one without a row is dropped."""
    finished, traces = {one.case for one in results.episodes}, []

    def take(trace: Any) -> None:
        if (trace["agent"], trace["shield"], results.scale, trace["seed"]) in finished:
            traces.append(trace)

    stored.read_lines(path, take)
    return traces
