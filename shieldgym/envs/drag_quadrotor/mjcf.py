"""The MuJoCo model: a sphere on three slides in a fluid, and the scenery around it.

MuJoCo's ellipsoid fluid model gives a sphere of radius R the force −6πRβ v − ρπR² ‖v‖ v, when the
blunt drag coefficient is 1 and the others are 0. The unknown drag is thus the viscosity β and the
density ρ of each simulation, and MuJoCo evaluates it anew at every substep.
"""

import math
from collections.abc import Iterable

import mujoco
import numpy as np

from shieldgym.envs.drag_quadrotor.scenario import ROBOT_RADIUS
from shieldgym.envs.rendering import HEIGHT, WIDTH
from shieldgym.models.drag import GRAVITY, DragProblem
from shieldgym.models.geometry import BOX, CYLINDER, SPHERE, WALL_NAMES

TIMESTEP = 0.01
SUBSTEPS = 5
VISCOSITY_PER_LINEAR_DRAG = 1 / (6 * math.pi * ROBOT_RADIUS)  # for the robot's mass of 1 kg
DENSITY_PER_QUADRATIC_DRAG = 1 / (math.pi * ROBOT_RADIUS**2)

_LOOKS = {
    SPHERE: ("sphere", "0.91 0.55 0.25 1"),
    CYLINDER: ("cylinder", "0.33 0.53 0.75 1"),
    BOX: ("box", "0.66 0.47 0.66 1"),
}


def physics_model() -> mujoco.MjModel:
    """The robot alone. Constraints are monitored, not enforced, so nothing else moves it."""
    return _compile("", "", "")


def scene_model(problem: DragProblem) -> mujoco.MjModel:
    """The same robot, with its airframe, the room, the goal and a geom for each obstacle."""
    length, width, height = problem.room
    obstacles = "".join(
        f'<geom name="obstacle_{k}" type="{_LOOKS[kind][0]}" rgba="{_LOOKS[kind][1]}" '
        'size="1 1 1" pos="1 1 1"/>'
        for k, kind in enumerate(problem.obstacles["kind"][0])
    )
    header = f"""
      <statistic extent="{max(problem.room)}" center="{length / 2} {width / 2} {height / 2}"/>
      <visual>
        <global offwidth="{WIDTH}" offheight="{HEIGHT}" fovy="55"/>
        <headlight ambient=".45 .45 .45" diffuse=".35 .35 .35" specular="0 0 0"/>
        <quality shadowsize="2048"/>
        <map znear="{0.05 / max(problem.room)}" shadowclip=".6"/>
      </visual>
      <asset>
        <texture type="skybox" builtin="gradient" rgb1=".93 .95 .98" rgb2=".72 .78 .86"
                 width="32" height="192"/>
        <texture name="tiles" type="2d" builtin="checker" rgb1=".82 .83 .85" rgb2=".72 .74 .77"
                 width="64" height="64"/>
        <material name="tiles" texture="tiles" texuniform="true" texrepeat="1 1"/>
      </asset>"""
    world = f"""
      <light type="directional" pos="{length / 2} {width / 2} {height + 3}" dir=".1 .15 -1"
             diffuse=".45 .45 .45" specular=".1 .1 .1"/>
      <site name="goal" pos="1 1 1" size="{problem.goal_radius}" rgba=".15 .75 .35 .55"/>
      {_walls(length, width, height)}{obstacles}"""
    return _compile(header, world, _airframe())


def chase(data: mujoco.MjData, camera: mujoco.MjvCamera) -> None:
    """Look over the robot's shoulder, and fade the obstacles that it has passed or is beside."""
    camera.lookat = data.qpos + np.array([0.8, 0.0, 0.0])
    camera.distance, camera.azimuth, camera.elevation = 2.4, 8.0, -18.0
    model = data.model
    solid = (model.geom_bodyid == 0) & (model.geom_type != mujoco.mjtGeom.mjGEOM_PLANE.value)
    ahead = model.geom_pos[solid, 0] - model.geom_size[solid, 0] - data.qpos[0]
    model.geom_rgba[solid, 3] = np.interp(ahead, [-0.6, 0.2], [0.25, 1.0])


def _compile(header: str, world: str, airframe: str) -> mujoco.MjModel:
    return mujoco.MjModel.from_xml_string(f"""
    <mujoco model="drag quadrotor">
      <option timestep="{TIMESTEP}" integrator="Euler" gravity="0 0 {-GRAVITY}">
        <flag contact="disable" constraint="disable" autoreset="disable"/>
      </option>
      <default><geom contype="0" conaffinity="0" mass="0"/></default>
      {header}
      <worldbody>
        {world}
        <body name="robot">
          <inertial pos="0 0 0" mass="1" diaginertia=".01 .01 .01"/>
          <joint name="x" type="slide" axis="1 0 0"/>
          <joint name="y" type="slide" axis="0 1 0"/>
          <joint name="z" type="slide" axis="0 0 1"/>
          <geom name="robot_hull" size="{ROBOT_RADIUS}" rgba="1 1 1 0"
                fluidshape="ellipsoid" fluidcoef="1 0 0 0 0"/>
          {airframe}
        </body>
      </worldbody>
      <actuator><motor joint="x"/><motor joint="y"/><motor joint="z"/></actuator>
    </mujoco>""")


def _walls(length: float, width: float, height: float) -> str:
    """Six planes that face inwards, so that a robot outside the room has a negative distance."""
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
    return "".join(
        f'<geom name="obstacle_{name.replace(" ", "_")}" type="plane" pos="{_text(center)}" '
        f'xyaxes="{axes}" size="{_text(size)} 1" {look}/>'
        for name, (center, axes, size, look) in zip(WALL_NAMES, planes, strict=True)
    )


def _airframe() -> str:
    """A massless body within the hull, which tilts with the thrust for the picture's sake."""
    parts = ['<geom type="ellipsoid" size=".065 .042 .024" rgba=".13 .14 .17 1"/>']
    for x in (0.09, -0.09):
        rotor = ".9 .2 .15 .85" if x > 0 else ".2 .22 .26 .75"
        for y in (0.09, -0.09):
            parts += [
                f'<geom type="capsule" fromto="0 0 0 {x} {y} 0" size=".008" rgba=".2 .2 .22 1"/>',
                f'<geom type="cylinder" pos="{x} {y} .006" size=".013 .017" rgba=".1 .1 .1 1"/>',
                f'<geom type="cylinder" pos="{x} {y} .026" size=".068 .0015" rgba="{rotor}"/>',
            ]
    return f'<body name="airframe" quat="1 .1 0 0">{"".join(parts)}</body>'


def _text(numbers: Iterable[float]) -> str:
    return " ".join(map(str, numbers))
