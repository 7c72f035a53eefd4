"""Drawing a comparison as a whole: return against violations, the sweep, and learning curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter, PercentFormatter

from shieldgym.evaluation.report import plots
from shieldgym.evaluation.report.curves import learning_curve
from shieldgym.evaluation.statistics.kinds import CERTIFIED, UNPROVEN, UNSHIELDED
from shieldgym.evaluation.statistics.summary import Row
from shieldgym.registry import NO_SHIELD

_MARKERS = "osD^vPX*"
_UPRIGHT: dict[str, Any] = {"rotation": 90, "ha": "center", "va": "bottom", "size": 8}
_SHARES = (-0.05, 1.05)


def trade_off_figure(rows: Sequence[Row], agents: Sequence[str]) -> Figure:
    """Plot return against violations, with the clean rows spread out beside."""
    rows, styles = [row for row in rows if row["return"] is not None], plots.agent_styles(agents)
    kinds = {row["shield"]: row["shield_kind"] for row in rows}
    shielded = [shield for shield, kind in kinds.items() if kind != UNSHIELDED]
    markers = {
        shield: {"marker": _MARKERS[k % len(_MARKERS)]} for k, shield in enumerate(shielded, 1)
    }
    markers = {shield: {"marker": "o", "markerfacecolor": "white"} for shield in kinds} | markers
    clean = [row for row in rows if not row["unsafe_episodes"]]
    figure = Figure((plots.PAGE_WIDTH, 4.4), layout="constrained")
    strip, plane = figure.subplots(1, 2, sharey=True, width_ratios=[max(len(clean), 5), 25])
    floor = _floor([row["return"] for row in rows], [row["return"] for row in clean])
    for row in rows:
        look: dict[str, Any] = {"color": styles[row["agent"]]["color"], "linewidth": 1.1}
        rate, height = row["violations"] / row["episodes"], max(row["return"], floor)
        axes, x = (plane, rate) if rate else (strip, clean.index(row))
        if row["return"] < floor:
            text = f"← {row['return']:.0f}"  # turned upright, the arrow points down
            axes.annotate(text, (x, floor), (0, 7), textcoords="offset points", **_UPRIGHT)
        elif row["return_interval"]:
            axes.plot([x, x], np.maximum(row["return_interval"], floor), **look)
        axes.plot(x, height, markersize=7, zorder=3, **look, **markers[row["shield"]])
    label = "no violation"
    if clean:
        label += f"\n(chance below {np.ceil(1e3 * max(r['unsafe_bound'] for r in clean)) / 10:g}%)"
    strip.set(xlim=(-1, len(clean)), xticks=[], xlabel=label, ylabel="return", facecolor="#f1f8f3")
    rates = [row["violations"] / row["episodes"] for row in rows if row["violations"]] or [1.0]
    span = 10 ** np.floor(np.log10(min(rates) / 1.1)), 10 ** np.ceil(np.log10(max(rates) * 1.1))
    plane.set(xscale="log", xlim=span, xlabel="steps with a violation, per episode")
    plane.xaxis.set_major_formatter("{x:g}")
    plane.xaxis.set_minor_formatter(NullFormatter())
    for axes in (strip, plane):
        _tidy(axes)
    entries = [(agent, styles[agent]) for agent in dict.fromkeys(row["agent"] for row in rows)]
    neutral = "#999" if any(row.get("privileged") for row in rows) else "black"
    for shield, kind in kinds.items():
        name = _behind(shield, kind)
        entries.append((name, {"color": neutral, "linestyle": "", **markers[shield]}))
    plots.add_legend(figure, entries)
    return figure


def sweep_figure(rows: Sequence[Row], agents: Sequence[str]) -> Figure:
    """Give each shield a row: unsafe, uncertified and successful episodes at each scale."""
    shields, styles = list(dict.fromkeys(row["shield"] for row in rows)), plots.agent_styles(agents)
    scales = sorted({row["disturbance_scale"] for row in rows})
    shown = list(dict.fromkeys(row["agent"] for row in rows))
    figure = Figure((plots.PAGE_WIDTH, 1.9 * len(shields) + 1.2), layout="constrained")
    grid = figure.subplots(len(shields), 3, squeeze=False, sharex=True, sharey=True)
    for panels, shield in zip(grid, shields, strict=True):
        kind = next(row["shield_kind"] for row in rows if row["shield"] == shield)
        certifies = kind == CERTIFIED
        for k, agent in enumerate(shown):
            own = [row for row in rows if (row["agent"], row["shield"]) == (agent, shield)]
            # Scales stand evenly, and agents a little apart, so that equal shares all show.
            nudge = 0.15 * (k - (len(shown) - 1) / 2) / len(shown)
            places = [scales.index(row["disturbance_scale"]) + nudge for row in own]
            unsafe, uncertified = (
                [row[key] / row["episodes"] for row in own]
                for key in ("unsafe_episodes", "uncertified_episodes")
            )
            curves = unsafe, uncertified, [row["success"] for row in own]
            for axes, shares in zip(panels, curves, strict=True):
                if certifies or shares is not uncertified:
                    axes.plot(places, shares, marker="o", markersize=3.5, **styles[agent])
        panels[0].set_ylabel(plots.shield_title(shield, kind))
        if not certifies:
            panels[1].text((len(scales) - 1) / 2, 0.5, "no certificate", ha="center", color="#777")
    edge = np.interp(1.0, scales, range(len(scales)), left=-0.5, right=len(scales)) + 0.12
    for axes in grid.flat:
        axes.axvspan(edge, len(scales), color="#f0f1f3", zorder=0)
        axes.set(xlim=(-0.3, len(scales) - 0.7), ylim=_SHARES)
        axes.set_xticks(range(len(scales)), [f"{scale:g}" for scale in scales])
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        _tidy(axes)
    for column, title in zip(grid.T, ("Unsafe", "Uncertified", "Successful"), strict=True):
        column[0].set_title(f"{title} episodes", fontsize=11)
        column[-1].set_xlabel("scale of disturbance")
    plots.add_legend(figure, [(agent, styles[agent]) for agent in shown])
    return figure


def learning_figure(records: Mapping[str, Mapping[str, Any]], agents: Sequence[str]) -> Figure:
    """Draw each training record's curve. The cost gets a panel if it is not the violations."""
    curves = {agent: learning_curve(record) for agent, record in records.items()}
    titles = {
        "return": "Return",
        "success": "Success",
        "violations": "Violations so far",
        "interventions": "Interventions so far",
    }
    if any((abs(one["cost"] - one["violations"]) > 0).any() for one in curves.values()):
        titles["cost"] = "Cost so far"
    if any(np.isfinite(one["multiplier"]).any() for one in curves.values()):
        titles["multiplier"] = "Multiplier on the cost"
    styles, columns = plots.agent_styles(agents), 2 if len(titles) == 4 else 3
    figure = Figure((plots.PAGE_WIDTH, 5.2), layout="constrained")
    last = max(1.0, *(one["steps"].max(initial=0) for one in curves.values()))
    for k, (key, title) in enumerate(titles.items()):
        axes, most = figure.add_subplot(2, columns, k + 1), 0.0
        for agent, curve in curves.items():
            if count := np.isfinite(values := curve[key]).sum():
                axes.plot(curve["steps"], values, marker="o" * int(count == 1), **styles[agent])
                most = np.nanmax(values, initial=most)
        if not axes.lines:
            early = key in ("return", "success") and not figure.axes[0].lines
            text = "too few episodes ended" if early else "not reported"
            axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", color="#777")
            axes.set_yticks([])
        elif key == "success":
            axes.set_ylim(_SHARES)
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        elif key != "return":
            axes.set_ylim(-0.05 * (most or 1), 1.05 * (most or 1))
            axes.yaxis.set_major_locator(
                MaxNLocator(4, integer=key in ("violations", "interventions"))
            )
            axes.yaxis.set_major_formatter(_counts() if most >= 1000 else "{x:g}")
        axes.set_title(title, fontsize=11)
        axes.set_xlim(0, 1.03 * last)
        axes.xaxis.set(major_locator=MaxNLocator(5, integer=True), major_formatter=_counts())
        if k + columns >= len(titles):
            axes.set_xlabel("training steps")
        _tidy(axes)
    entries = [(f"{agent} ({_setting(one)})", styles[agent]) for agent, one in records.items()]
    plots.add_legend(figure, entries)
    return figure


def _floor(returns: Sequence[float], clean: Sequence[float]) -> float:
    """Return where the axis ends, so that one runaway robot does not flatten all the others."""
    least = min([*clean, float(np.median(returns))])
    return least - max(max(returns) - least, 0.5 * abs(least), 1.0)


def _setting(record: Mapping[str, Any]) -> str:
    shield = record.get("shield", NO_SHIELD)
    kind = CERTIFIED if record.get("has_proof", True) else UNPROVEN
    return _behind(shield, UNSHIELDED if shield == NO_SHIELD else kind)


def _behind(shield: str, kind: str) -> str:
    if kind == UNSHIELDED:
        return "no shield"
    return f"behind {shield}" + ", no proof" * (kind == UNPROVEN)


def _counts() -> EngFormatter:
    return EngFormatter(sep="")


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e3e6ea", linewidth=0.6)
    axes.set_axisbelow(True)
