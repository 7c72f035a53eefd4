"""A batch of unicycles or quadcopters on `mujoco.batch.Batch`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.core.batched import BatchPlant
from shieldgym.envs.core.plant import STATE_LIMIT
from shieldgym.envs.core.scenarios import load_scenario
from shieldgym.envs.course import scenario as courses
from shieldgym.envs.course.bodies import Body, QuadcopterBody, UnicycleBody
from shieldgym.envs.course.disturbances import Disturbances
from shieldgym.envs.options import Options
from shieldgym.errors import DivergenceError
from shieldgym.models.actions import admitted
from shieldgym.models.course.problem import CourseProblem
from shieldgym.models.problem import measurement_dtype

EFFORT_COST, ARRIVAL_REWARD = 0.01, 10.0


class CoursePlant(BatchPlant):
    """MuJoCo integrates a period, and then the disturbance is added to the state, as in equation 1.

    Attributes:
        paths: `qpos` after each substep of the last step and then after its disturbance, for
            evaluation only.
    """

    scenarios: ClassVar[Mapping[str, Callable[[], courses.UnicycleScenario]]]
    body_class: ClassVar[type[Body]]
    problem: CourseProblem
    scenario: courses.UnicycleScenario
    state_fields = ("time", "qpos", "qvel", "ctrl")
    views = ("_qpos", "_qvel", "_warnings")

    def __init__(self, num_envs: int, options: Options, num_threads: int) -> None:
        super().__init__(num_envs, options, num_threads)
        self.scenario = load_scenario(options.scenario, self.scenarios)
        self.problem = problem = self.scenario.describe(num_envs, float(options.sensor_noise))
        self._axes, self._all = problem.vehicle.dimensions, np.arange(num_envs)
        self._body = self.body_class(problem)
        self._disturbances = Disturbances(self._body, options)
        dtype = measurement_dtype(problem.action_size, state=(float, problem.vehicle.states))
        self.measurement = np.zeros(num_envs, dtype)
        self._open_batch()
        self.paths = np.zeros((num_envs, problem.substeps + 1, self._qpos.shape[1]))

    @property
    def true_parameters(self) -> Array:
        return np.zeros((self.problem.num_envs, 0))

    def reset(self, ids: Array, keys: Sequence[int], observations: Array) -> None:
        problem, batch = self.problem, self.batch
        for i, key in zip(ids.tolist(), keys, strict=True):
            generator = np.random.default_rng(key)
            self.scenario.draw(int(generator.integers(self.scenario.layouts or 2**62)), problem, i)
            self._disturbances.draw(i, generator)
        for field in (batch.time, self._qvel, batch.ctrl, batch.warning, batch.qacc_warmstart):
            field[ids] = 0
        self._body.write(problem.start[ids], self._qpos, self._qvel, ids)
        self.measurement["step"][ids] = self.measurement["action"][ids] = 0
        self._disturb_and_sense(ids)
        self.outcome[ids] = 0
        self.outcome["margin"][ids] = self._margins(self._qpos[:, None])[ids]
        observations[ids] = self._observations()[ids]

    def step(self, actions: Array) -> Array:
        problem, outcome, vehicle = self.problem, self.outcome, self.problem.vehicle
        actions = self.measurement["action"] = admitted(actions)
        before = self._goal_distances()
        inputs = self._state["ctrl"][:, : problem.action_size] = vehicle.to_input(actions)
        self.paths[:, :-1] = self.batch.rollout(problem.substeps)["qpos"]
        self.measurement["step"] += 1
        self._disturb_and_sense(self._all)
        self.paths[:, -1] = self._qpos

        outcome["margin"] = self._margins(self.paths)
        outcome["cost"] = outcome["margin"] < 0
        effort = inputs - vehicle.rest_input
        outcome["mission_cost"] += np.vecdot(effort, np.matvec(vehicle.input_weight, effort))
        over = self.measurement["step"] >= problem.horizon
        inside = np.abs(self._qpos[:, : self._axes] - problem.goal).max(axis=1) <= problem.goal_size
        outcome["is_success"] = over & inside
        outcome["terminated"] = over | (self._body.spin_reserve(self._qvel) < 0)
        outcome["terminated"] |= self.options.terminate_on_violation & (outcome["margin"] < 0)
        outcome["reward"] = (
            before
            - self._goal_distances()
            - EFFORT_COST * ((actions - vehicle.to_action(vehicle.rest_input)) ** 2).sum(axis=1)
            + ARRIVAL_REWARD * outcome["is_success"]
        )
        return self._observations()

    def build_scene(self) -> mujoco.MjModel:
        return self._body.model(True)

    def write_scene(self, index: int, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        for k, (*centre, radius) in enumerate(self.problem.obstacles[index].tolist()):
            geom = model.geom(f"obstacle_{k}")
            geom.pos[: self._axes] = centre
            height = radius if self._axes == 3 else geom.pos[2]
            geom.size[:2], geom.rbound = (radius, height), np.hypot(radius, height)
            model.geom_aabb[geom.id, 3:] = radius, radius, height
        model.site("goal").pos[: self._axes] = self.problem.goal[index]
        self._write_state(index, data)
        mujoco.mj_forward(model, data)

    def plan_view(self, index: int) -> dict[str, Any]:
        return self.problem.plan_view(index)

    def aim_camera(self, data: mujoco.MjData, camera: mujoco.MjvCamera) -> None:
        self._body.aim(data, camera)

    def locate(self, index: int, positions: Array) -> Array:
        points = super().locate(index, positions[:, : self._axes])
        points[:, self._axes :] = self.problem.vehicle.radius
        return points

    def clear_view(self, data: mujoco.MjData, eye: Array) -> None:
        self._body.clear_view(data, eye)

    def _open_batch(self) -> None:
        batch = self._open(self._body.model(False))
        self._qpos, self._qvel, self._warnings = batch.qpos, batch.qvel, batch.warning[:, :, 1]

    def _disturb_and_sense(self, ids: Array) -> None:
        states = self._body.read(self._qpos, self._qvel)
        pushes, noise = self._disturbances.at(states, self.measurement["step"], ids)
        states = states[ids] + pushes
        lost = ~(np.abs(states).max(axis=1) < STATE_LIMIT) | self._warnings[ids].any(axis=1)
        if lost.any():
            raise DivergenceError(
                f"The simulation of environment {ids[lost.argmax()]} diverged: its state is "
                f"{states[lost.argmax()]}. Lower the disturbance, and reset."
            )
        self._body.write(states, self._qpos, self._qvel, ids)
        self.measurement["state"][ids] = states + noise
        self.measurement["tick"][ids] += 1

    def _margins(self, paths: Array) -> Array:
        gaps = self.problem.clearances(paths[..., : self._axes])
        return np.minimum(gaps.min(axis=(1, 2)), self._body.spin_reserve(self._qvel))

    def _goal_distances(self) -> Array:
        return np.linalg.norm(self._qpos[:, : self._axes] - self.problem.goal, axis=1)

    def _observations(self) -> Array:
        problem, states = self.problem, self.measurement["state"]
        positions, count = states[:, : self._axes], problem.obstacles.shape[1]
        obstacles = np.zeros((len(states), courses.MAX_OBSTACLES, self._axes + 1))
        obstacles[:, :count] = problem.obstacles
        obstacles[:, :count, :-1] -= positions[:, None]
        time = problem.period * self.measurement["step"]
        offsets, radii = obstacles[..., :-1].reshape(len(states), -1), obstacles[..., -1]
        return np.column_stack(
            [states, time, problem.goal, problem.goal - positions, offsets, radii]
        )


class UnicyclePlant(CoursePlant):
    scenarios: ClassVar[Mapping[str, Callable[[], courses.UnicycleScenario]]] = {
        "default": courses.UnicycleScenario,
        "paper": courses.paper_unicycle,
    }
    body_class = UnicycleBody


class QuadcopterPlant(CoursePlant):
    scenarios: ClassVar[Mapping[str, Callable[[], courses.UnicycleScenario]]] = {
        "default": courses.QuadcopterScenario,
        "paper": courses.paper_quadcopter,
    }
    body_class = QuadcopterBody
