"""The true plants that Gymnasium lacks, in NumPy and apart from their descriptions.

A step takes the state, the input and whatever is uncertain. Further axes make a batch.
"""

import itertools

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

_LOOKAHEAD, _SWITCH = 3, 0.05


def corners(ranges):
    """Return the corners of a box, one to a column."""
    return np.array(list(itertools.product(*ranges)), float).T


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Plant(gym.Env):
    """An environment in which all that is uncertain stays at a corner of its range.

    An episode holds one corner, or switches at random, or seeks the nearest constraint.

    Args:
        advance: The step. It takes the signals and then the constants as its last argument.
        margins: How far a state is inside each constraint, in units of about the room there is.
        starts: The range of each state at a reset.
        inputs: The range of each input.
        signals: The range of each signal or disturbance.
        constants: The range of each number that is drawn once in an episode.
    """

    def __init__(self, advance, margins, starts, inputs, signals, constants=()):
        self._advance, self._margins, self._starts = advance, margins, np.array(starts, float).T
        self._signals, self._constants = signals, constants
        self.action_space = Box(*np.array(inputs, np.float32).T)
        self.observation_space = Box(-np.inf, np.inf, (len(starts),), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        random = self.np_random
        self.state = random.uniform(*self._starts)
        constants = [[random.choice(ends)] for ends in self._constants]
        self._corners = corners([*self._signals, *constants])
        self._corner = random.integers(self._corners.shape[1])
        self._mood = random.choice(["hold", "switch", "seek", "seek"])
        return self.state.copy(), {}

    def step(self, action):
        inputs = np.clip(action, self.action_space.low, self.action_space.high).astype(float)
        if self._mood == "seek":
            self._corner = self._worst_corner(inputs)
        elif self._mood == "switch" and self.np_random.random() < _SWITCH:
            self._corner = self.np_random.integers(self._corners.shape[1])
        self.state = np.array(self._advance(self.state, inputs, self._corners[:, self._corner]))
        return self.state.copy(), 0.0, False, False, {}

    def _worst_corner(self, inputs):
        ahead = np.repeat(self.state[:, None], self._corners.shape[1], axis=1)
        with np.errstate(all="ignore"):  # the reactor may run away
            for _ in range(_LOOKAHEAD):
                ahead = self._advance(ahead, inputs, self._corners)
            return np.logaddexp.reduce(-5 * np.array(self._margins(ahead))).argmax()


def cruise(state, inputs, lead):
    gap, own, ahead = state
    speeds = own + inputs[0] / 10, ahead + lead[0] / 10
    return gap + (ahead - own) / 10, *(np.clip(speed, 0, 30) for speed in speeds)


def fixed_wing(state, inputs, wind):
    x, y, heading, speed = state
    place = x + 1j * y + (speed * np.exp(1j * heading) + wind[0] + 1j * wind[1]) / 5
    return place.real, place.imag, wrapped(heading + inputs[1] / 5), speed + inputs[0] / 5


def bicycle(state, inputs, slip):
    x, y, heading, speed = state
    place = x + 1j * y + speed * np.exp(1j * heading) * (1 + 1j * slip[0]) / 10
    heading = wrapped(heading + speed * np.tan(inputs[1]) / 27)
    return place.real, place.imag, heading, np.maximum(speed + inputs[0] / 10, 0)


def quadrotor(state, inputs, uncertain):
    (x, z, tilt, vx, vz, spin), (right, left), (*pushes, mass) = state, inputs, uncertain
    return (
        *(x + vx / 20, z + vz / 20, tilt + spin / 20),
        vx - (right + left) * np.sin(tilt) / mass / 20 + pushes[0],
        vz + ((right + left) * np.cos(tilt) / mass - 9.81) / 20 + pushes[1],
        spin + (right - left) / 2 + pushes[2],
    )


def reactor(state, inputs, feed):
    def rates(point):
        concentration, temperature = point
        burnt = 7.2e10 * concentration / np.exp(8750 / temperature)
        cooling = temperature - 350 - feed[1] + 2.09205 * (temperature - inputs[0])
        return np.array([1 + feed[0] - concentration - burnt, 209.205 * burnt - cooling])

    for _ in range(2):
        slopes = [rates(state)]
        for time in (0.005, 0.005, 0.01):
            slopes.append(rates(state + time * slopes[-1]))
        state = state + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 600
    return state


def tank(state, inputs, push):
    level, hour = state
    demand = 0.6 + np.sin(np.pi * hour / 12) / 2
    return level + (inputs[0] - demand) / 4 + push[0], (hour + 0.25) % 24


def delayed(state, inputs, push):
    position, speed, pending = state
    return position + speed / 20, speed + pending / 20 + push[0], inputs[0] + 0 * pending


def integrator(state, inputs, push):
    return (state[0] + inputs[0] / 10 + push[0],)
