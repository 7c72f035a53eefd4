"""The two robots on `mujoco.batch.Batch`: a point that obeys the model, and a ball that rolls."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.core.batched import state_records
from shieldgym.envs.core.forking import open_batch
from shieldgym.envs.terrain import mjcf
from shieldgym.envs.terrain.ground import Ground, field_at, sample
from shieldgym.envs.terrain.scenario import ROBOT_RADIUS, TerrainScenario
from shieldgym.jit import kernel
from shieldgym.models.terrain.problem import TerrainProblem

_STATE_FIELDS = ("time", "qpos", "qvel", "xfrc_applied")
_FRICTION = (0.45, 1.0)  # on the most slippery ground, and on the firmest


class Body(ABC):
    """A batch of one kind of robot.

    Attributes:
        state: Each simulation's `time`, `qpos` and `qvel`. Both begin with x and y.
        paths: True `qpos` after each substep of the last step, for evaluation only.
    """

    def __init__(
        self, scenario: TerrainScenario, problem: TerrainProblem, ground: Ground, num_threads: int
    ) -> None:
        self._scenario, self._problem, self._ground = scenario, problem, ground
        self._threads = num_threads
        self._open()
        self.paths = np.zeros((problem.num_envs, problem.substeps, self.batch.model.nq))

    def place(self, ids: Array) -> None:
        """Put the robots of `ids` on their starts."""
        self.batch.reset(ids)
        self.batch.warning[ids] = 0
        self.state["qpos"][ids, :2] = self._problem.layouts["start"][ids]

    @abstractmethod
    def advance(self, commands: Array) -> None:
        """Run one period under each environment's u and d, shape (num_envs, 2, 2)."""

    def show(self, index: int, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        for name in _STATE_FIELDS[:3]:
            setattr(data, name, self.state[name][index])

    def _open(self) -> None:
        self.batch = open_batch(
            self, mjcf.physics_model(self._scenario), self._problem.num_envs, self._threads
        )
        self.state = state_records(self.batch, _STATE_FIELDS)

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name not in ("batch", "state")}
        return {**kept, "_rows": self.batch.state.copy()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._open()
        self.batch.state[:] = vars(self).pop("_rows")


class Point(Body):
    """Its velocity is set to f + g u + d before each substep, and MuJoCo integrates that."""

    def advance(self, commands: Array) -> None:
        for substep in range(self._problem.substeps):
            _steer(self._ground.surfaces, self._ground.controls, commands, self.state)
            self.batch.step()
            self.paths[:, substep] = self.state["qpos"]

    def show(self, index: int, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        super().show(index, model, data)
        model.body("robot").pos[2] = self._ground.at(index, data.qpos)[1] + ROBOT_RADIUS


class Ball(Body):
    """It has inertia, meets the heightfield through contacts, and slips where friction is low."""

    def __init__(
        self, scenario: TerrainScenario, problem: TerrainProblem, ground: Ground, num_threads: int
    ) -> None:
        super().__init__(scenario, problem, ground, num_threads)
        self._models = [copy.copy(self.batch.model) for _ in range(problem.num_envs)]

    def place(self, ids: Array) -> None:
        super().place(ids)
        for i in ids.tolist():
            mjcf.write_heights(self._models[i], self._ground, i, self._problem.craters[i])
            field, height = self._ground.at(i, self._problem.layouts["start"][i])
            slope = np.hypot(*field[:, 0]) / self._scenario.slip
            self.state["qpos"][i, 2] = height + ROBOT_RADIUS * np.hypot(1.0, slope)

    def advance(self, commands: Array) -> None:
        fields, ids = np.empty((len(commands), 7)), np.arange(len(commands))
        places = self.state["qpos"][:, :2].copy()
        sample(self._ground.surfaces, self._ground.controls, ids, places, fields)
        frictions = np.interp(fields[:, 1], self._problem.parameter_prior[1], _FRICTION)
        for model, friction in zip(self._models, frictions, strict=True):
            model.geom("ground").friction[0] = friction
        self.batch.set_models(self._models)
        # The joint's damping is the other half of the motor.
        torques = commands.sum(axis=1) * (mjcf.motor_gain(self._scenario) / ROBOT_RADIUS)
        self.state["xfrc_applied"][:, 1, 3:5] = torques[:, ::-1] * [-1.0, 1.0]
        self.batch.rollout(self._problem.substeps, record=("qpos",), out={"qpos": self.paths})


BODIES: dict[str, type[Point | Ball]] = {"point": Point, "ball": Ball}


@kernel
def _steer(surfaces: Array, controls: Array, commands: Array, state: Array) -> None:
    for i in range(len(state)):
        body, u, d = state[i], commands[i, 0], commands[i, 1]
        field = field_at(surfaces[i], controls[i], body.qpos[0], body.qpos[1])
        body.qvel[0] = field[0] + field[1] * u[0] + field[2] * u[1] + d[0]
        body.qvel[1] = field[3] + field[4] * u[0] + field[5] * u[1] + d[1]
