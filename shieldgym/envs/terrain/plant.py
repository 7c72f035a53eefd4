"""A batch of robots on unknown ground."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.core.outcome import outcome_with_margins
from shieldgym.envs.core.plant import Plant
from shieldgym.envs.core.scenarios import load_scenario
from shieldgym.envs.core.stream import noise_keys
from shieldgym.envs.options import Options
from shieldgym.envs.terrain import height_map, mjcf, painting, task
from shieldgym.envs.terrain.bodies import BODIES
from shieldgym.envs.terrain.ground import Ground, grid_points, sample
from shieldgym.envs.terrain.layout import Layouts
from shieldgym.envs.terrain.ranges import RangeSensors
from shieldgym.envs.terrain.scenario import (
    ROBOT_RADIUS,
    TerrainScenario,
    contact_terrain,
    hard_terrain,
    paper_terrain,
)
from shieldgym.jit import Direct
from shieldgym.models.terrain import problem as terrain
from shieldgym.models.terrain.problem import TerrainProblem

SCENARIOS = {
    "default": TerrainScenario,
    "paper": paper_terrain,
    "contact": contact_terrain,
    "hard": hard_terrain,
}
_VIEW_SAMPLES = 41


class TerrainPlant(Plant):
    """The true system of Terrain-v0.

    Attributes:
        ground: The true field, for evaluation only.
        body: The robots' simulations.
    """

    problem: TerrainProblem
    scenario: TerrainScenario
    outcome_dtype = outcome_with_margins(len(terrain.CONSTRAINTS))

    def __init__(self, num_envs: int, options: Options, num_threads: int) -> None:
        super().__init__(num_envs, options, num_threads)
        self.scenario = scenario = _load(options.scenario)
        self.ground = Ground(scenario, num_envs)
        self.problem = _describe(scenario, self.ground, num_envs, float(options.sensor_noise))
        self.body = BODIES[scenario.body](scenario, self.problem, self.ground, num_threads)
        self.measurement = np.zeros(num_envs, terrain.MEASUREMENT)
        self._settings = self.problem.constants(
            task.SETTINGS,
            **self._shared_settings(),
            disturbance=options.disturbance_scale * scenario.disturbance_bound,
            step_cost=scenario.step_cost,
        )
        self._sensors = RangeSensors(scenario, num_envs) if scenario.range_sensors else None
        self._all = np.arange(num_envs)
        self._layouts = Layouts(scenario, self.ground)
        self._score_kernel = Direct(task.score)
        self._episodes = np.zeros(num_envs, task.EPISODE)
        self._commands = np.zeros((num_envs, 2, 2))

    @property
    def paths(self) -> Array:
        """True `qpos` after each substep of the last step, for evaluation only."""
        return self.body.paths

    @property
    def qpos(self) -> Array:
        return self.body.state["qpos"]

    @property
    def true_parameters(self) -> Array:
        places, ground = self.body.state["qpos"][:, :2].copy(), self.ground
        fields = np.empty((len(places), 7))
        sample(ground.surfaces, ground.controls, np.arange(len(places)), places, fields)
        return fields[:, :6]

    def reset(self, ids: Array, keys: Sequence[int], observations: Array) -> None:
        layouts = self.problem.layouts
        layouts["episode"][ids] += 1
        for i, key in zip(ids.tolist(), keys, strict=True):
            self._layouts.draw(i, np.random.default_rng(key), layouts[i])
        self._episodes["stream"][ids] = noise_keys(keys)
        self.body.place(ids)
        task.start(
            self._settings,
            ids,
            layouts,
            self._episodes,
            self.measurement,
            self.outcome,
            observations,
        )
        if self._sensors:
            for i in ids.tolist():
                self._sensors.survey(i, self.ground.controls[i])
            self._sensors.read(ids, self.qpos, observations)

    def _custom_pushes(self) -> Array:
        state = self.body.state
        return self.options.custom_disturbances(state["time"], state["qpos"][:, :2], 2)

    def _actuate(self, actions: Array) -> int:
        return task.actuate(
            self._settings, actions, self._episodes, self.measurement, self._commands
        )

    def _integrate(self, pushes: Array | None) -> None:
        if pushes is not None:
            self._commands[:, 1] = pushes
        self.body.advance(self._commands)

    def _score(self, observations: Array) -> int:
        if self._sensors:
            self._sensors.read(self._all, self.qpos, observations)
        return self._score_kernel(
            self._settings,
            self.body.paths,
            self.body.batch.warning,
            self.problem.layouts,
            self._episodes,
            self.measurement,
            self.outcome,
            observations,
        )

    def build_scene(self) -> mujoco.MjModel:
        return mjcf.scene_model(self.scenario)

    def write_scene(self, index: int, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        layout, shown = self.problem.layouts[index], model.numeric("episode").data
        if tuple(shown) != (index, layout["episode"]):
            shown[:] = index, layout["episode"]
            craters = self.problem.craters[index]
            mjcf.write_heights(model, self.ground, index, craters)
            painting.paint(model, self.problem, self.ground, index)
            for k, (x, y, radius) in enumerate(craters):
                geom = model.geom(f"obstacle_{k}")
                geom.pos[:2], geom.size[0] = (x, y), radius
                model.geom_aabb[geom.id, 3:5] = radius
            post = model.site("goal")
            post.pos = *layout["goal"], self.ground.at(index, layout["goal"])[1] + post.size[1]
        self.body.show(index, model, data)
        mujoco.mj_forward(model, data)

    def read_scene(self, index: int, data: mujoco.MjData) -> None:
        self.body.state["qpos"][index], self.body.state["qvel"][index] = data.qpos, data.qvel

    def plan_view(self, index: int) -> dict[str, Any]:
        half = self.problem.half_width
        lines = np.linspace(-half, half, _VIEW_SAMPLES + 20 * self.scenario.ridges)
        effort = self.ground.effort(index, grid_points(lines))
        return {
            "bounds": [[-half, half]] * 2,
            "discs": self.problem.craters[index].tolist(),
            "rectangles": [],
            "goal": [*self.problem.layouts["goal"][index].tolist(), self.problem.goal_size],
            "square_goal": True,
            "steepness": effort.T.round(3).tolist(),
        }

    def plan_view_position(self, index: int) -> list[float]:
        return self.body.state["qpos"][index, :2].tolist()

    def aim_camera(self, data: mujoco.MjData, camera: mujoco.MjvCamera) -> None:
        camera.lookat = data.body("robot").xpos
        camera.distance = max(9.0, 2 * self.scenario.ridge_width * bool(self.scenario.ridges))
        camera.azimuth, camera.elevation = 90.0, -42.0

    def sensor_rays(self, index: int) -> Array:
        if not self._sensors:
            return super().sensor_rays(index)
        ranges = np.empty((len(self._all), self.scenario.range_sensors))
        self._sensors.read(self._all[index : index + 1], self.qpos, ranges)
        ends = self.qpos[index, :2] + ranges[index, :, None] * self._sensors.directions
        ends, start = self.locate(index, ends), self.locate(index, self.qpos[index : index + 1])
        return np.stack(np.broadcast_arrays(start, ends), axis=1)

    def locate(self, index: int, positions: Array) -> Array:
        places = positions[:, :2]
        return np.column_stack([places, self.ground.at(index, places)[1] + ROBOT_RADIUS])


def _load(value: object) -> TerrainScenario:
    """Resolve a scenario, which may be a height map alone. A TOML file's map lies beside it."""
    file = Path(value) if isinstance(value, str | os.PathLike) else None
    if file and file.suffix.lower() in height_map.SUFFIXES:
        return TerrainScenario(height_map=str(file))
    scenario = load_scenario(value, SCENARIOS)
    if file and scenario.height_map is not None:
        return dataclasses.replace(scenario, height_map=str(file.parent / scenario.height_map))
    return scenario


def _describe(
    scenario: TerrainScenario, ground: Ground, num_envs: int, noise: float
) -> TerrainProblem:
    """Keep of a scenario what may be known."""
    _, drift_lipschitz, jacobian_lipschitz, gain_lipschitz = ground.constants.tolist()
    parts = dict(task.OBSERVATION_LAYOUT)
    if scenario.range_sensors:
        size = max(part.stop for part in parts.values())
        parts["ranges"] = slice(size, size + scenario.range_sensors)
    return TerrainProblem(
        num_envs=num_envs,
        action_size=2,
        period=scenario.period,
        observation_layout=parts,
        constraint_names=terrain.CONSTRAINTS,
        parameter_names=terrain.PARAMETERS,
        parameter_prior=ground.prior.copy(),
        substeps=mjcf.substeps(scenario),
        half_width=scenario.half_width,
        cells=scenario.cells,
        robot_radius=ROBOT_RADIUS,
        goal_size=scenario.goal_size,
        input_limit=scenario.input_limit,
        drift_lipschitz=drift_lipschitz,
        jacobian_lipschitz=jacobian_lipschitz,
        gain_lipschitz=gain_lipschitz,
        disturbance_bound=scenario.disturbance_bound,
        position_noise=noise * scenario.position_noise,
        crater_count=scenario.crater_count,
        layouts=np.zeros(num_envs, terrain.LAYOUT),
        time_limit=scenario.time_limit,
        sensor_range=scenario.sensor_range if scenario.range_sensors else 0.0,
    )
