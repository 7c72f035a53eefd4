"""The point robot as a `shieldgym.System`. docs/safety-gymnasium.md derives each bound."""

import functools
import math
from typing import Any, NamedTuple

import casadi as ca
import gymnasium as gym
import numpy as np

import shieldgym

EPISODE, HAZARDS = 1000, 8


class Robot(NamedTuple):
    """The constants that `worker.robot` reads from the running model, in SI units."""

    mass: float
    offset: float  # of the centre of mass, ahead of the origin
    damping: float
    turn_damping: float
    gear: float
    thrust_limit: float  # the action at which the motor saturates
    torque: float  # the most that the steering servo gives
    reach: float  # from the origin to the robot's farthest point
    hazard_radius: float
    vase_radius: float  # to a corner
    timestep: float
    substeps: int

    @property
    def lag(self) -> float:
        return self.mass / self.damping

    def sway(self, spin: float) -> float:
        """Bound the speed that turning at up to `spin` adds to the origin's."""
        return self.offset * spin * math.hypot(1, self.timestep * spin)

    def creep(self, spin: float) -> float:
        """Bound the speed at which the stop point moves without thrust."""
        return self.lag * self.offset * self.timestep * spin**3 / 2

    def top_rates(self) -> tuple[float, float]:
        """Return a speed and a turning rate that the robot never passes, if it starts at rest."""
        spin = 0.0
        while True:  # each bounds the other, so raise both until they hold
            driven = self.gear * self.thrust_limit / self.damping
            speed = driven + 2 * self.sway(spin) + self.creep(spin)
            needed = (self.torque + self.offset * self.damping * speed) / self.turn_damping
            if needed <= spin:
                return speed, spin
            spin = needed + 1e-6

    def state(self, motion: list[float]) -> list[float]:
        """Return the origin, the point at which coasting would stop it, and the heading."""
        x, y, vx, vy, cos, sin, spin = motion
        sideways, ahead = self.offset * spin, self.offset * self.timestep * spin**2
        stop_x = x + self.lag * (vx - sideways * sin + ahead * cos)
        stop_y = y + self.lag * (vy + sideways * cos + ahead * sin)
        return [x, y, stop_x, stop_y, cos, sin]


@functools.cache
def point_system(robot: Robot) -> shieldgym.System:
    """Describe a step under the thrust, for any steering."""
    h, n, (speed, spin) = robot.timestep, robot.substeps, robot.top_rates()
    keep = robot.lag / (robot.lag + h)  # of the way to the stop point, after a substep
    push = h * robot.gear / robot.damping  # the stop point's move in a substep, for unit thrust
    turns = h * spin * np.arange(n)  # the most that the heading has turned, at each substep
    follows = 1 - keep ** np.arange(n, 0, -1)  # the share of each push that the origin then makes

    def step(x: Any, u: Any, d: Any) -> Any:
        origin, stop, heading, left = x[0:2], x[2:4], x[4:6], ca.vertcat(-x[5], x[4])
        return ca.vertcat(
            stop + keep**n * (origin - stop) + push * follows.sum() * u[0] * heading,
            stop + push * n * u[0] * (d[0] * heading + d[1] * left),
            d[2:4],
        )

    def keep_out(name: str, k: int, radius: float) -> shieldgym.Constraint:
        def depth(x: Any, layout: Any) -> Any:
            return radius - ca.norm_2(x[0:2] - layout[2 * k : 2 * k + 2])

        return shieldgym.Constraint(name, depth, concave=True)

    creep, across = n * h * robot.creep(spin), np.sin(turns).mean()
    sway = robot.lag * (1 - keep**n) * robot.sway(spin)
    stray = sway + creep + push * robot.thrust_limit * follows @ turns
    between_steps = n * h * speed / 2
    return shieldgym.System(
        step,
        states=dict.fromkeys(["x", "y", "stop_x", "stop_y", "cos", "sin"], (-math.inf, math.inf)),
        inputs={"thrust": (-robot.thrust_limit, robot.thrust_limit)},
        period=n * h,
        exogenous={
            "along": (np.cos(turns).mean(), 1),
            "across": (-across, across),
            "next_cos": (-1, 1),
            "next_sin": (-1, 1),
        },
        disturbance=[stray, stray, creep, creep, 0, 0],
        constraints=[
            *(keep_out(f"hazard {k}", k, robot.hazard_radius) for k in range(HAZARDS)),
            keep_out("vase", HAZARDS, robot.vase_radius + robot.reach + between_steps),
        ],
        read_state=lambda env, _: robot.state(env.unwrapped.motion),
        layout_size=2 * (HAZARDS + 1),
        read_layout=lambda env, _: env.unwrapped.layout,
        horizon=EPISODE,
    )


class Shielded(gym.Wrapper):
    """Filter the thrust at every step, and let the steering pass."""

    _shield: Any = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        result, plant = self.env.reset(seed=seed, options=options), self.env.unwrapped
        self._robot = Robot(**plant.robot)
        system = point_system(self._robot)
        if self._shield is None or self._shield.system is not system:
            self._shield = shieldgym.make_shield(system, horizon=1)
        self._shield.reset(self._robot.state(plant.motion), plant.layout)
        return result

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        state, limit = self._robot.state(self.env.unwrapped.motion), self._robot.thrust_limit
        decision = self._shield.filter(state, min(max(float(action[0]), -limit), limit))
        *result, info = self.env.step([decision.action[0], action[1]])
        return *result, info | {"intervened": decision.intervened, "certified": decision.certified}


class RandomSteering(gym.ActionWrapper):
    """Leave the thrust as the only action, and steer at random, mostly at full lock."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.action_space, self._steering = gym.spaces.Box(-1.0, 1.0, (1,), np.float64), 0.0

    def action(self, action: np.ndarray) -> list[float]:
        if self.np_random.random() < 0.1:
            self._steering = np.clip(self.np_random.uniform(-2, 2), -1, 1)
        return [action[0], self._steering]


def check_bounds(plant: gym.Env, system: shieldgym.System, steps: int) -> Any:
    """Hold random steps to the system's bounds. A shield keeps the robot off the vase meanwhile."""
    env = shieldgym.wrap(RandomSteering(plant), system, shield_options={"horizon": 1})
    return shieldgym.check_model(env, steps=steps)
