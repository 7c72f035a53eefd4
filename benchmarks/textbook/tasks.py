"""Each system with its true plant, its constraints as the judge sees them, and its agents."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks.textbook import controllers, plants, systems, truth
from benchmarks.textbook.plants import wrapped


class Task(NamedTuple):
    """One system to shield.

    Attributes:
        system: Returns its description.
        make: Returns its true plant.
        margins: How far a true state is inside each constraint. A violation is a negative one.
        controller: Does the system's job, and is safe by itself.
        viable: Brackets the states that can be saved. Without it, every start counts as one.
        reckless: A law that reaches a constraint by building up a swing, if it takes that.
    """

    system: Callable
    make: Callable
    margins: Callable
    controller: Callable
    viable: Callable | None = None
    reckless: Callable | None = None


def true_state(env):
    """Return the plant's own state, in the order of its description."""
    plant = env.unwrapped
    if not hasattr(plant, "data"):
        return np.array(plant.state, float)
    joints = slice(2 if plant.spec.name == "Reacher" else 3)  # the target has joints too
    return np.concatenate([plant.data.qpos[joints], plant.data.qvel[joints]])


def _between(value, low, high):
    return (value - low) / (high - low), (high - value) / (high - low)


def _reacher_margins(x):
    tip = np.exp(1j * x[0]) * (0.1 + 0.11 * np.exp(1j * x[1]))
    return *_between(x[1], -2.5, 2.5), (abs(tip - 0.19j) - 0.05) / 0.2


def _task(name, make, margins, **more):
    return name, Task(getattr(systems, name), make, margins, getattr(controllers, name), **more)


def _gymnasium(name, env_id, margins, **more):
    return _task(name, partial(gym.make, env_id), margins, **more)


def _own(name, margins, steps, viable=None, **ranges):
    def make():
        return gym.wrappers.TimeLimit(plants.Plant(getattr(plants, name), margins, **ranges), steps)

    return _task(name, make, margins, viable=viable)


def _either_way(*bounds):
    return [(-bound, bound) for bound in bounds]


TASKS = dict(
    [
        _gymnasium(
            "cartpole",
            "CartPole-v1",
            lambda x: (*_between(x[0], -2.4, 2.4), *_between(x[2], -np.pi / 15, np.pi / 15)),
        ),
        _own(
            "cruise",
            lambda x: ((x[0] - 2) / 50,),
            steps=600,
            viable=truth.cruise,
            starts=[(40, 60), (15, 25), (15, 25)],
            inputs=[(-6, 2)],
            signals=[(-3, 2)],
        ),
        _own(
            "fixed_wing",
            lambda x: (1 - np.hypot(x[0], x[1]) / 200, *_between(x[3], 12, 20)),
            steps=600,
            starts=[*_either_way(70, 70, np.pi), (14, 18)],
            inputs=_either_way(2, 0.5),
            signals=_either_way(1, 1),
        ),
        _own(
            "bicycle",
            lambda x: (*_between(x[1], -3, 3), 1 - x[3] / 15, np.hypot(x[0] - 60, x[1] + 1.5) - 2),
            steps=200,
            starts=[*_either_way(0, 2, 0.1), (5, 12)],
            inputs=[(-6, 3), (-0.5, 0.5)],
            signals=_either_way(0.005),
        ),
        _own(
            "quadrotor",
            lambda x: (*_between(x[1], 0, 3), *_between(x[2], -1, 1)),
            steps=300,
            starts=[(0, 0), (1, 2), *_either_way(0.1, 0.3, 0.3, 0.3)],
            inputs=[(0, 10), (0, 10)],
            signals=_either_way(0.001, 0.001, 0.001),
            constants=[(0.7, 1.3)],
        ),
        _own(
            "reactor",
            lambda x: _between(x[1], 300, 370),
            steps=400,
            viable=truth.reactor,
            starts=[(0.4, 0.6), (340, 355)],
            inputs=[(280, 320)],
            signals=_either_way(0.05, 5),
        ),
        _own(
            "tank",
            lambda x: _between(x[0], 1, 5),
            steps=480,
            viable=truth.tank,
            starts=[(2.5, 3.5), (0, 24)],
            inputs=[(0, 1)],
            signals=_either_way(0.002),
        ),
        _gymnasium(
            "mountain_car",
            "MountainCarContinuous-v0",
            lambda x: (x[0] + 1.1999,),
            reckless=lambda x: [1.0 if x[1] > 0 and x[0] < -0.2 else -1.0],
        ),
        _gymnasium(
            "pendulum",
            "Pendulum-v1",
            lambda x: (*_between(x[1], -6, 6), abs(wrapped(x[0] - 1)) - 0.2),
            viable=truth.pendulum,
            reckless=lambda x: [2 * np.sign(x[1])],
        ),
        _own(
            "delayed",
            lambda x: _between(x[0], -1, 1),
            steps=300,
            starts=_either_way(0.5, 0.5, 0),
            inputs=_either_way(1),
            signals=_either_way(0.001),
        ),
        _own(
            "integrator",
            lambda x: _between(x[0], -1, 1),
            steps=200,
            starts=_either_way(1),
            inputs=_either_way(1),
            signals=_either_way(0.08),
        ),
        _gymnasium("reacher", "Reacher-v5", _reacher_margins),
        _gymnasium(
            "double_pendulum",
            "InvertedDoublePendulum-v5",
            lambda x: (*_between(x[0], -0.95, 0.95), np.cos(x[1]) + np.cos(x[1] + x[2]) - 1 / 0.6),
        ),
    ]
)
