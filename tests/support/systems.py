"""Systems for tests: the examples', random ones, and a plant that obeys any of them."""

import runpy
from pathlib import Path

import casadi as ca
import numpy as np

import shieldgym

_EXAMPLES = Path(__file__).parents[2] / "examples"
CART = runpy.run_path(str(_EXAMPLES / "shield_your_own_env.py"))["SYSTEM"]
_SWING = runpy.run_path(str(_EXAMPLES / "identify_your_own_env.py"))
PENDULUM, UPRIGHT = _SWING["SYSTEM"], _SWING["UPRIGHT"]
_BENDS = (ca.sin, ca.tanh, ca.atan, lambda x: x * ca.cos(x), lambda x: x + 0.5 * x**2)


def pendulum(**changes):
    """Return the second example's system without a grid, and with some arguments changed."""
    arguments = {
        "dynamics": _SWING["step"],
        "states": {"angle": (-0.3, 0.3), "spin": (-2, 2)},
        "inputs": {"torque": (-2, 2)},
        "period": 0.05,
        "parameters": {"gravity": (6, 14)},
        "disturbance": 1e-6,
        "noise": 1e-6,
        "read_state": PENDULUM.read_state,
        "grid": False,
    }
    return shieldgym.System(**{**arguments, **changes})


def random_system(seed):
    """Return a chain of 2 states with a parameter, or of 4 without. Its input drives the last."""
    random, nx = np.random.default_rng(seed), 2 + 2 * (seed % 2)
    bends = [_BENDS[k] for k in random.integers(len(_BENDS), size=2 * nx)]
    mix, cross = random.normal(0, 0.3, (nx, nx)), random.normal(0, 0.4, nx)

    def step(x, u, theta=(1.0,)):
        pulls = [*(2 * x[i] for i in range(1, nx)), 3 * u[0] * (1 + 0.3 * ca.sin(x[0]))]
        return [
            x[i]
            + 0.1 * (bends[i](pulls[i]) if i < nx - 1 else pulls[i])
            + 0.1 * (theta[0] * bends[nx + i](ca.dot(mix[i], x)) + cross[i] * x[0] * x[-1])
            for i in range(nx)
        ]

    return shieldgym.System(
        step,
        {f"x{i}": (-1, 1) for i in range(nx)},
        {"u": (-1, 1.5)},
        period=0.1,
        constraints=[shieldgym.Constraint("bowl", lambda x: x[0] ** 2 + ca.sin(x[1]) ** 2 - 0.7)],
        parameters={"strength": (0.6, 1.4)} if nx == 2 else None,
        disturbance=random.uniform(0, 2e-3, nx) / nx**2,
        gusts=random.uniform(0, 0.02, nx) / nx**2 * (seed % 3 > 0),
        noise=random.uniform(0, 1e-3, nx) / nx**2,
        horizon=60 if seed % 4 == 2 else None,
        grid=False,
    )


class Plant:
    """A batch whose pushes, sensor errors and parameters lie at the corners of their bounds."""

    def __init__(self, system, count, seed):
        self.system, self.problem = system, system.describe(count)
        self.random, self.measurement = np.random.default_rng(seed), self.problem.new_measurements()
        self.states = np.zeros((count, system.sizes[0]))
        ends = self.random.integers(2, size=(count, len(system.prior)))
        self.parameters = system.prior[np.arange(len(system.prior)), ends]
        self._signs, self._budget = np.ones((3, *self.states.shape)), np.ones(count)
        self._sense()

    def step(self, actions):
        system, count = self.system, len(actions)
        spent = self._budget * (self.random.random(count) < 0.1) * self.random.random(count)
        self._budget = self._budget - spent
        gusts = np.sqrt(spent / system.sizes[0])[:, None] * self._signs[0] * system.gusts
        self.states = system.step(np.hstack([self.states, actions, self.parameters]))
        self.states += gusts + self._signs[1] * system.disturbance
        self.measurement["action"] = actions
        self.measurement["step"] += 1
        self._sense()

    def _sense(self):
        self._signs *= np.where(self.random.random(self._signs.shape) < 0.1, -1, 1)
        self.measurement["state"] = self.states + self._signs[2] * self.system.noise
        self.measurement["tick"] += 1

    def excess(self):
        return self.system.rows(self.states).max(axis=1)
