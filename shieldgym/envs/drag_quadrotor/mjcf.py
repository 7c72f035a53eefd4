"""The MuJoCo model: a sphere on three slides in a fluid, and the scenery around it.

MuJoCo's ellipsoid fluid model gives a sphere of radius R the force −6πRβ v − ρπR² ‖v‖ v, when the
blunt drag coefficient is 1 and the others are 0. The unknown drag is thus the viscosity β and the
density ρ of each simulation, and MuJoCo evaluates it anew at every substep.
"""

import math

import mujoco

from shieldgym.envs.core import scenery
from shieldgym.models.constants import GRAVITY
from shieldgym.models.drag_quadrotor.problem import DragProblem
from shieldgym.models.numerics.geometry import BOX, CYLINDER, SPHERE

ROBOT_RADIUS = 0.2
TIMESTEP = 0.01
SUBSTEPS = 5
VISCOSITY_PER_LINEAR_DRAG = 1 / (6 * math.pi * ROBOT_RADIUS)  # for the robot's mass of 1 kg
DENSITY_PER_QUADRATIC_DRAG = 1 / (math.pi * ROBOT_RADIUS**2)

_LOOKS = {
    SPHERE: ("sphere", "0.91 0.55 0.25 1"),
    CYLINDER: ("cylinder", "0.33 0.53 0.75 1"),
    BOX: ("box", "0.66 0.47 0.66 1"),
}
_MOVER = "0.85 0.42 0.2"


def physics_model() -> mujoco.MjModel:
    """The robot alone. Constraints are monitored, not enforced, so nothing else moves it."""
    return _compile("", "", "")


def scene_model(problem: DragProblem) -> mujoco.MjModel:
    """The same robot, with its airframe, the room, the goal and a geom for each obstacle."""
    obstacles = "".join(
        f'<geom name="obstacle_{k}" type="{_LOOKS[kind][0]}" rgba="{_LOOKS[kind][1]}" '
        'size="1 1 1" pos="1 1 1"/>'
        for k, kind in enumerate(problem.obstacles["kind"][0])
    )
    obstacles += "".join(
        f'<geom name="obstacle_mover_{k}" type="cylinder" rgba="{_MOVER} 1" size="1 1" '
        f'pos="1 1 1"/><site name="lane_{k}" type="box" rgba="{_MOVER} .25" size="1 1 1" '
        'pos="1 1 1" euler="0 0 10"/>'
        for k in range(problem.movers.shape[1])
    )
    world = f"""
      <site name="goal" pos="1 1 1" size="{problem.goal_radius}" rgba="{scenery.GOAL_COLOUR}"/>
      {scenery.walls(problem.room)}{obstacles}"""
    # The airframe is massless, and tilts with the thrust for the picture's sake.
    airframe = f'<body name="airframe" quat="1 .1 0 0">{scenery.airframe()}</body>'
    return _compile(scenery.header(problem.room), world, airframe)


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
