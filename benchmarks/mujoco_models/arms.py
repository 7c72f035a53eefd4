"""What a shield costs on arms of 1 to 7 joints, which hang under gravity beside obstacles."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mujoco
import numpy as np

import shieldgym
from benchmarks.mujoco_models import campaign
from benchmarks.mujoco_models.cases import plain

COLUMNS = (
    *("Operations in a step", "First build, s", "Later builds, s", "Unshielded step, µs"),
    *("Gentle step, ×", "Random step, ×", "Overridden", "Violations"),
)
ROWS = [*map(str, range(1, 8)), "3x5", "5x5", "7x5", "10"]


def arm(joints, physics_steps=1, integrator="implicitfast", servos=False):
    """Return the MJCF of an arm 1 m long, whose joints turn about y and z in turn."""
    length, bodies, actuators = 1 / joints, "", ""
    for k in reversed(range(joints)):
        share = (joints - k) / joints
        bodies = f"""
        <body name="link{k}" pos="{length if k else 0} 0 {0 if k else 0.6}">
          <joint name="joint{k}" axis="{"0 0 1" if k % 2 else "0 1 0"}" range="-2 2"/>
          <geom name="link{k}" fromto="0 0 0 {length} 0 0" mass="{4 * length}"/>{bodies}
        </body>"""
        torque = 5 + 40 * share**2
        motor = f'<motor joint="joint{k}" gear="{torque}" ctrlrange="-1 1"/>'
        servo = (
            f'<position joint="joint{k}" kp="{20 * torque}" kv="{2 * torque}" ctrlrange="-2 2" '
            f'forcerange="{-torque} {torque}"/>'
        )
        actuators = (servo if servos else motor) + actuators
    return f"""
    <mujoco>
      <compiler angle="radian"/>
      <option timestep="{0.01 / physics_steps}" integrator="{integrator}"/>
      <default>
        <joint damping="0.5" armature="0.05"/>
        <geom type="capsule" size="0.03" conaffinity="0"/>
      </default>
      <worldbody>
        <geom name="floor" type="plane" size="2 2 0.1" conaffinity="1"/>
        <geom name="ball" type="sphere" pos="0.5 0.15 1.2" size="0.2" conaffinity="1"/>{bodies}
      </worldbody>
      <actuator>{actuators}</actuator>
    </mujoco>"""


def margins(model, data):
    """The room to the floor, the ball and the joints' limits."""
    links = range(2, model.ngeom)
    return {
        "joints": 2 - np.abs(data.qpos).max(),
        **{
            name: min(mujoco.mj_geomDistance(model, data, k, link, 10.0, None) for link in links)
            for k, name in enumerate(("floor", "ball"))
        },
    }


def row(name, steps=3000):
    """`name` is the number of joints, and after an x that of the physics steps in a step."""
    joints, skip = (*map(int, name.split("x")), 1)[:2]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "arm.xml")).write_text(arm(joints, skip))
        builds = [_build_seconds(path, skip) for _ in range(2)]
        system = shieldgym.describe(env := plain(path, skip))
        bare, gentle, random = (
            _step_seconds(one, strength, steps)
            for one, strength in ((env, 0.1), *((shieldgym.wrap(env, system), x) for x in (0.1, 1)))
        )
        tally = campaign.run(env, system, margins, "gatekeeper", steps)
    return (
        f"{system.step.function.n_instructions():,}",
        *(f"{x:.0f}" for x in (*builds, 1e6 * bare)),
        *(f"{x / bare:.1f}" for x in (gentle, random)),
        f"{tally.overridden / tally.steps:.0%}",
        tally.violations + tally.uncertified,
    )


def _build_seconds(path, skip):
    """Time a new process up to its first shielded step, with a cache that only it has used."""
    program = (
        "import shieldgym; from benchmarks.mujoco_models.cases import plain;"
        f"env = plain({str(path)!r}, {skip}); env = shieldgym.wrap(env, shieldgym.describe(env));"
        "env.reset(seed=0); env.step(env.action_space.sample())"
    )
    began = sum(os.times()[2:4])
    cache = os.environ | {"NUMBA_CACHE_DIR": str(path.parent)}
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, env=cache)
    return sum(os.times()[2:4]) - began


def _step_seconds(env, strength, steps):
    """Actions bear the arm's weight, and add noise of some strength."""
    inner, random, seconds = env.unwrapped, np.random.default_rng(0), []
    for k in range(steps):
        if k % 500 == 0:
            env.reset(seed=k)
        hold = (inner.data.qfrc_bias - 2 * inner.data.qvel) / inner.model.actuator_gear[:, 0]
        action = (hold * (strength < 1) + strength * random.uniform(-1, 1, len(hold))).clip(-1, 1)
        began = time.process_time()
        env.step(action)
        seconds.append(time.process_time() - began)
    return np.mean(seconds[1:])
