"""The parts of MuJoCo scenes that environments share."""

from collections.abc import Iterable, Sequence

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.drawing import HEIGHT, WIDTH
from shieldgym.models.numerics.geometry import WALL_NAMES

GOAL_COLOUR = ".15 .75 .35 .45"
_LARGEST_SHADOWED = 20.0  # over a longer room, in metres, the shadow map speckles the floor


def header(room: Sequence[float], centre: Sequence[float] | None = None) -> str:
    """The sky, the floor's tiles and the rendering settings."""
    return f"""
      <statistic extent="{max(room)}" center="{text(centre or np.divide(room, 2))}"/>
      <visual>
        <global offwidth="{WIDTH}" offheight="{HEIGHT}" fovy="55"/>
        <headlight ambient=".45 .45 .45" diffuse=".35 .35 .35" specular="0 0 0"/>
        <quality shadowsize="2048"/>
        <map znear="{0.05 / max(room)}" shadowclip=".6"/>
      </visual>
      <asset>
        <texture type="skybox" builtin="gradient" rgb1=".93 .95 .98" rgb2=".72 .78 .86"
                 width="32" height="192"/>
        <texture name="tiles" type="2d" builtin="checker" rgb1=".82 .83 .85" rgb2=".72 .74 .77"
                 width="64" height="64"/>
        <material name="tiles" texture="tiles" texuniform="true" texrepeat="1 1"/>
      </asset>"""


def walls(room: Sequence[float], flying: bool = True) -> str:
    """Six planes that face inwards, so that a robot outside the room has a negative distance.

    With them comes the light. Unless `flying`, the floor and the ceiling are no obstacles.
    """
    length, width, height = room
    x, y, z = length / 2, width / 2, height / 2
    shadows = flying and max(room) <= _LARGEST_SHADOWED
    glass = 'rgba=".55 .65 .8 .25"'
    planes = (
        ((0, y, z), "0 1 0 0 0 1", (y, z), 'rgba="1 1 1 0"'),
        ((length, y, z), "0 -1 0 0 0 1", (y, z), glass),
        ((x, 0, z), "-1 0 0 0 0 1", (x, z), glass),
        ((x, width, z), "1 0 0 0 0 1", (x, z), glass),
        ((x, y, 0), "1 0 0 0 1 0", (x, y), 'material="tiles"'),
        ((x, y, height), "1 0 0 0 -1 0", (x, y), 'rgba="1 1 1 0"'),
    )
    names = [f"obstacle_{name.replace(' ', '_')}" for name in WALL_NAMES]
    light = f"""<light type="directional" pos="{x} {y} {height + 3}" dir=".1 .15 -1"
                       diffuse=".45 .45 .45" specular=".1 .1 .1"
                       castshadow="{str(shadows).lower()}"/>"""
    return light + "".join(
        f'<geom name="{name}" type="plane" pos="{text(center)}" '
        f'xyaxes="{axes}" size="{text(size)} 1" {look}/>'
        for name, (center, axes, size, look) in zip(
            names if flying else [*names[:4], "floor", "ceiling"], planes, strict=True
        )
    )


def airframe() -> str:
    """The looks of a quadrotor, within a sphere of radius 0.2 m."""
    parts = ['<geom type="ellipsoid" size=".065 .042 .024" rgba=".13 .14 .17 1"/>']
    for x in (0.09, -0.09):
        rotor = ".9 .2 .15 .85" if x > 0 else ".2 .22 .26 .75"
        for y in (0.09, -0.09):
            parts += [
                f'<geom type="capsule" fromto="0 0 0 {x} {y} 0" size=".008" rgba=".2 .2 .22 1"/>',
                f'<geom type="cylinder" pos="{x} {y} .006" size=".013 .017" rgba=".1 .1 .1 1"/>',
                f'<geom type="cylinder" pos="{x} {y} .026" size=".068 .0015" rgba="{rotor}"/>',
            ]
    return "".join(parts)


def chase(
    data: mujoco.MjData, camera: mujoco.MjvCamera, heading: float = 0.0, distance: float = 3.2
) -> None:
    """Follow a robot from behind, above and to the right, where its tube shows its length.

    Args:
        heading: The way that the robot is expected to go, in radians from the x axis.
    """
    camera.lookat = data.qpos[:3] + 0.2 * distance * np.array([np.cos(heading), np.sin(heading), 0])
    camera.distance, camera.azimuth, camera.elevation = distance, np.degrees(heading) + 42, -32.0


def fade_obstacles(data: mujoco.MjData, eye: Array) -> None:
    """Fade the obstacles that, seen from above, hold the robot or stand between it and `eye`."""
    model = data.model
    kinds = model.geom_type
    solid = (model.geom_bodyid == 0) & (kinds != mujoco.mjtGeom.mjGEOM_PLANE.value)
    sizes, boxes = model.geom_size[solid], kinds[solid] == mujoco.mjtGeom.mjGEOM_BOX.value
    radii = np.where(boxes, np.hypot(sizes[:, 0], sizes[:, 1]), sizes[:, 0])
    offsets, back = model.geom_pos[solid, :2] - data.qpos[:2], eye[:2] - data.qpos[:2]
    back /= max(np.hypot(*back), 1e-9)
    nearer, aside = offsets @ back, np.abs(offsets @ [-back[1], back[0]]) - radii
    hiding = np.interp(nearer, [-0.2, 0.3], [0, 1]) * np.interp(aside, [0.9, 1.4], [1, 0])
    around = np.interp(np.hypot(*offsets.T) - radii, [0.0, 0.15], [1, 0])
    model.geom_rgba[solid, 3] = 1 - 0.78 * np.maximum(hiding, around)


def text(numbers: Iterable[float]) -> str:
    return " ".join(map(str, numbers))
