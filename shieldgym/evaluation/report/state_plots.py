"""Drawing one episode of a described system: each state against its limits, over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shieldgym.evaluation.report import marks, plots
from shieldgym.evaluation.report.shield_plots import Trace

_LIMIT: dict[str, Any] = {"color": "#c1121f", "linewidth": 0.9, "linestyle": "--"}
_FORBIDDEN, _ROW_HEIGHT = "#fbeaea", 1.15


def states_figure(traces: Sequence[Trace], agents: Sequence[str]) -> Figure:
    """Give each shield a column, with a row for each state, the margin and the interventions."""
    titles, first = plots.shields_of(traces), traces[0]["states"]
    shown, styles = list(dict.fromkeys(one["agent"] for one in traces)), plots.agent_styles(agents)
    rows = [*first["names"], "margin"]
    heights = [_ROW_HEIGHT] * len(rows) + [0.15 + 0.12 * len(shown)]
    width = plots.PAGE_WIDTH / max(len(titles), 2) * len(titles)
    figure = Figure((width, sum(heights) + 1.6), layout="constrained")
    grid = figure.subplots(
        len(heights), len(titles), squeeze=False, sharex="col", sharey="row", height_ratios=heights
    )
    for trace in traces:
        column = grid[:, list(titles).index(trace["shield"])]
        _draw_trace(column, trace, styles[trace["agent"]], shown.index(trace["agent"]))
    for row, name, limits in zip(grid, rows, [*first["limits"], (0.0, None)], strict=False):
        _draw_limits(row, *limits)
        row[0].set_ylabel(plots.literal(name))
    grid[-1, 0].set(ylim=(len(shown) - 0.5, -0.5), yticks=[])
    grid[-1, 0].set_ylabel("overridden", rotation=0, ha="right", va="center")
    for column, title in zip(grid.T, titles.values(), strict=True):
        column[0].set_title(title, fontsize=11)
        column[-1].set(xlabel="time (s)", xlim=(0, None))
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    entries = [(agent, styles[agent]) for agent in shown]
    keys = marks.violation_keys(traces) or {"violation": marks.VIOLATION}
    plots.add_legend(figure, [*entries, ("limit", _LIMIT), *keys.items()])
    return figure


def _draw_trace(column: Any, trace: Trace, style: dict[str, Any], lane: int) -> None:
    record, period, margins = trace["states"], trace["period"], np.array(trace["margins"])
    line = {**style, "linewidth": 1.0}
    for axes, values in zip(column, record["values"], strict=False):
        axes.plot(period * np.array(record["steps"]), values, **line)
    column[-2].plot(period * np.arange(len(margins)), margins, **line)
    for _, look, steps in marks.violations(trace):
        column[-2].plot(period * steps, margins[steps], zorder=3, **look)
    times = period * np.array(trace["interventions"], float)
    column[-1].vlines(times, lane - 0.4, lane + 0.4, style["color"], lw=0.5, rasterized=True)


def _draw_limits(row: Sequence[Axes], low: float | None, high: float | None) -> None:
    """Show the limits and all that lies between them, without letting a runaway flatten that."""
    limits = [limit for limit in (low, high) if limit is not None]
    seen = [value for axes in row for value in axes.dataLim.intervaly if np.isfinite(value)]
    bottom, top = min(*seen, *limits), max(*seen, *limits)
    if low is not None and high is not None:
        bottom, top = max(bottom, 2 * low - high), min(top, 2 * high - low)
    pad = 0.1 * (top - bottom) or 1.0
    for axes in row:
        for limit, edge in ((low, bottom - pad), (high, top + pad)):
            if limit is not None:
                axes.axhline(limit, **_LIMIT)
                axes.axhspan(limit, edge, color=_FORBIDDEN, linewidth=0, zorder=0)
        axes.set_ylim(bottom - pad, top + pad)
