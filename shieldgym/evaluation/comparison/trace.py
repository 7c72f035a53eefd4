"""What is kept of the first few episodes, so that the report can draw them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

DRAWN_EPISODES = 3
_BOUND_SAMPLES, _MOST_TUBES, _MOST_SECTIONS = 200, 60, 24


class Tracer:
    """Looks at an environment after its reset and after each step."""

    def __init__(self, env: Any) -> None:
        self._plant = env.unwrapped.plant
        self._path: list[list[float]] = []
        self._truths: list[Any] = []
        self._outline = getattr(env, "outline", None)
        self._tubes: list[dict[str, Any]] = []
        self._stride = 2

    def look(self, info: dict[str, Any]) -> None:
        if self._outline and info["certified"] and len(self._path) % self._stride == 0:
            self._note_tube(len(self._path), *self._outline())
        self._path.append(self._plant.plan_view_position(0))
        self._truths.append(self._plant.true_parameters[0].copy())

    def finish(self, infos: Sequence[dict[str, Any]]) -> dict[str, Any]:
        """Return the trace in JSON values. docs/comparing.md lists its keys."""
        problem = self._plant.problem
        trace = {
            "period": problem.period,
            "course": self._plant.plan_view(0),
            "path": np.round(self._path, 4).tolist(),
            "margins": [float(f"{one['margin']:.5g}") for one in infos],
            "interventions": [k for k, one in enumerate(infos) if one.get("intervened")],
            "uncertified": _withdrawal(infos),
            "tubes": self._tubes,
        }
        if "parameter_bounds" in infos[0]:
            steps = _spread(len(infos), _BOUND_SAMPLES)
            trace["parameters"] = {
                "names": list(problem.parameter_names),
                "steps": steps,
                "bounds": np.round([infos[k]["parameter_bounds"] for k in steps], 6).tolist(),
                "truth": np.round([self._truths[k] for k in steps], 6).tolist(),
            }
        return trace

    def _note_tube(self, step: int, positions: Any, radii: Any) -> None:
        """Keep evenly spaced tubes, however long the episode turns out to be."""
        kept = _spread(len(radii), _MOST_SECTIONS)
        sections = np.column_stack([self._plant.locate(0, positions[kept])[:, :2], radii[kept]])
        sections = sections[np.isfinite(sections).all(axis=1)]
        self._tubes.append({"step": step, "sections": sections.round(4).tolist()})
        if len(self._tubes) > _MOST_TUBES:
            self._stride *= 2
            self._tubes = [tube for tube in self._tubes if tube["step"] % self._stride == 0]


def _spread(count: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()


def _withdrawal(infos: Sequence[dict[str, Any]]) -> int | None:
    """Return the step at which a guarantee ended, if there was one and it did."""
    certified = [one.get("certified", False) for one in infos]
    return certified.index(False) if certified[0] and not all(certified) else None
