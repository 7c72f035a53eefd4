"""The MuJoCo models: a point on two slides or a ball, and the ground with its craters.

The ball's motor turns it towards the speed u with a torque of `motor_gain` for each rad/s that is
missing. On a slope s it then settles at u − m g r² s / motor_gain, so the gain sets the slip.
"""

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.core import scenery
from shieldgym.envs.terrain.ground import Ground, grid_points
from shieldgym.envs.terrain.scenario import ROBOT_RADIUS, TerrainScenario
from shieldgym.models.constants import GRAVITY

POINT_SUBSTEPS = 4
_BALL_TIMESTEP = 0.01
_SAMPLES, PIXELS = 161, 384
_CRATER_DEPTH = 0.5  # as a share of its radius
_TALL = 1000.0  # so that the distance to a crater or a fence is the horizontal one


def substeps(scenario: TerrainScenario) -> int:
    if scenario.body == "point":
        return POINT_SUBSTEPS
    return max(1, round(scenario.period / _BALL_TIMESTEP))


def motor_gain(scenario: TerrainScenario) -> float:
    """Return the gain in N m s, for the ball's mass of 1 kg."""
    return GRAVITY * ROBOT_RADIUS**2 / scenario.slip


def physics_model(scenario: TerrainScenario) -> mujoco.MjModel:
    """The robot, and the ground if it rolls. Craters and edges are monitored, and stop nothing."""
    return _compile(scenario, _ground(scenario, "") if scenario.body == "ball" else "", "")


def scene_model(scenario: TerrainScenario) -> mujoco.MjModel:
    """The same robot, with the painted ground, the goal, and geoms for craters and edges."""
    half, hidden = scenario.half_width, 'rgba="1 1 1 0"'
    fence = half + ROBOT_RADIUS
    fences = "".join(
        f'<geom name="obstacle_{name}_edge" type="plane" pos="{x * fence} {y * fence} 0" '
        f'zaxis="{-x} {-y} 0" size="1 1 1" {hidden}/>'
        for name, x, y in (("west", -1, 0), ("east", 1, 0), ("south", 0, -1), ("north", 0, 1))
    )
    craters = "".join(
        f'<geom name="obstacle_{k}" type="cylinder" pos="1 1 0" size="1 {_TALL}" {hidden}/>'
        for k in range(scenario.crater_count)
    )
    extras = f"""
      {scenery.header([2 * half] * 3, [0, 0, half / 3])}
      <custom><numeric name="episode" data="-1 -1"/></custom>
      <asset>
        <texture name="ground" type="2d" builtin="flat" width="{PIXELS}" height="{PIXELS}"/>
        <material name="ground" texture="ground" specular="0"/>
      </asset>
      {_ground(scenario, 'material="ground"')}
      <worldbody>
        <light type="directional" pos="0 0 {half}" dir=".7 -.3 -.65" diffuse=".55 .55 .55"
               castshadow="false"/>
        <site name="goal" type="cylinder" pos="1 1 1" size=".06 .8" rgba=".1 .6 .25 1"/>
        {fences}{craters}
      </worldbody>"""
    belt = f'<geom type="cylinder" size="{1.01 * ROBOT_RADIUS} .04" zaxis="0 1 0" rgba="1 1 1 1"/>'
    return _compile(scenario, extras, belt)


def write_heights(model: mujoco.MjModel, ground: Ground, index: int, craters: Array) -> None:
    """Give the model's heightfield one environment's ground, with a bowl for each crater."""
    points = grid_points(np.linspace(-1, 1, _SAMPLES) * model.hfield_size[0, 0])
    heights = ground.at(index, points)[1] - crater_depths(points, craters)
    low, span = heights.min(), max(np.ptp(heights), 0.01)
    model.hfield_data[:] = ((heights - low) / span).T.ravel()
    model.hfield_size[0, 2] = span
    model.geom("ground").pos[2] = low


def crater_depths(points: Array, craters: Array) -> Array:
    depths = np.zeros(points.shape[:-1])
    for x, y, radius in craters:
        squared = (points[..., 0] - x) ** 2 + (points[..., 1] - y) ** 2
        depths = np.maximum(depths, _CRATER_DEPTH * (radius - squared / radius))
    return depths


def _ground(scenario: TerrainScenario, look: str) -> str:
    # Compiled tall and off the origin, so that its bounding volumes hold any ground written later.
    half = scenario.half_width + ROBOT_RADIUS
    return f"""
      <asset>
        <hfield name="ground" nrow="{_SAMPLES}" ncol="{_SAMPLES}" size="{half} {half} {_TALL} .3"/>
      </asset>
      <worldbody>
        <geom name="ground" type="hfield" hfield="ground" pos="0 0 -1" conaffinity="1"
              priority="1" {look}/>
      </worldbody>"""


def _compile(scenario: TerrainScenario, extras: str, looks: str) -> mujoco.MjModel:
    rolls = scenario.body == "ball"
    rolling = f"""<joint name="z" type="slide" axis="0 0 1"/>
                  <joint name="spin" type="ball" damping="{motor_gain(scenario)}"/>"""
    contact = "enable" if rolls else "disable"
    return mujoco.MjModel.from_xml_string(f"""
    <mujoco model="terrain">
      <option timestep="{scenario.period / substeps(scenario)!r}" gravity="0 0 {-GRAVITY}"
              integrator="Euler" cone="elliptic" impratio="10">
        <flag contact="{contact}" constraint="{contact}" autoreset="disable"/>
      </option>
      <default><geom contype="0" conaffinity="0" mass="0"/></default>
      {extras}
      <worldbody>
        <body name="robot" pos="0 0 {0 if rolls else 1}">
          <joint name="x" type="slide" axis="1 0 0"/>
          <joint name="y" type="slide" axis="0 1 0"/>
          {rolling if rolls else ""}
          <geom name="robot_hull" size="{ROBOT_RADIUS}" mass="1" contype="1" rgba="0 .45 .8 1"/>
          {looks}
        </body>
      </worldbody>
    </mujoco>""")
