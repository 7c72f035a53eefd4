"""Each vehicle in MuJoCo, and how it is seen."""

from abc import ABC, abstractmethod

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.core import scenery
from shieldgym.models.constants import GRAVITY
from shieldgym.models.course.problem import CourseProblem
from shieldgym.models.course.vehicles import Quadcopter, Unicycle

_WALL_HEIGHT = 0.5


class Body(ABC):
    """Constraints are monitored, not enforced, so nothing but its inputs moves the robot."""

    def __init__(self, problem: CourseProblem) -> None:
        self.problem, self.timestep = problem, problem.period / problem.substeps

    def model(self, with_scene: bool) -> mujoco.MjModel:
        problem, header, world = self.problem, "", ""
        if with_scene:
            room = [*problem.room.tolist(), _WALL_HEIGHT][:3]
            size = [*[problem.goal_size] * len(problem.room), 0.005][:3]
            header, middle = scenery.header(room), _WALL_HEIGHT / 2
            world = scenery.walls(room, flying=len(problem.room) == 3) + "".join(
                f'<geom name="obstacle_{k}" {self.obstacle} size="1 1" pos="1 1 {middle}"/>'
                for k in range(problem.obstacles.shape[1])
            )
            world += f"""<site name="goal" type="box" pos="1 1 .005" rgba="{scenery.GOAL_COLOUR}"
                               size="{" ".join(map(str, size))}"/>"""
        body, actuators = self.parts(with_scene)
        return mujoco.MjModel.from_xml_string(f"""
        <mujoco>
          <option timestep="{self.timestep}" integrator="Euler" gravity="0 0 {-GRAVITY}">
            <flag contact="disable" constraint="disable" autoreset="disable"/>
          </option>
          <default><geom contype="0" conaffinity="0" mass="0"/></default>
          {header}
          <worldbody>{world}{body}</worldbody>
          <actuator>{actuators}</actuator>
        </mujoco>""")

    obstacle: str

    @abstractmethod
    def parts(self, with_looks: bool) -> tuple[str, str]:
        """Return the robot's body and its actuators, the first of which are the model's inputs."""

    @abstractmethod
    def aim(self, data: mujoco.MjData, camera: mujoco.MjvCamera) -> None: ...

    def clear_view(self, data: mujoco.MjData, eye: Array) -> None:  # noqa: B027
        """See `Plant.clear_view`."""


class UnicycleBody(Body):
    """Velocity servos in the robot's frame that settle in one substep. One stops side slip."""

    obstacle = 'type="cylinder" rgba=".33 .53 .75 1"'

    def parts(self, with_looks: bool) -> tuple[str, str]:
        wheel = 'type="cylinder" zaxis="0 1 0" size=".05 .012" rgba=".1 .1 .1 1"'
        looks = f"""
            <geom type="cylinder" pos="0 0 -.08" size=".115 .035" rgba=".9 .55 .2 1"/>
            <geom type="box" pos=".06 0 -.04" size=".045 .015 .008" rgba=".13 .14 .17 1"/>
            <geom pos="0 .125 -.1" {wheel}/><geom pos="0 -.125 -.1" {wheel}/>"""
        body = f"""
          <body name="robot" pos="0 0 {Unicycle.radius}">
            <inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>
            <joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/>
            <joint axis="0 0 1"/>
            <geom name="robot_hull" size="{Unicycle.radius}" rgba="1 1 1 0"/>
            <site name="centre" rgba="0 0 0 0"/>{looks if with_looks else ""}
          </body>"""
        gears = ("1 0 0 0 0 0", "0 0 0 0 0 1", "0 1 0 0 0 0")
        servo = f'<velocity site="centre" kv="{1 / self.timestep}" gear='
        return body, "".join(f'{servo}"{gear}"/>' for gear in gears)

    def aim(self, data: mujoco.MjData, camera: mujoco.MjvCamera) -> None:
        length, width = self.problem.room
        camera.lookat = [length / 2, 0.46 * width, 0.0]
        camera.distance, camera.azimuth, camera.elevation = (
            max(0.85 * length, 1.13 * width),
            90.0,
            -62.0,
        )


class QuadcopterBody(Body):
    """A free rigid body, with thrust and torques at its centre of mass."""

    obstacle = 'type="sphere" rgba=".91 .55 .25 1"'

    def parts(self, with_looks: bool) -> tuple[str, str]:
        body = f"""
          <body name="robot"><freejoint/>
            <inertial pos="0 0 0" mass="{Quadcopter.mass}"
                      diaginertia="{" ".join(map(str, Quadcopter.inertia))}"/>
            <geom name="robot_hull" size="{Quadcopter.radius}" rgba="1 1 1 0"/>
            <site name="centre" rgba="0 0 0 0"/>{scenery.airframe() if with_looks else ""}
          </body>"""
        gears = (" ".join(map(str, row)) for row in np.eye(6)[2:])
        return body, "".join(f'<motor site="centre" gear="{gear}"/>' for gear in gears)

    def aim(self, data: mujoco.MjData, camera: mujoco.MjvCamera) -> None:
        scenery.chase(data, camera, distance=4.0)

    def clear_view(self, data: mujoco.MjData, eye: Array) -> None:
        scenery.fade_obstacles(data, eye)
