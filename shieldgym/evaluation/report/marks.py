"""What is drawn on a course besides paths: violations by kind, movers, and range sensors' rays."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle, Polygon

from shieldgym.arrays import Array

Look: TypeAlias = dict[str, Any]
VIOLATION: Look = {"marker": "x", "color": "#c1121f", "markersize": 4, "linestyle": ""}
RAY = "#5c7f67"
_SHAPES, _REDS = "xo^s+Dv*", ("#c1121f", "#6a040f", "#ff4d8d")
_LANE, _LANE_RIM = "#f6ecd2", "#d9c48f"
_HALF_RIM = np.exp(1j * np.pi * np.linspace(-0.5, 0.5, 17))


def violations(trace: Mapping[str, Any]) -> Iterator[tuple[str, Look, Array]]:
    """Yield each kind that a trace violates: its legend, its mark, and where it begins."""
    for k, (name, steps) in enumerate(trace.get("violations", {}).items()):
        shade, shape = divmod(k, len(_SHAPES))
        look = {"marker": _SHAPES[shape], "color": _REDS[shade % len(_REDS)], "markersize": 6}
        if steps:
            hollow = {"markerfacecolor": "none", "markeredgewidth": 1.2}
            yield f"violation: {name}", VIOLATION | look | hollow, np.array(steps)
    violated = np.flatnonzero(np.array(trace["margins"]) < 0)
    if "violations" not in trace and len(violated):
        yield "violation", VIOLATION, violated[np.diff(violated, prepend=-2) > 1]


def violation_keys(traces: Sequence[Mapping[str, Any]]) -> dict[str, Look]:
    """Return a legend's entries for the violations in some traces."""
    return {name: look for trace in traces for name, look, _ in violations(trace)}


def scene_keys(traces: Sequence[Mapping[str, Any]]) -> dict[str, Look]:
    """Return a legend's entries for any movers and rays."""
    keys: dict[str, Look] = {}
    if traces[0]["course"].get("movers"):
        keys["mover's lane"] = {"color": _LANE, "linewidth": 8}
        ring = {"marker": "o", "markersize": 11, "markerfacecolor": "none", "markeredgewidth": 0.8}
        keys["mover at the nearest pass"] = {"color": "#555", "linestyle": "", **ring}
    if any("rays" in trace for trace in traces):
        keys["range sensors"] = {"color": RAY, "linewidth": 0.5}
    return keys


def draw_lanes(axes: Axes, course: Mapping[str, Any]) -> None:
    """Draw all the ground that each mover can cover, with its deviation."""
    for mover in course.get("movers", ()):
        first, last = complex(*mover["from"][:2]), complex(*mover["to"][:2])
        cap = (mover["radius"] + mover.get("deviation", 0.0)) * _HALF_RIM
        cap = cap * np.exp(1j * np.angle(last - first))
        rim = np.concatenate([last + cap, first - cap])
        corners = np.column_stack([rim.real, rim.imag])
        axes.add_patch(Polygon(corners, facecolor=_LANE, edgecolor=_LANE_RIM, lw=0.6, zorder=0.7))


def nearest_passes(trace: Mapping[str, Any]) -> Iterator[tuple[Array, Array, float]]:
    """Yield the robot's place, the scheduled centre and the radius as each mover came nearest."""
    path = np.array(trace["path"])
    times = trace["period"] * np.arange(len(path))
    for mover in trace["course"].get("movers", ()):
        first, last = np.array(mover["from"][:2]), np.array(mover["to"][:2])
        shares = (1 - np.cos(2 * np.pi * times / mover["period"] + mover["phase"])) / 2
        centres = first + np.outer(shares, last - first)
        step = np.linalg.norm(centres - path, axis=1).argmin()
        yield path[step], centres[step], mover["radius"]


def draw_passes(axes: Axes, trace: Mapping[str, Any], colour: str) -> None:
    """A robot that stayed far from a lane gets no ring there, which would only hide the others."""
    far = np.ptp(trace["course"]["bounds"], axis=1).max() / 5
    for robot, centre, radius in nearest_passes(trace):
        if np.linalg.norm(robot - centre) < radius + far:
            axes.add_patch(
                Circle(tuple(centre), radius, fill=False, color=colour, lw=0.8, zorder=2)
            )
            link: Look = {"linestyle": ":", "linewidth": 0.9, "marker": ".", "markersize": 3}
            axes.plot(*np.transpose([robot, centre]), color=colour, **link)


def draw_rays(axes: Axes, trace: Mapping[str, Any], colour: str) -> None:
    """Draw the fans faintly and under the paths, with a dot where each ray ends."""
    for moment in trace.get("rays", ()):
        rays = np.array(moment["ends"])
        fan = LineCollection(list(rays), color=colour, linewidth=0.4, alpha=0.4, zorder=1.1)
        axes.add_collection(fan, autolim=False)
        axes.plot(*rays[:, 1].T, ".", color=colour, markersize=1.5, alpha=0.7, zorder=1.1)
