"""A batch of unicycles or quadcopters on `mujoco.batch.Batch`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import mujoco
import numpy as np

from shieldgym.arrays import Array, pack, record
from shieldgym.envs.core.batched import BatchPlant
from shieldgym.envs.core.outcome import SHARED_SETTINGS, STATE_LIMIT, judge_step
from shieldgym.envs.core.scenarios import load_scenario
from shieldgym.envs.course import scenario as courses
from shieldgym.envs.course.bodies import Body, QuadcopterBody, UnicycleBody
from shieldgym.envs.course.disturbances import Disturbances
from shieldgym.envs.options import Options
from shieldgym.jit import kernel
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
        self._settings = pack(record(**SHARED_SETTINGS), **self._shared_settings())
        self._rest_action = problem.vehicle.to_action(problem.vehicle.rest_input)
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
        if (diverged := self._disturb_and_sense(ids, self.measurement["step"])) >= 0:
            raise self._divergence(diverged)
        self.outcome[ids] = 0
        self.outcome["margin"][ids] = self._margins(self._qpos[:, None])[ids]
        observations[ids] = self._observations()[ids]

    def _custom_pushes(self) -> None:
        """Here a disturbance follows the physics, so `Disturbances` asks for it then."""

    def _actuate(self, actions: Array) -> int:
        self.measurement["action"] = actions = admitted(actions)
        self._state["ctrl"][:, : self.problem.action_size] = self.problem.vehicle.to_input(actions)
        return -1

    def _integrate(self, pushes: Array | None) -> None:
        self._distances_before = self._goal_distances()
        self.paths[:, :-1] = self.batch.rollout(self.problem.substeps)["qpos"]

    def _score(self, observations: Array) -> int:
        problem, outcome, vehicle = self.problem, self.outcome, self.problem.vehicle
        actions, steps = self.measurement["action"], self.measurement["step"] + 1
        if (diverged := self._disturb_and_sense(self._all, steps)) >= 0:
            return diverged
        self.paths[:, -1] = self._qpos

        over = steps >= problem.horizon
        inside = np.abs(self._qpos[:, : self._axes] - problem.goal).max(axis=1) <= problem.goal_size
        _judge(self._settings, outcome, self.measurement, self._margins(self.paths), over & inside)
        outcome["terminated"] |= over | (self._body.spin_reserve(self._qvel) < 0)
        effort = self._state["ctrl"][:, : problem.action_size] - vehicle.rest_input
        outcome["mission_cost"] += np.vecdot(effort, np.matvec(vehicle.input_weight, effort))
        outcome["reward"] = (
            self._distances_before
            - self._goal_distances()
            - EFFORT_COST * ((actions - self._rest_action) ** 2).sum(axis=1)
            + ARRIVAL_REWARD * outcome["is_success"]
        )
        observations[:] = self._observations()
        return -1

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

    def _disturb_and_sense(self, ids: Array, steps: Array) -> int:
        """Return an environment that diverged, or -1."""
        states = self._body.read(self._qpos, self._qvel)
        pushes, noise = self._disturbances.at(states, steps, ids)
        states = states[ids] + pushes
        lost = ~(np.abs(states).max(axis=1) < STATE_LIMIT) | self._warnings[ids].any(axis=1)
        if lost.any():
            return int(ids[lost.argmax()])
        self._body.write(states, self._qpos, self._qvel, ids)
        self.measurement["state"][ids] = states + noise
        self.measurement["tick"][ids] += 1
        return -1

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
        time = problem.period * self.measurement["step"][:, None]
        offsets, radii = obstacles[..., :-1].reshape(len(states), -1), obstacles[..., -1]
        parts = states, time, problem.goal, problem.goal - positions, offsets, radii
        return np.concatenate(parts, axis=1)


@kernel
def _judge(
    settings: Array, outcomes: Array, measurements: Array, margins: Array, successes: Array
) -> None:
    for i in range(len(outcomes)):
        judge_step(settings[0], outcomes[i], measurements[i], margins[i], successes[i])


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
