"""The MuJoCo model: a sphere on two slides, and the scenery around it."""

import mujoco
import numpy as np

from shieldgym.envs.core import scenery
from shieldgym.models.collector.problem import CollectorProblem
from shieldgym.models.collector.seen_ground import CELLS

TIMESTEP = 0.02
SUBSTEPS = 5
TILES = CELLS // 2
"""The picture shades the unsearched ground in this many tiles a side."""

HEIGHT = 0.4  # of obstacles, above and below the robot's plane
MARKER = 0.14  # the radius at which an object is drawn


def physics_model(problem: CollectorProblem) -> mujoco.MjModel:
    """The robot alone. Constraints are monitored, not enforced, so nothing else moves it."""
    return _compile(problem, "", "", "")


def scene_model(problem: CollectorProblem, obstacles: int) -> mujoco.MjModel:
    """The same robot with its footprint, in the arena with everything on the field."""
    side, floor, half = 2 * problem.fence, -problem.robot_radius, problem.half_width / TILES
    room = (side, side, 2 * HEIGHT)
    centres = np.linspace(half - problem.half_width, problem.half_width - half, TILES)
    parts = [
        f'<frame pos="{-side / 2} {-side / 2} {floor}">{scenery.walls(room, flying=False)}</frame>',
        f'<site name="depot" type="cylinder" size=".3 .012" pos="0 0 {floor}" '
        f'rgba="{scenery.GOAL_COLOUR}"/>',
        *(
            f'<geom name="obstacle_{k}" type="box" size="1 1 1" pos="1 1 1" rgba=".66 .47 .66 1"/>'
            for k in range(obstacles)
        ),
        *(
            f'<site name="object_{k}" size="{MARKER}" pos="1 1 1" rgba=".95 .55 .1 1"/>'
            for k in range(len(problem.masses))
        ),
        *(
            f'<site name="tile_{i}_{j}" type="box" size="{half} {half} .005" '
            f'pos="{x} {y} {floor}" rgba=".15 .2 .3 .5"/>'
            for i, x in enumerate(centres)
            for j, y in enumerate(centres)
        ),
    ]
    footprint = (
        f'<site type="cylinder" size="{problem.sensing_radius} .002" pos="0 0 {floor + 0.02}" '
        f'rgba=".2 .55 .95 .3"/><site size="{MARKER}" rgba=".05 .25 .7 1"/>'
    )
    return _compile(problem, scenery.header(room, (0.0, 0.0, 0.2)), "".join(parts), footprint)


def _compile(problem: CollectorProblem, header: str, world: str, looks: str) -> mujoco.MjModel:
    return mujoco.MjModel.from_xml_string(f"""
    <mujoco model="collector">
      <option timestep="{TIMESTEP}" integrator="Euler" gravity="0 0 0">
        <flag contact="disable" constraint="disable" autoreset="disable"/>
      </option>
      <default><geom contype="0" conaffinity="0" mass="0"/></default>
      {header}
      <worldbody>
        {world}
        <body name="robot">
          <inertial pos="0 0 0" mass="{problem.robot_mass}" diaginertia=".01 .01 .01"/>
          <joint name="x" type="slide" axis="1 0 0"/>
          <joint name="y" type="slide" axis="0 1 0"/>
          <geom name="robot_hull" size="{problem.robot_radius}" rgba=".05 .25 .7 1"/>
          {looks}
        </body>
      </worldbody>
      <actuator><motor joint="x"/><motor joint="y"/></actuator>
    </mujoco>""")
