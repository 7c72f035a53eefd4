"""Where the obstacles stand in an episode, as the numbers of a `System`'s layout."""

import weakref
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import casadi as ca
import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.mjcf.clearance import Solid
from shieldgym.mjcf.robot import name_of
from shieldgym.mjcf.solids import GEOM, NUMBERS, Part

ALLOWANCE = 0.002
"""How far, in metres, an obstacle on unactuated joints may settle within an episode."""
MOST_NUMBERS = 1024
_ROUNDING = 1e-12
_SLEEP = int(mujoco.mjtEnableBit.mjENBL_SLEEP)
_FIXED = (
    *("body_parentid", "jnt_type", "site_bodyid", "geom_bodyid", "geom_type", "hfield_size"),
    *("geom_contype", "geom_conaffinity", "geom_margin", "geom_gap", "geom_adhesion"),
    *("pair_geom1", "pair_geom2", "pair_margin", "pair_gap", "pair_adhesion", "exclude_signature"),
    "opt.o_margin",
)
_spares: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class Scenery:
    """Reads the pose and the size of each obstacle. It can be pickled.

    Args:
        model: Later models must have the same structure, and the same rules of contact.
        obstacles: The geoms and sites to read.
        carried: The robot's own geoms and sites, which must keep their shape and place.

    Attributes:
        size: The length of a layout.
        normals: The planes that must not tilt, each with its normal.
    """

    def __init__(
        self, model: mujoco.MjModel, obstacles: Sequence[Part], carried: Sequence[Part] = ()
    ) -> None:
        self.obstacles, self.normals = list(obstacles), dict[Part, Array]()
        groups = [group for part in obstacles for group in _sources(model, part)]
        self._sources = np.array([k for group in groups for k in group], int)
        self.size = len(self._sources)
        if self.size > MOST_NUMBERS:
            raise InputError(
                f"The robot must keep clear of {len(obstacles)} obstacles, whose poses and sizes "
                f"are {self.size} numbers, and at most {MOST_NUMBERS} fit. A sphere takes 4, a "
                "capsule or a cylinder 8, and a box 15. Use fewer or simpler obstacles."
            )
        self._groups = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        sizes = [3 * k + 2 for k, part in enumerate(obstacles) if part.form != "mesh"]
        self._shrinkable = np.isin(self._groups, sizes)
        self._allowances = np.array([allowance(model, part) for part in obstacles])
        self._fixed = {name: np.array(attrgetter(name)(model)) for name in _FIXED}
        geoms, sites = ([p.id for p in carried if (p.form == "site") == k] for k in (0, 1))
        own = dict.fromkeys(("geom_size", "geom_pos", "geom_quat", "geom_sameframe"), geoms)
        own |= dict.fromkeys(("site_pos", "site_sameframe"), sites)
        self._carried = [(name, ids, getattr(model, name)[ids]) for name, ids in own.items()]

    def solid(self, part: Part, layout: Any) -> Solid:
        """Return an obstacle in the frame of the world, from a layout of SX."""
        centre, axes, sizes = (layout[self._places(part, k).tolist(), 0] for k in range(3))
        return part.solid(centre, ca.reshape(axes, 3, axes.numel() // 3), sizes)

    def read(self, model: mujoco.MjModel, data: mujoco.MjData) -> Array:
        """Return the layout. The data is left as it is, and its kinematics need not be current."""
        if changed := self._changed(model):
            raise InputError(
                f"The model's {changed} since it was described. A reset may move "
                "and resize obstacles, but not change the robot's shape or what can collide. "
                "Describe the model again as it is now."
            )
        layout = self.gather(model, _posed(model, data))
        for part, normal in self.normals.items():
            if not np.abs(layout[self._places(part, 1)] - normal).max() <= _ROUNDING:
                raise InputError(
                    f"The plane {part.name} has tilted since the model was described. Put a plane "
                    "that a reset tilts on a mocap body, and describe the model again."
                )
        return layout

    def gather(self, model: mujoco.MjModel, data: mujoco.MjData) -> Array:
        """Return the layout from data whose kinematics are current."""
        tables = data.geom_xpos, data.geom_xmat, model.geom_size, model.geom_aabb, data.site_xpos
        return np.concatenate(tables, axis=None)[self._sources]

    def moved(self, model: mujoco.MjModel, data: mujoco.MjData, layout: Array) -> str | None:
        """Name an obstacle that has moved or grown since a layout was read, if there is one."""
        if not self.size:
            return None
        now = self.gather(model, _posed(model, data))
        if now.tobytes() == layout.tobytes():
            return None
        change, count = now - layout, 3 * len(self.obstacles)
        change[self._shrinkable & (change < 0)] = 0
        shift, turn, growth = np.bincount(self._groups, change**2, count).reshape(-1, 3).T ** 0.5
        extent = np.bincount(self._groups, np.abs(now), count)[2::3]
        drift = shift + turn * (extent + (self._allowances == 0)) + 2 * growth
        still = drift <= self._allowances + _ROUNDING
        return None if still.all() else self.obstacles[still.argmin()].name

    def _changed(self, model: mujoco.MjModel) -> str:
        """Say which field that must stay has changed, and for which geom if it is a geom's."""
        entries: list[Any] = [(name, ..., old) for name, old in self._fixed.items()]
        for name, ids, old in [*entries, *self._carried]:
            now = np.asarray(attrgetter(name)(model))[ids]
            if np.array_equal(now, old):
                continue
            if now.shape != old.shape or not name.startswith("geom"):
                return f"{name} has changed"
            index = np.arange(model.ngeom)[ids][np.argwhere(now != old)[0, 0]]
            return f"{name} has changed for {name_of(model, GEOM, index)}"
        return ""

    def _places(self, part: Part, group: int) -> Array:
        return np.flatnonzero(self._groups == 3 * self.obstacles.index(part) + group)


def allowance(model: mujoco.MjModel, part: Part) -> float:
    return ALLOWANCE if model.body_treeid[part.body] >= 0 else 0.0


def _sources(model: mujoco.MjModel, part: Part) -> tuple[Sequence[int], ...]:
    """Where its centre, its axes and its sizes are in the tables that `gather` joins."""
    (columns, count), n, k = NUMBERS[part.form], model.ngeom, part.id
    centre = 3 * k + 21 * n * (part.form == "site")
    sizes = 15 * n + 6 * k if part.form == "mesh" else 12 * n + 3 * k
    axes = [3 * n + 9 * k + 3 * row + column for column in columns for row in range(3)]
    return range(centre, centre + 3), axes, range(sizes, sizes + count)


def _posed(model: mujoco.MjModel, data: mujoco.MjData) -> mujoco.MjData:
    """Return spare data in the same pose, with its kinematics computed. It lives as `data` does."""
    spare = _spares.get(data)
    if spare is None or spare.model is not model:
        spare = _spares[data] = mujoco.MjData(model)
    if model.opt.enableflags & _SLEEP:  # MuJoCo then keeps the old poses of whatever is at rest
        mujoco.mj_copyData(spare, model, data)
    spare.qpos = data.qpos
    if model.nmocap:
        spare.mocap_pos, spare.mocap_quat = data.mocap_pos, data.mocap_quat
    mujoco.mj_kinematics(model, spare)
    return spare
