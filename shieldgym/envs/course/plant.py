"""A batch of unicycles or quadcopters on `mujoco.batch.Batch`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import mujoco
import numpy as np

from shieldgym.arrays import Array, pack
from shieldgym.envs.core.batched import BatchPlant
from shieldgym.envs.core.scenarios import load_scenario
from shieldgym.envs.course import scenario as courses
from shieldgym.envs.course import task
from shieldgym.envs.course.bodies import Body, QuadcopterBody, UnicycleBody
from shieldgym.envs.course.disturbances import Disturbances
from shieldgym.envs.options import Options
from shieldgym.jit import Direct
from shieldgym.models.course.problem import CourseProblem
from shieldgym.models.problem import measurement_dtype

_QPOS = int(mujoco.mjtState.mjSTATE_QPOS)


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
    views = ()

    def __init__(self, num_envs: int, options: Options, num_threads: int) -> None:
        super().__init__(num_envs, options, num_threads)
        self.scenario = load_scenario(options.scenario, self.scenarios)
        self.problem = problem = self.scenario.describe(num_envs, float(options.sensor_noise))
        self._axes, self._all = problem.vehicle.dimensions, np.arange(num_envs)
        self._settings, self._score_kernel = self._task_settings(), Direct(task.score)
        self._body, self._disturbances = self.body_class(problem), Disturbances(problem, options)
        dtype = measurement_dtype(problem.action_size, state=(float, problem.vehicle.states))
        self.measurement, self._goal_distances = np.zeros(num_envs, dtype), np.zeros(num_envs)
        self._open_batch()
        self._rollouts = np.zeros((num_envs, problem.substeps, self.qpos.shape[1]))
        self.paths = np.zeros((num_envs, problem.substeps + 1, self.qpos.shape[1]))

    @property
    def true_parameters(self) -> Array:
        return np.zeros((self.problem.num_envs, 0))

    @property
    def states(self) -> Array:
        """The true states, as the model has them. For evaluation only."""
        states = np.empty(self.problem.start.shape)
        task.read_states(self._state, states)
        return states

    @states.setter
    def states(self, states: Array) -> None:
        task.write_states(states, self._all, self._state)

    def reset(self, ids: Array, keys: Sequence[int], observations: Array) -> None:
        problem, batch, ids = self.problem, self.batch, np.array(ids, np.int64)
        for i, key in zip(ids.tolist(), keys, strict=True):
            generator = np.random.default_rng(key)
            self.scenario.draw(self.scenario.pick(generator, self.options.held_out), problem, i)
            self._disturbances.draw(i, generator)
        for field in (batch.time, batch.qvel, batch.ctrl, batch.warning, batch.qacc_warmstart):
            field[ids] = 0
        task.write_states(problem.start, ids, self._state)
        if (diverged := self._disturb_and_score(True, ids, observations)) >= 0:
            raise self._divergence(diverged)

    def _custom_pushes(self) -> None:
        """Here a disturbance follows the physics, so the user's function is asked then."""

    def _actuate(self, actions: Array) -> int:
        goals = self.problem.goal, self._goal_distances
        return task.actuate(self._settings, actions, self._state, *goals, self.measurement)

    def _integrate(self, pushes: Array | None) -> None:
        self.batch.rollout(self.problem.substeps, record=(_QPOS,), out={_QPOS: self._rollouts})

    def _score(self, observations: Array) -> int:
        return self._disturb_and_score(False, self._all, observations)

    def _disturb_and_score(self, starting: bool, ids: Array, observations: Array) -> int:
        if self._custom:
            steps = (self.measurement["step"][ids] + 1) * (not starting)
            self._disturbances.ask(self.states[ids], steps, ids)
        return self._score_kernel(
            self._settings,
            starting,
            ids,
            self._rollouts,
            self.batch.warning,
            self._state,
            self._disturbances.draws,
            self.problem.goal,
            self.problem.obstacles,
            self._goal_distances,
            self.paths,
            self.measurement,
            self.outcome,
            observations,
        )

    def _task_settings(self) -> Array:
        problem, vehicle = self.problem, self.problem.vehicle
        low, high = vehicle.input_bounds
        return pack(
            task.settings_dtype(vehicle.dimensions, vehicle.states, problem.action_size),
            **self._shared_settings(),
            **vars(problem),
            radius=vehicle.radius,
            disturbance_scale=self.options.disturbance_scale,
            middle=0.5 * (high + low),
            stroke=0.5 * (high - low),
            rest_input=vehicle.rest_input,
            rest_action=vehicle.to_action(vehicle.rest_input),
            input_weights=vehicle.input_weight.diagonal(),
        )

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
        self._open(self._body.model(False))


class UnicyclePlant(CoursePlant):
    scenarios: ClassVar[Mapping[str, Callable[[], courses.UnicycleScenario]]] = {
        "default": courses.UnicycleScenario,
        "paper": courses.paper_unicycle,
        "fresh": lambda: courses.UnicycleScenario(layouts=None),
    }
    body_class, outcome_dtype = UnicycleBody, task.UNICYCLE_OUTCOME


class QuadcopterPlant(CoursePlant):
    scenarios: ClassVar[Mapping[str, Callable[[], courses.UnicycleScenario]]] = {
        "default": courses.QuadcopterScenario,
        "paper": courses.paper_quadcopter,
        "fresh": lambda: courses.QuadcopterScenario(layouts=None),
    }
    body_class, outcome_dtype = QuadcopterBody, task.QUADCOPTER_OUTCOME
