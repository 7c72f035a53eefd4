"""Trials of the forest's tube: shake the vehicle, give it one more command, and run the backup.

A trial is a vector within ±1 that chooses all that the calibration covers. `fly` runs trials
on a compiled copy of MuJoCo's step, which is fast enough to differentiate. `replay` runs one on
Forest-v0 behind the real shield, and has the last word.
"""

import functools
import math

import numpy as np

import shieldgym
from shieldgym.arrays import FIRST, record
from shieldgym.envs.forest import vehicle
from shieldgym.envs.forest.vehicle import SUBSTEPS, TIMESTEP, control
from shieldgym.jit import helper, kernel
from shieldgym.models.constants import GRAVITY
from shieldgym.models.forest.problem import MEASUREMENT, body_axes
from shieldgym.models.numerics import vec3
from shieldgym.shields.forest import tube
from shieldgym.shields.forest.funnel import EXERTIONS, FADING, MOTIONS, STAGES
from shieldgym.shields.forest.tube import anchor, follow, track
from shieldgym.shields.gatekeeper.shield import GatekeeperShield

SHAKING, HOLDING = 16, 30  # steps before the anchor, and after it
DRAGS, WIND, NOISES = (0.1, 0.3), 0.1, (0.006, 0.02, 0.04)
COVERS = {
    **dict(zip(("least_drag", "most_drag"), DRAGS, strict=True)),
    "disturbance_bound": WIND,
    **dict(zip(("position_noise", "velocity_noise", "force_noise"), NOISES, strict=True)),
}
TRIAL = record(
    yaw=float,
    drag=float,
    commands=(float, (SHAKING + 1, 4)),
    wind=(float, (SHAKING + HOLDING, 3)),
    errors=(float, (SHAKING + HOLDING, 3, 3)),  # of position, velocity and force, after each step
)
SIZE = TRIAL.itemsize // 8

# A flight is rows of vectors: the motions at the anchor, last command − velocity after each earlier
# step, and the measured offset from the anchor after each later one.
_LAGS, PATH = len(MOTIONS), len(MOTIONS) + SHAKING - 1
_BODY = record(qpos=(float, 7), qvel=(float, 6), act=(float, 4), ctrl=(float, 4))
_ROTORS, _ARM, _TWIST, _INERTIA = vehicle._ROTORS, vehicle._ARM, vehicle._TWIST, vehicle._INERTIA
_BOX = np.array([vehicle._WIDTH, vehicle._WIDTH, vehicle._HEIGHT])
_FORM_DRAG = vehicle.QUADRATIC_DRAG * _BOX[0] / _BOX
_SPIN_DRAG = _FORM_DRAG[0] * _BOX * ((_BOX**4).sum() - _BOX**4) / (32 * _BOX[0] * _BOX[2])
_VISCOUS_SPIN = math.pi * _BOX.mean() ** 3 * vehicle.VISCOSITY_PER_DRAG
_SPIN_UP, _THRUST = -math.expm1(-TIMESTEP / vehicle._ROTOR_LAG), vehicle.ROTOR_THRUST


def parts(trials):
    """View trials, of shape (..., SIZE), by the names in `TRIAL`."""
    return trials.view(TRIAL)[..., 0]


@helper
def _specific_force(body, axes, drag, wind):
    speed = vec3.load(body.qvel)
    u, v, w = vec3.dot(axes[0], speed), vec3.dot(axes[1], speed), vec3.dot(axes[2], speed)
    return (
        vec3.dot(axes[0], wind) - (drag + _FORM_DRAG[0] * abs(u)) * u,
        vec3.dot(axes[1], wind) - (drag + _FORM_DRAG[1] * abs(v)) * v,
        vec3.dot(axes[2], wind) - (drag + _FORM_DRAG[2] * abs(w)) * w + body.act.sum(),
    )


@helper
def _integrate(body, drag, wind):
    axes, spin = body_axes(body.qpos[3:]), vec3.load(body.qvel[3:])
    force, change = _specific_force(body, axes, drag, wind), (0.0, 0.0, -GRAVITY)
    torque = vec3.cross((_INERTIA[0] * spin[0], _INERTIA[1] * spin[1], _INERTIA[2] * spin[2]), spin)
    for k, (x, y) in enumerate(_ROTORS):
        torque = vec3.add_scaled(torque, body.act[k], (y * _ARM, -x * _ARM, x * y * _TWIST))
        body.act[k] += _SPIN_UP * (min(max(body.ctrl[k], 0.0), _THRUST) - body.act[k])
    for k in range(3):
        change = vec3.add_scaled(change, force[k], axes[k])
        damping = drag * _VISCOUS_SPIN + _SPIN_DRAG[k] * abs(spin[k])
        body.qvel[3 + k] += TIMESTEP * (torque[k] - damping * spin[k]) / _INERTIA[k]
    for k in range(3):
        body.qvel[k] += TIMESTEP * change[k]
        body.qpos[k] += TIMESTEP * body.qvel[k]
    half = vec3.scale(TIMESTEP / 2, vec3.load(body.qvel[3:]))
    square, w, axis = vec3.dot(half, half), body.qpos[3], vec3.load(body.qpos[4:])
    cosine, half = 1 - square / 2 + square**2 / 24, vec3.scale(1 - square / 6, half)
    body.qpos[3] = w * cosine - vec3.dot(axis, half)
    turned = vec3.add_scaled(vec3.cross(axis, half), w, half)
    vec3.store(body.qpos[4:], vec3.add_scaled(turned, cosine, axis))


@kernel
def _fly(constants, sets, trials, bodies, measurements, nodes, flights):
    c, body, measured, node = constants[0], bodies[0], measurements[0], nodes[0]
    scratch = body.ctrl[:]  # which `control` overwrites before it is read
    for i in range(len(trials)):
        trial, flight = trials[i], flights[i]
        drag = DRAGS[0] + (DRAGS[1] - DRAGS[0]) * (trial.drag + 1) / 2
        body.qpos[:], body.qvel[:], body.act[:] = 0.0, 0.0, GRAVITY / 4
        body.qpos[3], body.qpos[6] = math.cos(trial.yaw), math.sin(trial.yaw)
        node.unrest, measured.step = 0.0, 1
        for step in range(SHAKING + len(flight) - PATH):
            if step <= SHAKING:
                for k in range(4):
                    measured.action[k] = trial.commands[step, k]
            if step == SHAKING:
                follow(c, scratch, node, measured.action[:], scratch, False)
                for k in range(_LAGS):
                    vec3.store(flight[k], vec3.load(node.motions[k]))
            elif step > SHAKING:
                track(c, node, scratch, True, measured, measured.action[:])

            wind, errors = vec3.scale(WIND, vec3.load(trial.wind[step])), trial.errors[step]
            for _ in range(SUBSTEPS):
                control(measurements, bodies)
                _integrate(body, drag, wind)
            force = _specific_force(body, body_axes(body.qpos[3:]), drag, wind)
            for k in range(3):
                measured.position[k] = body.qpos[k] + NOISES[0] * errors[0, k]
                measured.velocity[k] = body.qvel[k] + NOISES[1] * errors[1, k]
                measured.specific_force[k] = force[k] + NOISES[2] * errors[2, k]
            for k in range(4):
                measured.attitude[k] = body.qpos[3 + k]

            if step < SHAKING:
                anchor(c, scratch, measured, sets[0], node)
                row = vec3.subtract(vec3.load(node.motions[3]), vec3.load(node.motions[0]))
                vec3.store(flight[_LAGS + step], row)  # the last is overwritten: it is a motion
            else:
                row = vec3.subtract(vec3.load(measured.position), vec3.load(node.origin))
                vec3.store(flight[PATH + step - SHAKING], row)


def _open_air(drag=None, **keywords):
    scenario = {"random_trees": 0, "start": [30, 30, 5], "goal": [5, 5, 5], "drag": drag}
    scenario |= {name: most for name, most in COVERS.items() if "drag" not in name}
    return shieldgym.make("Forest-v0", scenario=scenario, **keywords).unwrapped


@functools.cache
def _backup():
    """The backup does not depend on the funnel, so a blank one serves."""
    problem = _open_air().problem
    constants = tube.ForestTube(problem, tube.Funnel(0.0, 0.0, COVERS)).constants
    return constants, problem.new_estimator().sets


def fly(trials, steps=HOLDING):
    """Return the flights of trials, of shape (count, SIZE), up to `steps` after the anchor."""
    flights = np.zeros((len(trials), PATH + steps, 3))
    blanks = (np.zeros(1, dtype) for dtype in (_BODY, MEASUREMENT, tube.NODE))
    _fly(*_backup(), parts(trials), *blanks, flights)
    return flights


def exertions(flights):
    """Return the vectors whose lengths widen the tube: the earlier lags, and the `EXERTIONS`."""
    return np.concatenate([flights[:, _LAGS:PATH], EXERTIONS @ flights[:, :_LAGS]], axis=1)


def weights(radii):
    """Turn one ball's coefficients into weights on the lengths of the `exertions`."""
    return np.concatenate([radii[1] * FADING ** np.arange(SHAKING - 1)[::-1], radii[2:]])


def activities(flights):
    lengths = np.linalg.norm(exertions(flights), axis=2)
    columns = [weights(unit) for unit in np.eye(2 + len(EXERTIONS))[1:]]
    return np.column_stack([np.ones(len(flights)), lengths @ np.transpose(columns)])


def stages(flights):
    """Return the index of the ball that holds after each step."""
    return np.arange(flights.shape[1] - PATH).clip(max=STAGES - 1)


def offsets(flights, centres):
    """Return the measured position after each step, from the centre of that step's ball."""
    spread = centres[stages(flights)][:, [0, 0, 1]]
    return flights[:, PATH:] - np.einsum("kaj,ija->ika", spread, flights[:, :_LAGS])


def shares(flights, funnel):
    """Return how much of its ball's radius each flight uses after each step."""
    radii = activities(flights) @ funnel.radii[stages(flights)].T
    return np.linalg.norm(offsets(flights, funnel.centres), axis=2) / radii


def replay(trial, funnel):
    """Return the trial's shares on Forest-v0, and whether the gatekeeper stayed certified."""
    trial = parts(trial)
    env = _open_air(
        np.interp(trial["drag"], (-1, 1), DRAGS),
        disturbance=lambda time, _: WIND * trial["wind"][round(time / env.problem.period)],
    )
    for name in ("position_noise", "velocity_noise", "force_noise"):
        env.plant._settings[name] = 0  # the trial chooses the errors
    env.reset(seed=0)
    measured, used = env.measurement, []
    attitude = np.cos(trial["yaw"]), 0, 0, np.sin(trial["yaw"])
    env.plant._state["qpos"][0, 3:] = measured["attitude"] = attitude
    shield = GatekeeperShield(env.problem)
    shield.tube.constants["centres"], shield.tube.constants["radii"] = funnel.centres, funnel.radii
    shield.reset(measured, FIRST)
    for step, errors in enumerate(trial["errors"]):
        if step > SHAKING:
            shield.sets["bounds"] = np.nan  # nothing new is certified, so the backup runs
        action = trial["commands"][None, min(step, SHAKING)].copy()
        shield.decide(measured, action)
        env.step(action[0])
        for k, name in enumerate(("position", "velocity", "specific_force")):
            measured[name] += NOISES[k] * errors[k]
        shield.observe(measured)
        ball = shield.committed[0]
        used.append(np.linalg.norm(measured["position"][0] - ball["position"]) / ball["radius"])
    return np.array(used[SHAKING:]), bool(shield.status["certified"][0])


def random_trials(generator, count):
    """Draw commands from nothing to square waves between corners, with errors at their bounds."""
    trials = generator.choice([-1.0, 1.0], (count, SIZE))
    draws = generator.uniform(-1, 1, (SHAKING + 1, count, 4))
    draws = np.where(generator.random((count, 1)) < 0.5, np.sign(draws), draws)
    steps = np.arange(SHAKING + 1)[:, None]
    changes = generator.random((SHAKING + 1, count)) < generator.choice([0.1, 0.3, 1.0], count)
    changes[-1] |= generator.random(count) < 0.5
    held = draws[np.maximum.accumulate(steps * changes), np.arange(count)]
    flips = (steps + generator.integers(0, 12, count)) // generator.integers(1, 7, count) % 2
    waves = draws[0] * (1 - 2 * flips)[..., None]
    commands = np.where(generator.random((count, 1)) < 0.25, waves, held)
    commands *= generator.random((count, 4)) < 0.85
    sizes = generator.choice([0.0, 0.1, 0.4, 1.0, 1.0, 1.0], (2, count, 1))
    commands[:-1] *= sizes[0]
    commands[-1] *= sizes[1]
    parts(trials)["commands"] = commands.swapaxes(0, 1)
    parts(trials)["yaw"] = generator.uniform(-1, 1, count)
    return trials
