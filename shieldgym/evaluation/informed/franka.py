"""The arm's privileged reference: a smooth way, taken as fast as the gatekeeper would allow."""

import dataclasses
from typing import Any

import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.evaluation.informed.agent import InformedAgent
from shieldgym.models.franka import routes
from shieldgym.models.franka.dynamics import FASTEST, JOINTS, STRONGEST
from shieldgym.models.franka.problem import MEASUREMENT, VECTOR, ArmProblem
from shieldgym.models.franka.smoothing import find_motions
from shieldgym.shields.gatekeeper.shield import GatekeeperShield

# A path's points are evenly spaced in the length that `routes.WEIGHTS` gives.
_POINT = record(angles=VECTOR, tangent=VECTOR, bend=VECTOR, speed=float, push=float)
_POINTS, _WAYS, _HALVINGS = 80, 4, 6
_ROOM = 0.018  # metres that a path aims to keep from every surface
_TORQUE_SHARE, _MOST_TORQUE = 0.5, 0.97  # of each limit: for a path's own motion, and in all
_SPEED_SHARE, _CRAWL = 0.92, 0.3  # of the certified speed, and the least speed where that is none
_GAIN, _LOST = 30.0, 0.3  # of the feedback in 1/s, and how far from its path the arm plans again
_NARROWER = 0.03  # kg. A set of payloads that narrows by this much earns new speeds


class Informed(InformedAgent):
    """Follows a path by computed torque, with the true payload. With no path, it holds still."""

    problem: ArmProblem

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        problem, count = self.problem, self.problem.num_envs
        self._paths = np.zeros((count, _POINTS), _POINT)
        self._goals = np.full((count, 3), np.nan)  # those that the paths lead to
        self._widths = np.zeros(count)  # of the sets of payloads that their speeds allow for
        # A gatekeeper of its own, with one environment for each point, says what speeds it allows.
        self._obstacles = np.repeat(problem.obstacles[:1], _POINTS, axis=0)
        along = dataclasses.replace(problem, num_envs=_POINTS, obstacles=self._obstacles)
        self._judge = GatekeeperShield(along)

    def act(self, observations: Array, starts: Array) -> Array:
        problem, payloads = self.problem, self.plant.true_parameters[:, 0]
        angles, speeds = self._read(observations, "position"), self._read(observations, "velocity")
        self._check_goal(observations, problem.goal)
        new = (self._read(observations, "time")[:, 0] == 0) | (self._goals != problem.goal).any(1)
        apart = routes.WEIGHTS * (angles - self._nearest_points(angles)[0]["angles"])
        for i in np.flatnonzero(new | starts | (np.linalg.norm(apart, axis=1) > _LOST)).tolist():
            self._plan(i, angles[i])
        for i in np.flatnonzero(
            np.ptp(self._covered(), axis=1) < self._widths - _NARROWER
        ).tolist():
            self._set_speeds(i, self._paths[i])

        here, ahead = self._nearest_points(angles)
        gain = min(_GAIN, 0.6 / problem.period)
        pace = np.vecdot(routes.WEIGHTS**2 * here["tangent"], speeds)[:, None]
        speed = np.sqrt((here["speed"] ** 2 + 2 * here["push"] * ahead).clip(0))[:, None]
        tangent = here["tangent"] + ahead[:, None] * here["bend"]
        wanted = (
            here["push"][:, None] * tangent
            + pace**2 * here["bend"]
            + gain * (speed * tangent - speeds)
            + gain**2 / 3 * (here["angles"] + ahead[:, None] * here["tangent"] - angles)
        )
        friction = problem.friction * np.tanh(speeds / 0.05)
        torques = problem.torques(angles, speeds, wanted, payloads) + friction
        left = _MOST_TORQUE * STRONGEST - np.sign(torques) * problem.compensation(angles)
        excess = (np.abs(torques) / left).max(axis=1, keepdims=True)
        return torques / excess.clip(1.0) / STRONGEST

    def _nearest_points(self, angles: Array) -> tuple[Array, Array]:
        """Return each path's nearest point, and how far the arm is ahead of that."""
        offsets = routes.WEIGHTS * (angles[:, None] - self._paths["angles"])
        nearest = np.arange(len(angles)), np.vecdot(offsets, offsets).argmin(axis=1)
        here = self._paths[nearest]
        return here, np.vecdot(offsets[nearest], routes.WEIGHTS * here["tangent"])

    def _covered(self) -> Array:
        """Return the least and the greatest payload that each arm's speed must allow for."""
        if isinstance(self.shield, GatekeeperShield):
            return self.shield.sets["bounds"][:, 0]
        return self.plant.true_parameters.repeat(2, axis=1)

    def _plan(self, i: int, angles: Array) -> None:
        """Take the quickest of the motions that are about as smooth as the best."""
        problem, quickest = self.problem, np.inf
        self._goals[i], self._paths[i], self._widths[i] = problem.goal[i], 0, 0.0
        self._paths[i]["angles"] = angles
        layout = problem.goal[i], problem.goal_size, problem.obstacles[i]
        motions = find_motions(angles, *layout, _ROOM, _WAYS)
        for postures, cost in motions:
            if 0 < cost < 1.3 * motions[0].cost:
                path = _path_through(postures)
                if (duration := self._set_speeds(i, path)) < quickest:
                    self._paths[i], quickest = path, duration

    def _set_speeds(self, i: int, path: Array) -> float:
        """Give a path the fastest speeds that its limits allow, and return its duration."""
        step = routes.lengths_along(path["angles"])[-1] / (_POINTS - 1)
        payload, covered = self.plant.true_parameters[i, 0], self._covered()[i]
        self._obstacles[:], self._judge.sets["bounds"] = self.problem.obstacles[i], covered
        self._widths[i] = np.ptp(covered)

        # The motion takes the torques `pushing` × its acceleration + `turning` × its speed².
        angles, still = path["angles"], np.zeros((_POINTS, JOINTS))
        weight, pushing, turning = (
            self.problem.torques(angles, speeds, accelerations, payload)
            for speeds, accelerations in (
                (still, still),
                (still, path["tangent"]),
                (path["tangent"], path["bend"]),
            )
        )
        pushing, turning, most = pushing - weight, turning - weight, _TORQUE_SHARE * STRONGEST
        pushing[np.abs(pushing) < 1e-6] = 1e-6
        leeway, lean = most / np.abs(pushing), turning / pushing
        squares = np.minimum(
            self._certified_speeds(path) ** 2, (most / np.abs(turning).clip(1e-6)).min(axis=1)
        )
        squares[0] = 0.0
        for k in range(_POINTS - 1, 0, -1):
            braking = (leeway[k] + lean[k] * squares[k]).min()
            squares[k - 1] = min(squares[k - 1], squares[k] + 2 * step * max(braking, 0.0))
        for k in range(_POINTS - 1):
            speeding = (leeway[k] - lean[k] * squares[k]).min()
            squares[k + 1] = min(squares[k + 1], squares[k] + 2 * step * max(speeding, 0.0))
        path["speed"], path["push"] = np.sqrt(squares), np.gradient(squares, 2 * step)
        return float((2 * step / (path["speed"][1:] + path["speed"][:-1])).sum())

    def _certified_speeds(self, path: Array) -> Array:
        """Bisect for the greatest speed at each point from which the backup is certified."""
        states, everywhere = np.zeros(_POINTS, MEASUREMENT), np.arange(_POINTS)
        states["position"] = path["angles"]
        low, step = np.zeros(_POINTS), (FASTEST / np.abs(path["tangent"]).clip(1e-6)).min(axis=1)
        for _ in range(_HALVINGS):
            step = step / 2
            states["velocity"] = (low + step)[:, None] * path["tangent"]
            low += step * self._judge.try_start(states, everywhere)
        return (_SPEED_SHARE * low).clip(_CRAWL)


def _path_through(postures: Array) -> Array:
    lengths, step = np.linspace(0, routes.lengths_along(postures)[-1], _POINTS, retstep=True)
    path = np.zeros(_POINTS, _POINT)
    path["angles"] = routes.at_lengths(postures, lengths)
    path["tangent"] = np.gradient(path["angles"], step, axis=0)
    path["bend"] = np.gradient(path["tangent"], step, axis=0)
    return path
