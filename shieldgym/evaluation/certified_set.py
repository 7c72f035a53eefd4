"""What the gatekeeper certifies for a `System`: by which method, how much, and where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_choice, check_number
from shieldgym.models.grid import check_ranges
from shieldgym.models.system import System, check_system
from shieldgym.shields.gatekeeper.tube import Tube
from shieldgym.shields.system import survey
from shieldgym.shields.system.cells.coordinates import coordinates
from shieldgym.shields.system.methods import method_of, system_tube

__all__ = ["CertifiedSet", "certified_set"]

_PIXELS, _BORDER = 201, 0.04  # along each axis, and the share of it that is shown beyond its range
_KINDS = {"breaks a constraint": "#cfd4da", "not certified": "#f6d7a0", "certified": "#0072B2"}


@dataclass(frozen=True)
class CertifiedSet:
    """The states from which an episode may start. Print it for a summary.

    Attributes:
        method: How they are certified, in words.
        ranges: The least and the greatest of each state in the box that was looked at.
        share: The certified share of the states in that box that keep the constraints. It is
            estimated from 2,000 random states, for the whole prior of the parameters.
    """

    method: str
    ranges: dict[str, tuple[float, float]]
    share: float
    _system: System = field(repr=False, compare=False)
    _tube: Tube = field(repr=False, compare=False)

    def __str__(self) -> str:
        return survey.summary(self._system, self.method, self._box, self.share)

    def plot(
        self, x: str | None = None, y: str | None = None, at: Mapping[str, float] | None = None
    ) -> Figure:
        """Draw a slice of the set. Save it with `savefig`.

        Args:
            x: The state along the bottom. With `y`, by default the first two that have a range.
            y: The state up the side. A system of one state is drawn as a strip.
            at: The values of the other states. Any that is left out is held at the equilibrium if
                that is inside its range, and otherwise at the middle of its range.
        """
        system, names = self._system, self._system.state_names
        axes = self._axes(x, y)
        point = self._point(axes, {} if at is None else at)
        box = self._around(point, axes)
        widths = np.where(np.ptp(box, axis=1), np.ptp(box, axis=1), np.ptp(box, axis=1).max())
        borders = np.where(np.ptp(box, axis=1), _BORDER * ~system.windows.circular, 0.5) * widths
        ticks = [np.linspace(box[k, 0] - borders[k], box[k, 1] + borders[k], _PIXELS) for k in axes]
        states = np.tile(point, (_PIXELS ** len(axes), 1))
        states[:, axes] = np.stack(np.meshgrid(*ticks), axis=-1).reshape(len(states), -1)
        kinds = survey.allowed(system, states, self._tube.layouts[0]).astype(int)
        kinds[kinds == 1] += survey.certified(self._tube, system, states[kinds == 1])

        figure = Figure((6.4, 4.8 if len(axes) == 2 else 1.6), layout="constrained")
        plane = figure.subplots()
        plane.imshow(
            kinds.reshape(-1, _PIXELS),
            ListedColormap(list(_KINDS.values())),
            vmin=0,
            vmax=2,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            extent=(ticks[0][0], ticks[0][-1], ticks[-1][0], ticks[-1][-1]),
        )
        held = (f"{name} = {point[k]:.3g}" for k, name in enumerate(names) if k not in axes)
        plane.set_title(", ".join(held), fontsize=10, wrap=True)
        plane.set_xlabel(names[axes[0]])
        plane.set_ylabel(names[axes[-1]])
        plane.yaxis.set_visible(len(axes) == 2)
        patches = [Patch(color=colour, label=kind) for kind, colour in reversed(_KINDS.items())]
        figure.legend(handles=patches, loc="outside lower center", ncols=3, frameon=False)
        return figure

    @property
    def _box(self) -> Array:
        return np.array(list(self.ranges.values()))

    def _around(self, point: Array, axes: list[int]) -> Array:
        """Where a range is that of a difference, move it to the state that is held."""
        box = self._box
        for origin in np.flatnonzero(np.ptp(box, axis=1) == 0):
            found = coordinates(self._system)
            for state in np.compress(found.matrix[:, origin] < 0, found.states):
                if origin not in axes:
                    box[state] += point[origin]
                elif state not in axes:
                    box[origin] = point[state] - box[state, ::-1]
        return box

    def _axes(self, x: str | None, y: str | None) -> list[int]:
        names = self._system.state_names
        for name in (x, y):
            if name is not None:
                check_choice("state", name, names)
        if x is not None and x == y:
            raise InputError(f"x and y must be two states, and both are {x!r}.")
        order = np.argsort(np.ptp(self._box, axis=1) == 0, kind="stable")
        others = (names[k] for k in order if names[k] not in (x, y))
        chosen = (next(others, None) if name is None else name for name in (x, y))
        return [names.index(name) for name in chosen if name is not None]

    def _point(self, axes: list[int], at: Mapping[str, float]) -> Array:
        names, rest, box = self._system.state_names, self._system.equilibrium, self._box
        point = np.where((box[:, 0] < rest) & (rest < box[:, 1]), rest, box.mean(axis=1))
        if not isinstance(at, Mapping):
            raise InputError(f"at must map names of states to values, not {at!r}.")
        for name, value in at.items():
            check_choice("state", name, names)
            if names.index(name) in axes:
                raise InputError(f"{name} is on an axis, so it cannot be held. Name x and y.")
            point[names.index(name)] = check_number(f"The value of {name}", value)
        return point


def certified_set(
    system: System,
    *,
    ranges: Mapping[str, Sequence[float]] | None = None,
    layout: npt.ArrayLike = (),
) -> CertifiedSet:
    """Build a system's shield, or read it from the cache, and survey what it certifies.

    Args:
        system: The dynamics, the constraints, and the bounds on what is unknown.
        ranges: For some named states, the (least, greatest) values to look at. By default they are
            the limits, or where a state has none, those of the grid or 1 about the equilibrium.
        layout: The numbers that the constraints take, if the system has a `layout_size`.
    """
    problem, names = check_system(system).describe(), system.state_names
    problem.layouts[0] = system.checked_layout(layout)
    given = check_ranges("the ranges", ranges, names)
    spans = dict(zip(names, map(tuple, method_of(system).ranges.tolist()), strict=True)) | given
    tube = system_tube(problem)
    share = survey.share(tube, system, np.array(list(spans.values())))
    return CertifiedSet(tube.method, spans, share, system, tube)
