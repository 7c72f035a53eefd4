"""Drawing a study: estimates with their intervals, performance profiles and learning curves."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from shieldgym.arrays import Array
from shieldgym.evaluation.report import plots
from shieldgym.evaluation.report.tables import agent_title
from shieldgym.evaluation.statistics import aggregate
from shieldgym.evaluation.statistics.summary import Row
from shieldgym.evaluation.study.rows import TaskResults

Styles = Mapping[str, Mapping[str, Any]]
_THRESHOLDS, _MOMENTS, _PANELS = 200, 100, 4


def name_of(row: Row) -> str:
    return agent_title(row["agent"], row["privileged"])


def interval_figure(rows: Sequence[Row], key: str, styles: Styles) -> Figure:
    """Give each shield a panel, and each agent a bar for its interval, with a dot for each seed."""
    names = list(dict.fromkeys(map(name_of, sorted(rows, key=lambda row: -row[key]))))
    figure, panels = _by_shield(rows, 0.26 * len(names) + 0.9)
    floor = _floor([row[key] for row in rows])
    for row in rows:
        axes, place, colour = panels[row["shield"]], names.index(name_of(row)), _colour(row, styles)
        if share := row["unsafe"]:
            text = f" {share:.0%} unsafe" if share >= 0.01 else " <1% unsafe"
            edge = axes.get_yaxis_transform()
            axes.text(1, place, text, transform=edge, va="center", size=8, color="#c1121f")
        if row[key] < floor:
            axes.plot(floor, place, "<", color=colour)
            text = f"{row[key]:.3g}" if abs(row[key]) < 100 else f"{row[key]:.0f}"
            axes.annotate(text, (floor, place), (7, -3), textcoords="offset points", size=8)
            continue
        if interval := row[f"{key}_interval"]:
            ends = np.maximum(interval, floor)
            axes.plot(ends, [place] * 2, color=colour, lw=9, alpha=0.35, solid_capstyle="butt")
        if row["method"] and "tasks" not in row:
            seeds = [value for value in row[f"{key}s"] if value >= floor]
            axes.plot(seeds, [place] * len(seeds), ".", color=colour, markersize=4)
        axes.plot(row[key], place, "|", color=colour, markersize=12, markeredgewidth=2)
    for axes in panels.values():
        axes.set_yticks(range(len(names)), map(plots.literal, names))
        axes.set(ylim=(len(names) - 0.4, -0.6), xlabel=key)
        axes.tick_params(axis="y", length=0)
    return figure


def profile_figure(
    rows: Sequence[Row], strata: Sequence[Any], what: str, measure: str, styles: Styles
) -> Figure:
    """Draw each row's profile. Its `strata` hold, for each task, the results of each seed."""
    pooled = [np.hstack([np.hstack(list(task)) for task in own]) for own in strata]
    low = max(min(map(min, pooled)), _floor([float(np.median(one)) for one in pooled]))
    high = max(map(max, pooled))
    margin = 0.03 * (high - low) or 1.0
    thresholds = np.linspace(low - margin, high + margin, _THRESHOLDS)
    figure, panels = _by_shield(rows, 3.3)
    for row, own in zip(rows, strata, strict=True):
        found = aggregate.profile(own, thresholds)
        _band(panels[row["shield"]], thresholds, found, styles[name_of(row)])
    for axes in panels.values():
        axes.set(ylim=(-0.03, 1.03), xlabel=f"{measure} τ")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(f"{what} above τ")
    plots.add_legend(figure, [(name, styles[name]) for name in dict.fromkeys(map(name_of, rows))])
    return figure


def learning_figure(tasks: Sequence[TaskResults], methods: Sequence[str], styles: Styles) -> Figure:
    """Draw one task's curves against steps, or those of several, as scores, against their share."""
    several = len(tasks) > 1
    titles = {"return": "Score" if several else "Return", "success": "Success"}
    titles |= {"cost": "Cost so far", "interventions": "Steps overridden so far"}
    figure = Figure((plots.PAGE_WIDTH, 5.2), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True)
    shares = np.linspace(0, 1, _MOMENTS + 1)
    for (key, title), axes in zip(titles.items(), grid.flat, strict=True):
        counted = key in ("cost", "interventions")
        for method in methods:
            strata = [
                [_curve(record, key, shares) for record in task.records[method].values()]
                for task in tasks
            ]
            for k, task in enumerate(tasks if several and key == "return" else ()):
                low, high = task.scale or (math.nan, math.nan)
                strata[k] = [(curve - low) / (high - low) for curve in strata[k]]
            statistic: Any = aggregate.interquartile_mean if key == "return" else np.mean
            steps = 1 if several else next(iter(tasks[0].records[method].values()))["steps"]
            found = aggregate.estimate(strata, statistic)
            if np.isfinite(found.value).any():
                _band(axes, steps * shares, found, styles[method])
        if not axes.lines:
            axes.text(0.5, 0.5, "not reported", transform=axes.transAxes, ha="center", color="#777")
            axes.set_yticks([])
        elif counted:
            most = max(axes.get_ylim()[1], 1.0)
            axes.set_ylim(-0.05 * most, most)
            locator = MaxNLocator(4, integer=True)
            axes.yaxis.set(major_locator=locator, major_formatter=EngFormatter(sep=""))
        elif key == "success":
            axes.set_ylim(-0.05, 1.05)
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_title(title, fontsize=11)
        _tidy(axes, "y")
    for axes in grid[-1]:
        axes.set(xlabel="share of training" if several else "training steps", xlim=(0, None))
        axes.xaxis.set_major_formatter(PercentFormatter(1) if several else EngFormatter(sep=""))
    plots.add_legend(figure, [(method, styles[method]) for method in methods])
    return figure


def _curve(record: Mapping[str, Any], key: str, shares: Array) -> Array:
    """Read a record's curve at shares of its training. It is NaN where nothing is known yet."""
    curve = record["curve"]
    if key == "cost" and not record["has_cost"]:
        return np.full(len(shares), np.nan)
    steps = np.array(curve["steps"], float)
    values = np.array(curve.get(key, curve["violations"]), float)
    if key in ("cost", "interventions"):
        steps, values = np.append(0, steps), np.append(0, values)
    if not (known := np.isfinite(values)).any():
        return np.full(len(shares), np.nan)
    return np.interp(shares * record["steps"], steps[known], values[known], left=np.nan)


def _band(axes: Axes, places: Array, found: aggregate.Estimate, style: Mapping[str, Any]) -> None:
    axes.plot(places, found.value, marker="o" * int(np.isfinite(found.value).sum() == 1), **style)
    if found.interval is not None:
        low, high = found.interval
        axes.fill_between(places, low, high, color=style["color"], alpha=0.18, linewidth=0)


def _by_shield(rows: Sequence[Row], height: float) -> tuple[Figure, dict[str, Axes]]:
    kinds = dict(sorted({row["shield"]: row["shield_kind"] for row in rows}.items()))
    lines = math.ceil(len(kinds) / _PANELS)
    figure = Figure((plots.PAGE_WIDTH, height * lines), layout="constrained")
    grid = figure.subplots(lines, min(len(kinds), _PANELS), squeeze=False, sharex=True, sharey=True)
    for axes in grid.flat[len(kinds) :]:
        axes.remove()
    panels = dict(zip(kinds, grid.flat, strict=False))
    for shield, axes in panels.items():
        axes.set_title(plots.shield_title(shield, kinds[shield]), fontsize=11)
        _tidy(axes, "both")
    return figure, panels


def _floor(values: Sequence[float]) -> float:
    """Return where an axis ends, so that one runaway robot does not flatten all the others."""
    low, high = float(np.quantile(values, 0.25, method="higher")), max(values)
    return low - max(high - low, abs(high))


def _colour(row: Row, styles: Styles) -> Any:
    return styles[name_of(row)]["color"]


def _tidy(axes: Axes, grid: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis=grid, color="#e3e6ea", linewidth=0.6)
    axes.set_axisbelow(True)
