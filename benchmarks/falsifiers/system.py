"""The automatic tube, on four systems that a user might describe.

The shield commits to one proposal from one start, and is then left unable to certify anything. So
it follows that commitment through its backup and into its terminal set. Identification is off, and
the tube is the one for the whole prior. The shares are those of each state's radius, each action's
reserve, each constraint's clearance from the nominal, and the model error that is left for MuJoCo.
Three systems track a nominal. The convoy's backup acts as feedback, with a tube for each cell of
the prior, and ends in an `invariant`. Its radii are then those of the box that was verified.

Each environment of a batch aims at one of the first three, at one step. The adjoint of the closed
loop, linearised about the true path, gives the gradient in every push, gust, signal, sensor
error and parameter. They move to the point of their sets that it favours, which is the conditional
gradient method. In turn with that, a compass search moves the start and the proposal.
"""

import functools
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import gymnasium as gym
import mujoco
import numpy as np

import shieldgym
from benchmarks.falsifiers import Falsifier, Finding
from benchmarks.textbook.restless import convoy
from shieldgym.shields.gatekeeper.shield import GatekeeperShield

EXAMPLES = Path(__file__).parents[2] / "examples"
STEPS = 40


class Case(NamedTuple):
    describe: Callable  # returns the `System`, from a factor on every bound
    plant: Callable  # returns the true step, of a state, an input, and parameters and signals
    starts: list[float]  # how far from `centre` a start may be
    shrunk: float  # the factor that the shield is then told
    model_error: float = 0.0  # the part of the disturbance that is left to the plant
    centre: float = 0.0


def swing(scale):
    return shieldgym.System(
        runpy.run_path(str(EXAMPLES / "identify_your_own_env.py"))["step"],
        {"angle": (-0.3, 0.3), "spin": (-2, 2)},
        {"torque": (-2, 2)},
        period=0.05,
        constraints=[shieldgym.Constraint("energy", lambda x: x[1] ** 2 - 8 * ca.cos(x[0]) + 7)],
        parameters={"gravity": (10 - 2 * scale, 10 + 2 * scale)},
        disturbance=scale * np.array([1e-4, 3e-3]),
        noise=scale * np.array([1e-3, 5e-3]),
        grid=False,
    )


def gymnasium_pendulum():
    env = gym.make("Pendulum-v1").unwrapped

    def step(state, torque, gravity):
        env.state, env.g = state, gravity[0]
        env.step(torque)
        return env.state

    return step


def ferry_step(x, u, theta, maths=ca):
    """A boat with an unknown rudder, in a current that varies across the river."""
    return [
        x[0] + 0.1 * (maths.sin(x[1]) + 0.3 * x[0] ** 2),
        x[1] + 0.2 * theta[0] * maths.tanh(u[0]) - 0.05 * x[0] * x[1],
    ]


def ferry(scale):
    rock = shieldgym.Constraint("rock", lambda x: 0.3 - ca.norm_2(x - [0.6, 0.3]), concave=True)
    return shieldgym.System(
        ferry_step,
        {"offset": (-1, 1), "heading": (-0.8, 0.8)},
        {"rudder": (-1.0, 1.5)},
        period=0.1,
        constraints=[rock],
        parameters={"grip": (1 - 0.1 * scale, 1 + 0.1 * scale)},
        gusts=scale * np.array([0.01, 0.02]),
        noise=scale * 1e-3,
        horizon=STEPS,
    )


def cart(scale):
    example = runpy.run_path(str(EXAMPLES / "shield_your_own_env.py"))
    stated = example["SYSTEM"]
    return shieldgym.System(
        shieldgym.runge_kutta(example["rates"], period=0.04, substeps=2),
        dict(zip(stated.state_names, stated.limits, strict=True)),
        {"push": (-3, 3)},
        period=0.04,
        disturbance=scale * np.array([1e-5, 1e-5, 1e-3, 3e-3]),
        noise=scale * 1e-4,
        equilibrium=stated.equilibrium,
        grid=False,
    )


def mujoco_cart():
    model = gym.make("InvertedPendulum-v5").unwrapped.model
    data = mujoco.MjData(model)

    def step(state, push, _):
        data.qpos, data.qvel, data.ctrl = state[:2], state[2:], push
        mujoco.mj_step(model, data, 2)
        return np.append(data.qpos, data.qvel)

    return step


def lorries(state, pushes, uncertain):
    (grip, lead), speeds = uncertain, state[1:4]
    rates = [speeds[0], 10 - speeds[0] / 2 + lead, *grip * pushes, *-np.diff(speeds)]
    return state + np.array(rates) / 10


class Search:
    """A batch of attempts. Pushes, gusts, errors and parameters are in units of their bounds."""

    def __init__(self, case, seed, count, scale):
        self.case, self.truth, self.plant = case, described(case.describe, 1.0), case.plant()
        self.problem = described(case.describe, scale).describe(count)
        self.shield = GatekeeperShield(self.problem, self.problem.new_estimator())
        self.shield.tube.constants[["first", "both"]] = 0, 0
        self.gain, self.everyone = self.shield.tube.flow.gain, np.arange(count)
        system, random = self.truth, np.random.default_rng(seed)
        nx, nu, unknown = system.sizes
        self.names = [f"the radius of {name}" for name in system.state_names]
        self.names += [f"the reserve of {name}" for name in system.input_names]
        self.names += [f"the clearance of {name}" for name in system.row_names]
        self.choices = random.uniform(-1, 1, (count, nx + nu))  # the start, and the proposal
        self.bound = self.everyone % len(self.names)
        self.step = (STEPS ** random.random(count)).astype(int)
        self.sign = np.where(self.bound < nx + nu, random.choice([-1.0, 1.0], count), 1.0)
        self.pushes, self.gusts, self.errors = np.zeros((3, STEPS + 1, count, nx))
        self.signals = np.zeros((STEPS, count, len(system.signals)))
        self.gains = np.zeros((STEPS, count, nu, nx))  # of each action in its reading
        self.parameters, self.found = np.zeros((count, unknown)), Finding(0.0, "nowhere")

    def run(self, choices):
        """Return the share that each attempt aims at, and the true arguments of each step."""
        system, shield, nx = self.truth, self.shield, self.truth.sizes[0]
        theta = system.prior.mean(axis=1) + self.parameters * np.ptp(system.prior, axis=1) / 2
        measurement = self.problem.new_measurements()
        measurement["state"] = self.case.centre + choices[:, :nx] * self.case.starts
        states = measurement["state"] - self.errors[0] * system.noise
        shield.sets["bounds"] = self.problem.new_estimator().sets["bounds"]
        started = shield.try_start(measurement, self.everyone)
        shares, path = np.zeros((STEPS + 1, len(states), len(self.names))), []
        for k in range(STEPS):
            actions = choices[:, nx:].copy()
            shield.decide(measurement, actions)
            shield.sets["bounds"] = np.nan
            self.gains[k] = self.feedback(measurement["state"], actions) if k else 0.0
            signals = system.signals.mean(1) + self.signals[k] * np.ptp(system.signals, axis=1) / 2
            uncertain = np.hstack([theta, signals])
            path.append(np.hstack([states, actions, uncertain]))
            inputs = system.to_input(actions).astype(np.float32).astype(float)
            ends = np.array([*map(self.plant, states, inputs, uncertain)])
            if self.case.model_error:
                missed = np.abs(ends - system.step(path[-1]))[started].max(initial=0)
                self.note(missed / self.case.model_error, "the model's error")
            states = ends + self.pushes[k] * (system.disturbance - self.case.model_error)
            states += self.gusts[k] * system.gusts
            states[~started] = measurement["state"][~started] = self.case.centre
            measurement["state"] = states + self.errors[k + 1] * system.noise
            measurement["step"] += 1
            measurement["tick"] += 1
            shield.committed[~started] = shield.committed[started.argmax()]
            shares[k + 1] = self.shares(states, measurement["state"]) * started[:, None]
        sizes = np.where(np.arange(len(self.names)) < sum(system.sizes[:2]), abs(shares), shares)
        k, _, bound = np.unravel_index(sizes.argmax(), sizes.shape)
        self.note(sizes.max(), f"{self.names[bound]}, at step {k}")
        aimed = self.sign * shares[self.step, self.everyone, self.bound]
        return np.where(started, aimed, -np.inf), np.array(path)

    def feedback(self, readings, actions):
        if self.truth.invariant is None:
            return self.gain
        acting = (self.shield.committed["backing"][:, None] == 1) & (np.abs(actions) < 1)
        strokes = np.ptp(self.truth.input_limits, axis=1) / 2
        return self.truth.backup.jacobians(readings) * (acting / strokes)[..., None]

    def shares(self, states, readings):
        """In the terminal set, an action's bound is saturation."""
        nodes, system = self.shield.committed, self.truth
        feedback, settled = (readings - nodes["position"]) @ self.gain.T, nodes["settled"] == 1
        reserve = np.where(self.gain.any(), nodes["reserve"], 1.0)
        return np.hstack(
            [
                (states - nodes["position"]) / nodes["radii"],
                np.where(settled[:, None], nodes["action"] + feedback, feedback / reserve)
                * self.gain.any(),
                1 - system.rows(states) / system.rows(nodes["position"]),
            ]
        )

    def note(self, share, where):
        if not share <= self.found.share:
            self.found = Finding(float(share), where)

    def turn_against(self, path):
        """Move the uncertain terms to where the gradient of each attempt's aim is greatest."""
        system, (nx, nu, _), count = self.truth, self.truth.sizes, len(self.everyone)
        slopes = system.rows.jacobians(path[self.step, self.everyone, :nx])
        rows = np.hstack([np.tile(np.vstack([np.eye(nx), self.gain]), (count, 1, 1)), slopes])
        aim = self.sign[:, None] * rows[self.everyone, self.bound]
        pushes, errors = np.zeros((2, STEPS + 1, count, nx))
        errors[self.step, self.everyone] = aim  # which only an action's share feels
        adjoint, parameters, first = np.zeros((count, nx)), 0.0, sum(system.sizes)
        for k in reversed(range(STEPS)):
            pushes[k] = adjoint = adjoint + aim * (self.step == k + 1)[:, None]
            back = np.vecmat(adjoint, system.step.jacobians(path[k]))
            fed = np.vecmat(back[:, nx : nx + nu], self.gains[k])
            adjoint, parameters = back[:, :nx] + fed, parameters + back[:, nx + nu : first]
            self.signals[k] = np.sign(back[:, first:])
            errors[k] += fed if k else -adjoint
        self.pushes, self.errors, self.parameters = map(np.sign, (pushes, errors, parameters))
        gusts = pushes * system.gusts
        self.gusts = gusts / np.linalg.norm(gusts, axis=(0, 2), keepdims=True).clip(1e-300)


@functools.cache
def described(describe, scale):
    return describe(scale)


def search(case, seed, thorough, shrunk):
    attempts = Search(case, seed, 160 if thorough else 26, case.shrunk if shrunk else 1.0)
    size = attempts.choices.shape[1]
    for sweep in range(8 if thorough else 1):
        for axis in range(size) if thorough else [size - 1]:
            attempts.turn_against(attempts.run(attempts.choices)[1])
            best = attempts.run(attempts.choices)[0]
            attempts.choices[best == -np.inf, : len(case.starts)] *= 0.7  # a start that is refused
            for move in np.array([1, -1]) * 0.7**sweep:
                trial = (attempts.choices + move * np.eye(size)[axis]).clip(-1, 1)
                reached = attempts.run(trial)[0]
                attempts.choices[reached > best] = trial[reached > best]
                best = np.maximum(best, reached)
    return attempts.found


CASES = {
    "Pendulum-v1": Case(swing, gymnasium_pendulum, [0.2, 0.6], 0.95),
    "a ferry": Case(ferry, lambda: functools.partial(ferry_step, maths=np), [0.7, 0.6], 0.99),
    "InvertedPendulum-v5": Case(cart, mujoco_cart, [0.7, 0.1, 0.7, 0.7], 0.85, model_error=1e-5),
    "a convoy": Case(convoy, lambda: lorries, [1, 2, 4, 4, 8, 8], 0.9, centre=20.0),
}
FALSIFIERS = {
    f"System gatekeeper on {name}": Falsifier(
        functools.partial(search, case), f"Told {case.shrunk:.0%} of every bound"
    )
    for name, case in CASES.items()
}
