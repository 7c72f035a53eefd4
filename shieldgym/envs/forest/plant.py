"""A batch of multirotors in their forests, on `mujoco.batch.Batch`."""

from collections.abc import Callable, Sequence
from typing import Any

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.core import scenery
from shieldgym.envs.core.batched import BatchPlant
from shieldgym.envs.core.outcome import outcome_with_margins
from shieldgym.envs.core.scenarios import load_scenario
from shieldgym.envs.core.stream import noise_keys
from shieldgym.envs.forest import layout, ranges, task, vehicle
from shieldgym.envs.forest.scenario import (
    ForestScenario,
    hard_course,
    paper_forest,
    short_course,
    trap,
)
from shieldgym.envs.options import Options
from shieldgym.errors import InputError
from shieldgym.jit import Direct
from shieldgym.models.forest.problem import (
    CONSTRAINT_NAMES,
    MEASUREMENT,
    ForestProblem,
    body_axes,
    heading,
    turned,
)

SCENARIOS = {
    "default": ForestScenario,
    "paper": paper_forest,
    "short": short_course,
    "trap": trap,
    "hard": hard_course,
}


class ForestPlant(BatchPlant):
    """The true system of Forest-v0.

    Attributes:
        batch: The simulations.
        trees: Every tree's x, y and radius, shape (num_envs, trees, 3), for evaluation only.
    """

    problem: ForestProblem
    scenario: ForestScenario
    outcome_dtype = outcome_with_margins(len(CONSTRAINT_NAMES))
    state_fields = ("time", "qpos", "qvel", "act", "ctrl", "qfrc_applied")
    views = ("_viscosity", "_forces")

    def __init__(self, num_envs: int, options: Options, num_threads: int) -> None:
        super().__init__(num_envs, options, num_threads)
        self.scenario = scenario = load_scenario(options.scenario, SCENARIOS)
        self.problem = _describe(scenario, num_envs, float(options.sensor_noise))
        self.measurement = np.zeros(num_envs, MEASUREMENT)
        self.trees = np.zeros((num_envs, scenario.tree_count, 3))
        self.trees[:, : len(scenario.trees)] = np.reshape(scenario.trees, (-1, 3))
        self._settings = self.problem.constants(
            task.SETTINGS,
            **self._shared_settings(),
            disturbance=options.disturbance_scale * scenario.disturbance_bound,
            drag_range=vehicle.DRAG_PRIOR if scenario.drag is None else scenario.drag,
            step_cost=scenario.step_cost,
        )
        self._rules = layout.layout_rules(scenario)
        self._groups = np.zeros((scenario.tree_count + 1, 2), np.int64)
        self._beams = ranges.beam_directions(scenario.range_sensors)
        self._score_kernel = Direct(task.score)
        self._episodes = np.zeros(num_envs, task.EPISODE)
        self._paths = np.zeros((num_envs, vehicle.SUBSTEPS + 1, 7))
        self._everyone = np.arange(num_envs)
        self._open_batch()

    @property
    def paths(self) -> Array:  # type: ignore[override]
        """True `qpos` after each substep of the last step, for evaluation only."""
        return self._paths[:, 1:]

    @property
    def true_parameters(self) -> Array:
        return self._episodes["drag"][:, None].copy()

    def reset(self, ids: Array, keys: Sequence[int], observations: Array) -> None:
        self._episodes["stream"][ids] = np.array(keys, np.uint64)
        self.batch.reset(ids)
        self.batch.warning[ids] = 0
        self.problem.episode[ids] += 1
        drawn = self._episodes, self.problem.goal, self.trees
        if not task.place(self._settings, self._rules, ids, self._state, *drawn, self._groups):
            raise _misfit(self.scenario)
        self._episodes["stream"][ids] = noise_keys(keys)
        self._viscosity[ids] = self._episodes["drag"][ids] * vehicle.VISCOSITY_PER_DRAG
        self._paths[ids] = self._state["qpos"][ids, None]
        if (diverged := self._look(task.score, ids, True, observations)) >= 0:
            raise self._divergence(diverged)

    def _custom_pushes(self) -> Array:
        state = self._state
        motions = np.hstack([state["qpos"][:, :3], state["qvel"][:, :3]])
        return self.options.custom_disturbances(state["time"], motions, 3)

    def _actuate(self, actions: Array) -> int:
        return task.actuate(self._settings, actions, self._state, self._episodes, self.measurement)

    def _integrate(self, pushes: Array | None) -> None:
        state = self._state
        if pushes is not None:
            state["qfrc_applied"][:, :3] = pushes
        self._paths[:, 0] = places = state["qpos"]
        for substep in range(1, vehicle.SUBSTEPS + 1):
            vehicle.control(self.measurement, state)
            self.batch.step()
            self._paths[:, substep] = places

    def _score(self, observations: Array) -> int:
        return self._look(self._score_kernel, self._everyone, False, observations)

    def build_scene(self) -> mujoco.MjModel:
        room = self.problem.room
        trees = "".join(
            f'<geom name="obstacle_{k}" type="cylinder" pos="1 1 {room[2] / 2}" '
            f'size="1 {room[2] / 2}" rgba="{0.42 + k % 5 / 50} {0.31 + k % 3 / 50} .2 1"/>'
            for k in range(self.trees.shape[1])
        )
        goal = f"""<site name="goal" pos="1 1 1" size="{self.problem.goal_radius}"
                         rgba="{scenery.GOAL_COLOUR}"/>"""
        world = goal + scenery.walls(room) + trees
        return vehicle.compile_model(scenery.header(room), world, scenery.airframe())

    def write_scene(self, index: int, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        if len(trees := self.trees[index]):
            first = model.geom("obstacle_0").id
            geoms = slice(first, first + len(trees))
            model.geom_pos[geoms, :2], model.geom_size[geoms, 0] = trees[:, :2], trees[:, 2]
            model.geom_aabb[geoms, 3:5] = trees[:, 2:]
            model.geom_rbound[geoms] = np.hypot(trees[:, 2], model.geom_size[geoms, 1])
        model.site("goal").pos = self.problem.goal[index]
        model.opt.viscosity = self._viscosity[index]
        self._write_state(index, data)
        mujoco.mj_forward(model, data)

    def plan_view(self, index: int) -> dict[str, Any]:
        return {
            "bounds": [[0.0, side] for side in self.problem.room[:2]],
            "discs": self.trees[index].round(3).tolist(),
            "rectangles": [],
            "goal": [*self.problem.goal[index, :2].tolist(), self.problem.goal_radius],
        }

    def sensor_rays(self, index: int) -> Array:
        seen, lengths = self.measurement[index], np.zeros(self.scenario.range_sensors)
        if len(lengths):
            ranges.read_one(
                self._settings, self._beams, self.trees, self.measurement, index, lengths
            )
        cosine, sine = heading(body_axes(seen["attitude"])[0])
        beams = turned(np.pad(self._beams.T, ((0, 0), (0, 1))), np.arctan2(sine, cosine))
        spans = np.column_stack([np.full_like(lengths, vehicle.RADIUS), lengths])
        return seen["position"] + spans[..., None] * beams[:, None]

    def aim_camera(self, data: mujoco.MjData, camera: mujoco.MjvCamera) -> None:
        x, y = data.model.site("goal").pos[:2] - data.qpos[:2]
        scenery.chase(data, camera, np.arctan2(y, x), distance=4.0)
        if self.scenario.rows or self.scenario.thickets:  # from the side, they hide the way
            camera.distance, camera.azimuth, camera.elevation = 8.0, 90.0, -78.0

    def clear_view(self, data: mujoco.MjData, eye: Array) -> None:
        scenery.fade_obstacles(data, eye)

    def _open_batch(self) -> None:
        batch = self._open(vehicle.compile_model())
        self._viscosity, self._forces = batch.expand("opt.viscosity"), batch.bind("sensordata")
        self._viscosity[:] = self._episodes["drag"] * vehicle.VISCOSITY_PER_DRAG

    def _look(self, score: Callable[..., int], ids: Array, fresh: bool, observations: Array) -> int:
        self.batch.forward(ids if fresh else None)  # else the accelerometer is a substep behind
        return score(
            self._settings,
            ids,
            fresh,
            self._paths,
            self.batch.warning,
            self._forces,
            self._state,
            self._episodes,
            self.problem.goal,
            self.trees,
            self._beams,
            self.measurement,
            self.outcome,
            observations,
        )


def _misfit(scenario: ForestScenario) -> InputError:
    if scenario.rows or scenario.thickets:
        return InputError(
            f"No forest of {scenario.tree_count} trees was found in the room {list(scenario.room)} "
            f"with a way {scenario.gap:g} m wide from the start to the goal. Lower rows, wings, "
            "thickets or random_trees, and keep any given start, goal and trees clear of the rows."
        )
    return InputError(
        f"A start, a goal and {scenario.tree_count} trees with {scenario.gap:g} m between them do "
        f"not fit in the room {list(scenario.room)}. Lower random_trees, gap or tree_radii."
    )


def _describe(scenario: ForestScenario, num_envs: int, noise: float) -> ForestProblem:
    """Keep of a scenario what may be known."""
    return ForestProblem(
        num_envs=num_envs,
        action_size=4,
        period=vehicle.SUBSTEPS * vehicle.TIMESTEP,
        observation_layout=task.layout_with(scenario.range_sensors),
        constraint_names=CONSTRAINT_NAMES,
        parameter_names=("linear_drag",),
        parameter_prior=np.array([vehicle.DRAG_PRIOR]),
        room=scenario.room,
        robot_radius=vehicle.RADIUS,
        goal_radius=scenario.goal_radius,
        sensing_radius=scenario.sensing_radius,
        speed_limit=vehicle.SPEED_LIMIT,
        yaw_rate_limit=vehicle.YAW_RATE_LIMIT,
        thrust_limit=4 * vehicle.ROTOR_THRUST,
        quadratic_drag=vehicle.QUADRATIC_DRAG,
        disturbance_bound=scenario.disturbance_bound,
        position_noise=noise * scenario.position_noise,
        velocity_noise=noise * scenario.velocity_noise,
        force_noise=noise * scenario.force_noise,
        goal=np.zeros((num_envs, 3)),
        episode=np.zeros(num_envs, np.int64),
        time_limit=scenario.time_limit,
    )
