"""What is kept of the first few episodes, so that the report can draw them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.core.base import PlantOwner
from shieldgym.envs.core.host import Host
from shieldgym.wrappers import stack
from shieldgym.wrappers.described import Described
from shieldgym.wrappers.shielded import Shielding

DRAWN_EPISODES = 3
_BOUND_SAMPLES, _STATE_SAMPLES, _MOST_TUBES, _MOST_SECTIONS = 200, 1001, 60, 24
_RAY_MOMENTS = 3


class Tracer(ABC):
    """Looks at an environment after its reset and after each step."""

    def __init__(self, host: Host) -> None:
        self._problem = host.problem
        self._truths: list[Array] = []

    @abstractmethod
    def look(self, info: dict[str, Any]) -> None: ...

    def finish(
        self, infos: Sequence[dict[str, Any]], broken: Sequence[tuple[str, ...]] = ()
    ) -> dict[str, Any]:
        """Return the trace in JSON values. docs/comparing.md lists its keys.

        Args:
            infos: Those of the reset and of each step.
            broken: For each, the kinds of constraint that were violated.
        """
        trace: dict[str, Any] = {
            "period": self._problem.period,
            **self._motion(),
            "margins": _rounded([one.get("margin", 0.0) for one in infos]),
            "interventions": [k for k, one in enumerate(infos) if one.get("intervened")],
            "uncertified": _withdrawal(infos),
        }
        if any(broken):
            trace["violations"] = {
                name: _onsets(name, broken) for name in self._problem.constraint_names
            }
        if self._problem.parameter_names and "parameter_bounds" in infos[0]:
            steps = _spread(len(infos), _BOUND_SAMPLES)
            trace["parameters"] = {
                "names": list(self._problem.parameter_names),
                "steps": steps,
                "bounds": np.round([infos[k]["parameter_bounds"] for k in steps], 6).tolist(),
            }
            if self._truths:
                trace["parameters"]["truth"] = np.round(self._truths, 6)[steps].tolist()
        return trace

    @abstractmethod
    def _motion(self) -> dict[str, Any]: ...


class CourseTracer(Tracer):
    """Follows a plant's true path, and its shield's tubes, as they look from above."""

    def __init__(self, host: PlantOwner, shielding: Shielding | None) -> None:
        super().__init__(host)
        self._plant, self._shielding = host.plant, shielding
        self._path: list[list[float]] = []
        self._tubes: list[dict[str, Any]] = []
        self._rays: list[Array] = []
        self._stride = 2

    def look(self, info: dict[str, Any]) -> None:
        due = info.get("certified") and len(self._path) % self._stride == 0
        if due and self._shielding and (outline := self._shielding.view.outline(0)) is not None:
            self._note_tube(len(self._path), *outline)
        self._path.append(self._plant.plan_view_position(0))
        self._rays.append(np.array(self._plant.sensor_rays(0))[..., self._plant.plan_axes])
        self._truths.append(self._plant.true_parameters[0].copy())

    def _motion(self) -> dict[str, Any]:
        path = np.round(self._path, 4).tolist()
        motion = {"course": self._plant.plan_view(0), "path": path, "tubes": self._tubes}
        rays = [
            {"step": step, "ends": self._rays[step].round(3).tolist()}
            for step in _far_apart(np.array(path), self._rays)
        ]
        return motion | ({"rays": rays} if rays else {})

    def _note_tube(self, step: int, positions: Array, radii: Array) -> None:
        """Keep evenly spaced tubes, however long the episode turns out to be."""
        kept = _spread(len(radii), _MOST_SECTIONS)
        centres = self._plant.locate(0, positions[kept])[:, self._plant.plan_axes]
        sections = np.column_stack([centres, radii[kept]])
        sections = sections[np.isfinite(sections).all(axis=1)]
        self._tubes.append({"step": step, "sections": sections.round(4).tolist()})
        if len(self._tubes) > _MOST_TUBES:
            self._stride *= 2
            self._tubes = [tube for tube in self._tubes if tube["step"] % self._stride == 0]


class StateTracer(Tracer):
    """Follows the measured states of an environment that has a `System`."""

    def __init__(self, host: Described, names: Sequence[str], limits: Array) -> None:
        super().__init__(host)
        self._host, self._names, self._limits = host, names, limits.tolist()
        self._states: list[Array] = []

    def look(self, info: dict[str, Any]) -> None:
        self._states.append(self._host.measurement["state"][0].copy())

    def _motion(self) -> dict[str, Any]:
        """A long episode is thinned, and keeps the extremes of each state."""
        states = np.array(self._states)
        extremes = [*states.argmin(axis=0).tolist(), *states.argmax(axis=0).tolist()]
        steps = sorted({*_spread(len(states), _STATE_SAMPLES), *extremes})
        record = {
            "names": list(self._names),
            "limits": [[x if np.isfinite(x) else None for x in pair] for pair in self._limits],
            "steps": steps,
            "values": [_rounded(column, 6) for column in states[steps].T],
        }
        return {"states": record}


def new_tracer(env: gym.Env) -> Tracer | None:
    """Return a tracer for one episode, or None if nothing is known that could be drawn."""
    host = stack.host_of(env, "compare")
    if isinstance(host, PlantOwner):
        return CourseTracer(host, stack.find(env, Shielding))
    if isinstance(host, Described) and host.system is not None:
        return StateTracer(host, host.system.state_names, host.system.limits)
    return None


def _rounded(values: Any, digits: int = 5) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in values]


def _spread(count: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()


def _far_apart(path: Array, rays: Sequence[Array]) -> list[int]:
    """Choose a few steps by distance from the start, and none within the last one's fan of rays."""
    reach = np.maximum.accumulate(np.linalg.norm(path - path[0], axis=1))
    shares = (np.arange(_RAY_MOMENTS) + 0.5) / _RAY_MOMENTS
    steps: list[int] = []
    for step in np.searchsorted(reach, shares * reach[-1]).tolist():
        if rays[step].size:
            length = np.median(np.linalg.norm(np.diff(rays[step], axis=1), axis=2))
            if not steps or np.linalg.norm(path[step] - path[steps[-1]]) > length:
                steps.append(step)
    return steps


def _onsets(name: str, broken: Sequence[tuple[str, ...]]) -> list[int]:
    """Return the steps at which a violation of one kind begins."""
    return [k for k, now in enumerate(broken) if name in now and not (k and name in broken[k - 1])]


def _withdrawal(infos: Sequence[dict[str, Any]]) -> int | None:
    """Return the step at which a guarantee ended, if there was one and it did."""
    certified = [one.get("certified", False) for one in infos]
    return certified.index(False) if certified[0] and not all(certified) else None
