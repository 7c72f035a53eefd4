"""The parts of MuJoCo scenes that environments share."""

from collections.abc import Iterable, Sequence

import mujoco
import numpy as np

from shieldgym.envs.rendering import HEIGHT, WIDTH
from shieldgym.models.geometry import WALL_NAMES

GOAL_COLOUR = ".15 .75 .35 .45"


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
                       castshadow="{str(flying).lower()}"/>"""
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


def chase(data: mujoco.MjData, camera: mujoco.MjvCamera) -> None:
    """Look over the robot's shoulder, and fade the obstacles that it has passed or is beside."""
    camera.lookat = data.qpos[:3] + np.array([0.8, 0.0, 0.0])
    camera.distance, camera.azimuth, camera.elevation = 2.4, 8.0, -18.0
    model = data.model
    solid = (model.geom_bodyid == 0) & (model.geom_type != mujoco.mjtGeom.mjGEOM_PLANE.value)
    ahead = model.geom_pos[solid, 0] - model.geom_size[solid, 0] - data.qpos[0]
    model.geom_rgba[solid, 3] = np.interp(ahead, [-0.6, 0.2], [0.25, 1.0])


def text(numbers: Iterable[float]) -> str:
    return " ".join(map(str, numbers))
