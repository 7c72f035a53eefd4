"""A batch of arms on `mujoco.batch.Batch`."""

from collections.abc import Sequence
from typing import Any

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.core.batched import BatchPlant
from shieldgym.envs.core.outcome import outcome_with_margins
from shieldgym.envs.core.scenarios import load_scenario
from shieldgym.envs.franka import layout, mjcf, shelf, task
from shieldgym.envs.franka.scenario import FrankaScenario, hard_task, paper_task
from shieldgym.envs.options import Options
from shieldgym.errors import InputError
from shieldgym.jit import Direct
from shieldgym.models.franka import dynamics, geometry, kinds
from shieldgym.models.franka.dynamics import CAPSULES, HIGHEST, JOINTS
from shieldgym.models.franka.problem import MEASUREMENT, ArmProblem, DecoupledArmProblem

SCENARIOS = {"default": FrankaScenario, "paper": paper_task, "hard": hard_task}


class FrankaPlant(BatchPlant):
    """The true system of Franka-v0.

    Attributes:
        paths: True angles and speeds after each substep of the last step, before any clamp, for
            evaluation only. Shape (num_envs, substeps, 14).
    """

    problem: ArmProblem
    scenario: FrankaScenario
    state_fields = ("time", "qpos", "qvel", "ctrl", "qfrc_applied", "qacc_warmstart")
    views = ("_masses",)
    outcome_dtype = outcome_with_margins(len(kinds.NAMES))

    def __init__(self, num_envs: int, options: Options, num_threads: int) -> None:
        super().__init__(num_envs, options, num_threads)
        self.scenario = chosen = load_scenario(options.scenario, SCENARIOS)
        self.problem = problem = chosen.describe(num_envs, float(options.sensor_noise))
        drawn = chosen.start is None, chosen.goal is None
        given, furniture = len(chosen.obstacles) + len(chosen.boxes), chosen.shelf or (0, 0)
        first = 2**53 if options.held_out and chosen.layouts else 0  # beyond every training pool
        self._settings = problem.constants(
            task.SETTINGS,
            **self._shared_settings(),
            disturbance=options.disturbance_scale * problem.disturbance_bound,
            payload_range=chosen.payload_prior if chosen.payload is None else chosen.payload,
            clamps=isinstance(problem, DecoupledArmProblem),
            stops=HIGHEST,
            last_step=problem.horizon if isinstance(problem, DecoupledArmProblem) else 2**62,
            rules=(*drawn, given, chosen.layouts or 2**53, *furniture, chosen.crates, first),
            step_cost=chosen.step_cost,
            box_count=chosen.box_count,
            proximity_sensors=chosen.proximity_sensors,
        )
        self._score_kernel = Direct(task.score)
        self._episodes = np.zeros(num_envs, task.EPISODE)
        self.measurement = np.zeros(num_envs, MEASUREMENT)
        self.paths = np.zeros((num_envs, problem.substeps, 2 * JOINTS))
        self._open_batch()

    @property
    def true_parameters(self) -> Array:
        return self._episodes["payload"][:, None].copy()

    def reset(self, ids: Array, keys: Sequence[int], observations: Array) -> None:
        self._episodes["stream"][ids] = np.array(keys, np.uint64)
        self.batch.warning[ids] = 0
        episode = self._state, self._episodes, self.problem.start, *self._layout_and_results()
        if not task.start(self._settings, ids, *episode, observations):
            if self.scenario.shelf:
                raise InputError(
                    f"No shelf was found with a way between two compartments that keeps the arm "
                    f"{shelf.WAY_GAP} m from everything. Move the obstacles and the boxes that you "
                    "gave, or lower crates or random_obstacles."
                )
            raise InputError(
                f"No layout was found that keeps the arm {layout.END_GAP} m from the table and the "
                "obstacles at its start and its goal, with a way between them. Give start and "
                "goal, move the obstacles, or lower random_obstacles."
            )
        self._masses[ids, -1] = self._episodes["payload"][ids]

    def _actuate(self, actions: Array) -> int:
        return task.actuate(self._settings, actions, self._state, self._episodes, self.measurement)

    def _score(self, observations: Array) -> int:
        physics = self.paths, self.batch.warning, self._state, self._episodes
        return self._score_kernel(
            self._settings, *physics, *self._layout_and_results(), observations
        )

    def build_scene(self) -> mujoco.MjModel:
        return mjcf.build(self.problem, True, self.scenario.crates)

    def write_scene(self, index: int, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        for k, row in enumerate(self.problem.obstacles[index]):
            geom, is_box = model.geom(f"obstacle_{k}"), geometry.is_box(row)
            size = row[geometry.HALVES :] if is_box else row[[geometry.RADIUS]]
            geom.pos, geom.rbound = row[:3], np.linalg.norm(size)
            geom.size[: len(size)] = model.geom_aabb[geom.id, 3:] = size
        model.site("goal").pos = self.problem.goal[index]
        model.body_mass = self._masses[index]
        self._write_state(index, data)
        mujoco.mj_forward(model, data)

    @property
    def plan_axes(self) -> list[int]:
        """From above, a shelf's compartments would hide each other."""
        return [1, 2] if self.scenario.shelf else [0, 1]

    def plan_view(self, index: int) -> dict[str, Any]:
        rows, is_box, axes = self.problem.obstacles[index], self.problem.is_box, self.plan_axes
        boxes = rows[is_box].reshape(-1, geometry.BOX_ROW)[:, [*axes, *np.add(axes, 4)]].tolist()
        view = {
            "bounds": [[-0.3, 0.9], [-0.9, 0.9]],
            "discs": rows[~is_box][:, [*axes, 3]].tolist(),
            "rectangles": [[-0.04, 0.0, 0.11, 0.085], *boxes],
            "goal": [*self.problem.goal[index, axes].tolist(), self.problem.goal_size],
            "square_goal": True,
        }
        if self.scenario.shelf:
            del boxes[
                len(self.scenario.boxes) + shelf.board_count(*self.scenario.shelf) - 1
            ]  # back
            view |= {"bounds": [[-0.8, 0.8], [0.0, 1.1]], "rectangles": boxes, "axes": ["y", "z"]}
        return view

    def plan_view_position(self, index: int) -> list[float]:
        flange = self.problem.postures(self._state["qpos"][[index]], [index]).flanges[0]
        return flange[self.plan_axes].tolist()

    def aim_camera(self, data: mujoco.MjData, camera: mujoco.MjvCamera) -> None:
        camera.lookat = [0.3, 0.0, 0.36]
        camera.distance, camera.azimuth, camera.elevation = 1.25, 160.0, -24.0
        if self.scenario.shelf:  # look into it, over the arm's shoulder
            side = np.sign(data.site("goal").xpos[1]) or 1.0  # where the arm hides the goal least
            camera.lookat = [0.42, 0.0, 0.44]
            camera.distance, camera.azimuth, camera.elevation = 1.4, -36.0 * side, -14.0

    def sensor_rays(self, index: int) -> Array:
        """Join each capsule of the hull to the surface that is nearest to it."""
        rays = np.zeros((CAPSULES * self.scenario.proximity_sensors, 2, 3))
        pose = np.zeros(1, dynamics.POSE).view(np.recarray)[0]
        dynamics.place(self._state["qpos"][index], pose)
        for k, radius in enumerate(dynamics.HULL_RADII[: len(rays)]):
            gap, point, away = geometry.nearest_surface(pose, k, self.problem.obstacles[index])
            rays[k] = point - np.outer([radius, radius + gap], away)
        return rays

    def locate(self, index: int, positions: Array) -> Array:
        return self.problem.postures(positions, np.full(len(positions), index)).flanges

    def _layout_and_results(self) -> tuple[Array, Array, Array, Array]:
        return self.problem.goal, self.problem.obstacles, self.measurement, self.outcome

    def _restore_models(self) -> None:
        self._masses[:, -1] = self._episodes["payload"]

    def _open_batch(self) -> None:
        self._open(mjcf.build(self.problem, False))
        self._masses = self.batch.expand("body_mass")
