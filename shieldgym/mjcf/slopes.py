"""How fast the distance between two solids can change with each position of the robot.

A joint that carries both solids changes nothing. One that carries a single solid changes the
distance by at most the speed of that solid's fastest point: 1 for a slide, and for a hinge the
point's distance from the axis. To bound that distance, a cloud of points whose hull holds the solid
is swept by each joint in turn, from the solid up to the root.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import mujoco
import numpy as np
from scipy.linalg import null_space

from shieldgym.arrays import Array
from shieldgym.mjcf.robot import FREE, HINGE, SLIDE, Robot
from shieldgym.mjcf.solids import Part

_TURNS = np.linspace(0, 2 * math.pi, 64, endpoint=False)
_RING = np.column_stack([np.cos(_TURNS), np.sin(_TURNS)]) / math.cos(math.pi / len(_TURNS))
_FAN = np.column_stack([np.cos(_TURNS[:33]), np.sin(_TURNS[:33])])
_CORNERS = np.linalg.inv(np.stack([_FAN[:-1], _FAN[1:]], axis=1))
_PARALLEL = 1e-14


class Motion(NamedTuple):
    """A slide or a turn, by one position of the state. It is placed as in the reference pose."""

    place: int
    joint: int
    turns: bool
    axis: Array
    anchor: Array


class Slopes:
    """Lipschitz constants that hold while each position stays within its row of `limits`."""

    def __init__(self, robot: Robot, limits: Array) -> None:
        self._model = model = robot.model
        self._size, self._data = robot.size, mujoco.MjData(model)
        self._reaches: dict[Part, dict[int, float]] = {}
        reference = np.zeros(2 * robot.size)
        for joint, place in robot.places.items():
            if model.jnt_type[joint] in (SLIDE, HINGE):
                reference[place] = model.qpos0[model.jnt_qposadr[joint]]
        robot.write(reference, self._data)
        mujoco.mj_kinematics(model, self._data)
        self._travels = limits - reference[: robot.size, None]
        self.chains: dict[int, list[Motion]] = {body: [] for body in range(model.nbody)}
        for body in robot.bodies:
            own = (
                self._motions(j, k) for j, k in robot.places.items() if model.jnt_bodyid[j] == body
            )
            self.chains[body] = [*self.chains[model.body_parentid[body]], *itertools.chain(*own)]

    def between(self, one: Part, other: Part | None, normal: Array | None = None) -> Array:
        """Return the slope along each entry of the state. An endless slide can make it infinite.

        Args:
            one: A part of the robot.
            other: Any part, or None for something that is fixed in the world.
            normal: If the other is a plane that never tilts, its normal.
        """
        slopes = np.zeros(2 * self._size)
        parts = [part for part in (one, other) if part and self.chains[part.body]]
        for part in parts:
            for place, reach in self._reach(part).items():
                slopes[place] = reach
        if len(parts) == 2:
            slopes[list(self._reach(parts[0]).keys() & self._reach(parts[1]).keys())] = 0
        if normal is not None:
            for motion in self.chains[one.body]:  # until a hinge can tilt the later axes
                across = np.linalg.norm(np.cross(motion.axis, normal))
                share = across if motion.turns else abs(motion.axis @ normal)
                slopes[motion.place] = share * slopes[motion.place] if share > _PARALLEL else 0
                if motion.turns and share > _PARALLEL:
                    break
        return slopes

    def swerves(self, parts: Iterable[Part], slopes: Array) -> Array:
        """Return H, such that on a straight way Δ their points' accelerations sum to ≤ |Δ|ᵀH|Δ|.

        A hinge turns the velocity that it or any later joint gives a point. `slopes` bounds those.
        """
        swerves = np.zeros((len(slopes), len(slopes)))
        for part in parts:
            moving = [motion for motion in self.chains[part.body] if slopes[motion.place] > 0]
            for first, later in itertools.combinations_with_replacement(moving, 2):
                if first.turns:
                    swerves[first.place, later.place] = slopes[later.place]
                    swerves[later.place, first.place] = slopes[later.place]
        return swerves

    def endless_slides(self, part: Part, slopes: Array) -> list[int]:
        """Return the slides without a range that make a slope of this part infinite."""
        below = itertools.dropwhile(lambda m: slopes[m.place] < math.inf, self.chains[part.body])
        return [m.joint for m in below if not m.turns and np.isinf(self._travels[m.place]).any()]

    def _motions(self, joint: int, place: int) -> list[Motion]:
        kind, anchor = self._model.jnt_type[joint], self._data.xanchor[joint]
        if kind in (SLIDE, HINGE):
            return [Motion(place, joint, kind == HINGE, self._data.xaxis[joint], anchor)]
        axes = self._data.xmat[self._model.jnt_bodyid[joint]].reshape(3, 3).T
        slides = [
            Motion(place + k, joint, False, axes[k], anchor) for k in range(3) if kind == FREE
        ]
        first = place + len(slides)
        return slides + [Motion(first + k, joint, True, axes[k], anchor) for k in (2, 1, 0)]

    def _reach(self, part: Part) -> dict[int, float]:
        """The greatest speed of any point of its core, at unit speed of each position."""
        if part in self._reaches:
            return self._reaches[part]
        reaches, points, endless = dict[int, float](), self._cloud(part), False
        for place, _, turns, axis, anchor in reversed(self.chains[part.body]):
            if turns:
                offsets = points - anchor
                radii = np.linalg.norm(np.cross(offsets, axis), axis=1)
                reaches[place] = math.inf if endless else radii.max()
                points = _revolved(offsets @ axis, radii, axis) + anchor
            else:
                reaches[place] = 1.0
                endless = endless or np.isinf(self._travels[place]).any()
                if not endless:
                    points = np.vstack([points + end * axis for end in self._travels[place]])
        self._reaches[part] = reaches
        return reaches

    def _cloud(self, part: Part) -> Array:
        """Points whose hull holds its core in the reference pose."""
        solid = part.local(self._model)
        spans = np.reshape(solid.axes, (3, -1)) * solid.halves
        signs = np.array(list(itertools.product((-1, 1), repeat=spans.shape[1])))
        points = signs @ spans.T
        if solid.kind == "cylinder":
            points = _rings(points, np.full(2, solid.radius), solid.axes[:, 0])
        rotation = self._data.xmat[part.body].reshape(3, 3)
        return (points + solid.centre) @ rotation.T + self._data.xpos[part.body]


def _revolved(heights: Array, radii: Array, axis: Array) -> Array:
    """Points whose hull holds these at every angle: a polygon round their profile, spun."""
    extents = (np.column_stack([heights, radii]) @ _FAN.T).max(axis=0)
    heights, radii = np.einsum("kij,jk->ik", _CORNERS, [extents[:-1], extents[1:]])
    return _rings(np.outer(heights, axis), radii, axis)


def _rings(centres: Array, radii: Array, axis: Array) -> Array:
    ring = _RING @ null_space(axis[None]).T
    return (centres[:, None] + radii[:, None, None] * ring).reshape(-1, 3)
