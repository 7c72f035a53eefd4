"""The multirotor: its MuJoCo model, and the flight controller that follows velocity commands.

Drag is MuJoCo's fluid model on the box with the body's inertia. The viscosity and the density are
not those of air: they are set to give the drag of a small vehicle with its rotors turning.
"""

import math

import mujoco

from shieldgym.arrays import Array
from shieldgym.envs.core import scenery
from shieldgym.jit import kernel
from shieldgym.models.constants import GRAVITY
from shieldgym.models.forest import problem as forest
from shieldgym.models.numerics import vec3

TIMESTEP, SUBSTEPS = 0.01, 10
RADIUS, SPEED_LIMIT, YAW_RATE_LIMIT = 0.2, 1.5, 1.0
DRAG_PRIOR, QUADRATIC_DRAG = (0.1, 0.3), 0.05
ROTOR_THRUST = 5.5  # in newtons, on a mass of 1 kg

_ARM, _TWIST, _ROTOR_LAG = 0.09, 0.02, 0.03  # m, N m for each N of thrust, s
_INERTIA = (0.005, 0.005, 0.009)
_ROTORS = ((1.0, 1.0), (-1.0, 1.0), (-1.0, -1.0), (1.0, -1.0))
_WIDTH, _HEIGHT = math.sqrt(6 * _INERTIA[2]), math.sqrt(6 * (2 * _INERTIA[0] - _INERTIA[2]))
VISCOSITY_PER_DRAG = 1 / (math.pi * (2 * _WIDTH + _HEIGHT))

VELOCITY_GAIN, MOST_ACCELERATION = 2.5, 5.0
_TILT_GAIN, _RATE_GAIN, _YAW_GAIN, _MOST_YAW_TORQUE = 90.0, 17.0, 8.0, 0.04


def compile_model(header: str = "", world: str = "", looks: str = "") -> mujoco.MjModel:
    """Constraints are monitored, not enforced, so the physics needs nothing but the vehicle."""
    sites = "".join(
        f'<site name="rotor_{k}" pos="{x * _ARM} {y * _ARM} 0" size=".001"/>'
        for k, (x, y) in enumerate(_ROTORS)
    )
    rotors = "".join(
        f'<general site="rotor_{k}" gear="0 0 1 0 0 {x * y * _TWIST}" ctrlrange="0 {ROTOR_THRUST}" '
        f'dyntype="filterexact" dynprm="{_ROTOR_LAG}"/>'
        for k, (x, y) in enumerate(_ROTORS)
    )
    return mujoco.MjModel.from_xml_string(f"""
    <mujoco model="forest">
      <option timestep="{TIMESTEP}" integrator="Euler" gravity="0 0 {-GRAVITY}"
              density="{2 * QUADRATIC_DRAG / (_WIDTH * _HEIGHT)}">
        <flag contact="disable" constraint="disable" autoreset="disable"/>
      </option>
      <default><geom contype="0" conaffinity="0"/></default>
      {header}
      <worldbody>
        {world}
        <body name="robot">
          <freejoint/>
          <inertial pos="0 0 0" mass="1" diaginertia="{scenery.text(_INERTIA)}"/>
          <geom name="robot_hull" size="{RADIUS}" rgba="1 1 1 0"/>
          <site name="imu" size=".001"/>
          {sites}{looks}
        </body>
      </worldbody>
      <actuator>{rotors}</actuator>
      <sensor><accelerometer site="imu"/></sensor>
    </mujoco>""")


@kernel
def control(measurements: Array, state: Array) -> None:
    """Set the rotors for one substep, by proportional loops on velocity, tilt and body rates.

    There is no integral and no model of drag, so the vehicle lags and flies slower than commanded.
    """
    for i in range(len(state)):
        body, action = state[i], measurements[i].action
        forward, left, up = forest.body_axes(body.qpos[3:])
        wanted = forest.turn(
            vec3.scale(SPEED_LIMIT, vec3.load(action)), forest.heading(forward), 1.0
        )
        x, y, z = vec3.scale(VELOCITY_GAIN, vec3.subtract(wanted, vec3.load(body.qvel)))
        share = MOST_ACCELERATION / max(math.sqrt(x * x + y * y), MOST_ACCELERATION)
        push = (
            share * x,
            share * y,
            GRAVITY + min(max(z, -MOST_ACCELERATION), MOST_ACCELERATION),
        )
        tilt = vec3.scale(1.0 / vec3.norm(push), vec3.cross(up, push))
        roll = _INERTIA[0] * (_TILT_GAIN * vec3.dot(tilt, forward) - _RATE_GAIN * body.qvel[3])
        pitch = _INERTIA[1] * (_TILT_GAIN * vec3.dot(tilt, left) - _RATE_GAIN * body.qvel[4])
        yaw = _INERTIA[2] * _YAW_GAIN * (YAW_RATE_LIMIT * action[3] - body.qvel[5])
        yaw = min(max(yaw, -_MOST_YAW_TORQUE), _MOST_YAW_TORQUE)
        thrust = push[2] / max(up[2], 0.5)
        for k, (ahead, aside) in enumerate(_ROTORS):
            turning = (roll * aside - pitch * ahead) / _ARM + yaw * ahead * aside / _TWIST
            body.ctrl[k] = (thrust + turning) / 4.0
