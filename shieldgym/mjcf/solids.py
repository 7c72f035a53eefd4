"""The solid that stands for a geom, a site or a plain shape."""

from typing import Any, NamedTuple

import mujoco
import numpy as np
from mujoco import mjtGeom, mjtObj

from shieldgym.mjcf import rotations, shapes
from shieldgym.mjcf.clearance import Solid
from shieldgym.mjcf.robot import name_of

GEOM, SITE = mjtObj.mjOBJ_GEOM, mjtObj.mjOBJ_SITE
_FORMS = {
    int(getattr(mjtGeom, f"mjGEOM_{form.upper()}")): form
    for form in ("sphere", "capsule", "cylinder", "box", "plane", "ellipsoid")
}
NUMBERS = {  # of each form: the columns of its rotation that matter, and how many sizes it has
    "site": ([], 0),
    "sphere": ([], 1),
    "plane": ([2], 0),
    "capsule": ([2], 2),
    "cylinder": ([2], 2),
    "box": ([0, 1, 2], 3),
    "ellipsoid": ([0, 1, 2], 3),
    "mesh": ([0, 1, 2], 6),
}


class Part(NamedTuple):
    """A geom or a site. Height fields and distance fields have the form "mesh"."""

    form: str
    id: int
    body: int
    name: str

    @property
    def boxed(self) -> bool:
        """Whether a box that encloses it takes its place."""
        return self.form in ("ellipsoid", "mesh")

    def solid(self, centre: Any, axes: Any, sizes: Any) -> Solid:
        """Put together what `NUMBERS` lists. A mesh's sizes are its `geom_aabb`."""
        if self.form == "mesh":
            return Solid("box", centre + axes @ sizes[:3], axes, sizes[3:])
        if self.form in ("box", "ellipsoid"):
            return Solid("box", centre, axes, sizes)
        if self.form in ("capsule", "cylinder"):
            return Solid(self.form, centre, axes, sizes[1], sizes[0])
        if self.form == "plane":
            return Solid("plane", centre, axes)
        return Solid("sphere", centre, radius=sizes[0] if self.form == "sphere" else 0.0)

    def local(self, model: mujoco.MjModel) -> Solid:
        """Return it in the frame of its body."""
        if self.form == "site":
            return Solid("sphere", model.site_pos[self.id])
        axes = rotations.matrix(model.geom_quat[self.id])[:, NUMBERS[self.form][0]]
        sizes = model.geom_aabb if self.form == "mesh" else model.geom_size
        return self.solid(model.geom_pos[self.id], axes, sizes[self.id])


def geom(model: mujoco.MjModel, index: int) -> Part:
    form = _FORMS.get(model.geom_type[index], "mesh")
    return Part(form, index, int(model.geom_bodyid[index]), name_of(model, GEOM, index))


def site(model: mujoco.MjModel, index: int) -> Part:
    return Part("site", index, int(model.site_bodyid[index]), name_of(model, SITE, index))


def plain(shape: shapes.Shape) -> Solid:
    """Return a plain shape in the frame of the world."""
    first, second, *rest = (np.array(value) for value in vars(shape).values())
    if isinstance(shape, shapes.Ball):
        return Solid("sphere", first, radius=shape.radius)
    if isinstance(shape, shapes.Box):
        return Solid("box", first, rotations.matrix(rest[0] / np.linalg.norm(rest[0])), second)
    if isinstance(shape, shapes.Plane):
        return Solid("plane", first, second / np.linalg.norm(second))
    kind = "capsule" if isinstance(shape, shapes.Capsule) else "cylinder"
    length = np.linalg.norm(second - first)
    return Solid(kind, (first + second) / 2, (second - first) / length, length / 2, float(rest[0]))
