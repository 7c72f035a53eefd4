"""A batch of drag quadrotors on `mujoco.batch.Batch`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import mujoco
import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.envs.core import scenery
from shieldgym.envs.core.batched import BatchPlant
from shieldgym.envs.core.outcome import outcome_with_margins
from shieldgym.envs.core.scenarios import load_scenario
from shieldgym.envs.drag_quadrotor import layout, maze, mjcf, movers, sensors, task
from shieldgym.envs.drag_quadrotor.scenario import CORRIDORS, ROBOT_RADIUS, ROOMS, DragScenario
from shieldgym.envs.options import Options
from shieldgym.errors import InputError
from shieldgym.jit import Direct
from shieldgym.models.drag_quadrotor.problem import (
    CONSTRAINT_NAMES,
    MEASUREMENT,
    MOVING,
    DragProblem,
    MovingDragProblem,
)
from shieldgym.models.numerics.geometry import BOX
from shieldgym.models.problem import observation_layout

_USUAL = {name: part.stop - part.start for name, part in task.OBSERVATION_LAYOUT.items()}
_USUAL_SIZE = sum(_USUAL.values())


class DragPlant(BatchPlant):
    """The true system of DragQuadrotor-v0.

    Attributes:
        batch: The simulations.
        paths: True position and velocity after each substep of the last step, for evaluation
            only. Shape (num_envs, substeps, 6).
        mover_truths: The `movers.TRUTH` of each mover, for evaluation only.
    """

    scenarios: ClassVar[Mapping[str, Callable[[], DragScenario]]] = ROOMS
    problem: DragProblem
    scenario: DragScenario
    state_fields = ("time", "qpos", "qvel", "ctrl", "qfrc_applied")
    views = ("_viscosity", "_density")

    def __init__(self, num_envs: int, options: Options, num_threads: int) -> None:
        self.scenario = course = load_scenario(options.scenario, self.scenarios)
        self.problem = problem = _describe(course, num_envs, float(options.sensor_noise))
        self.outcome_dtype = outcome_with_margins(len(problem.constraint_names))
        super().__init__(num_envs, options, num_threads)
        drag_range = problem.coefficient_prior
        if course.drag is not None:
            drag_range[problem.unknown] = np.array(course.drag)[:, None]
        self._settings = problem.constants(
            task.SETTINGS,
            **self._shared_settings(),
            disturbance=options.disturbance_scale * course.disturbance_bound,
            start_velocity=course.start_velocity,
            drag_range=drag_range,
            step_cost=course.step_cost,
            sensor_range=course.sensor_range,
            stray=options.disturbance_scale * course.mover_deviation,
        )
        self._rules = layout.layout_rules(course)
        self._score_kernel = Direct(task.score)
        self._episodes = np.zeros(num_envs, task.EPISODE)
        self.measurement = np.zeros(num_envs, MEASUREMENT)
        self.paths = np.zeros((num_envs, mjcf.SUBSTEPS, 6))
        self.mover_truths = np.zeros(problem.movers.shape, movers.TRUTH)
        self._doorways = np.zeros((num_envs, maze.counts(course.chambers)[1]), maze.DOORWAY)
        self._rays, self._all = sensors.ray_table(course.range_sensors), np.arange(num_envs)
        self._moving, self._senses_more = (
            problem.movers.size > 0,
            self.observation_size > _USUAL_SIZE,
        )
        self._open_batch()

    @property
    def true_parameters(self) -> Array:
        return self._episodes["drag"][:, self.problem.unknown]

    def reset(self, ids: Array, keys: Sequence[int], observations: Array) -> None:
        self._episodes["stream"][ids] = np.array(keys, np.uint64)
        self.batch.warning[ids] = 0
        self.problem.episode[ids] += 1
        fits = task.start(
            self._settings,
            self._rules,
            ids,
            self._state,
            self._episodes,
            self.problem.goal,
            self.problem.obstacles,
            self._doorways,
            self.problem.movers,
            self.mover_truths,
            self.measurement,
            self.outcome,
            observations,
        )
        if not fits:
            raise InputError(layout.explain_misfit(self.scenario))
        if self._senses_more:
            self._sense_more(ids, observations)
        self._set_fluid(ids)

    def _actuate(self, actions: Array) -> int:
        return task.actuate(self._settings, actions, self._state, self._episodes, self.measurement)

    def _score(self, observations: Array) -> int:
        if self._moving:
            movers.advance(
                *(self._settings, self.paths, self._episodes, self.problem.movers),
                *(self.mover_truths, self.measurement, self.outcome),
            )
        diverged = self._score_kernel(
            self._settings,
            self.paths,
            self.batch.warning,
            self._state,
            self._episodes,
            self.problem.goal,
            self.problem.obstacles,
            self.measurement,
            self.outcome,
            observations,
        )
        if self._senses_more:
            self._sense_more(self._all, observations)
        return diverged

    def _sense_more(self, ids: Array, observations: Array) -> None:
        sensors.sense(
            *(self._settings, ids, _USUAL_SIZE, self._rays, self.problem.obstacles, self._doorways),
            *(self.problem.movers, self.mover_truths, self.measurement, observations),
        )

    def sensor_rays(self, index: int) -> Array:
        count, observations = self._rays.shape[1], np.empty((len(self._all), self.observation_size))
        if not count:
            return super().sensor_rays(index)
        self._sense_more(np.array([index]), observations)
        rays = np.tile(self.measurement["position"][index], (count, 2, 1))
        rays[:, 1, :2] += (self._rays[:2] * observations[index, _USUAL_SIZE:][:count]).T
        return rays

    def build_scene(self) -> mujoco.MjModel:
        return mjcf.scene_model(self.problem)

    def write_scene(self, index: int, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        now = self.problem.movers[index].copy()
        for k, mover in enumerate(now):
            _paint_lane(model.site(f"lane_{k}"), mover)
        now["center"][:, :2] = self.mover_truths["path"][index, :, -1]
        for name, obstacles in ("0", self.problem.obstacles[index]), ("mover_0", now):
            if not len(obstacles):
                continue
            first = model.geom(f"obstacle_{name}").id
            geoms = slice(first, first + len(obstacles))
            half = obstacles["half_size"]
            upright = model.geom_type[geoms] == mujoco.mjtGeom.mjGEOM_CYLINDER.value
            model.geom_pos[geoms] = obstacles["center"]
            model.geom_size[geoms] = np.where(upright[:, None], half[:, [0, 2, 2]], half)
            model.geom_aabb[geoms, 3:] = half
            model.geom_rbound[geoms] = np.linalg.norm(half, axis=1)
        model.site("goal").pos = self.problem.goal[index]
        model.opt.viscosity, model.opt.density = self._viscosity[index], self._density[index]
        self._write_state(index, data)
        mujoco.mju_quatZ2Vec(model.body("airframe").quat, data.ctrl)
        mujoco.mj_forward(model, data)

    def plan_view(self, index: int) -> dict[str, Any]:
        obstacles = self.problem.obstacles[index]
        outlines = np.hstack([obstacles["center"][:, :2], obstacles["half_size"][:, :2]])
        return {
            "bounds": [[0.0, side] for side in self.problem.room[:2]],
            "discs": outlines[obstacles["kind"] != BOX, :3].tolist(),
            "rectangles": outlines[obstacles["kind"] == BOX].tolist(),
            "goal": [*self.problem.goal[index, :2].tolist(), self.problem.goal_radius],
        } | ({"movers": list(map(_schedule, self.problem.movers[index]))} if self._moving else {})

    def aim_camera(self, data: mujoco.MjData, camera: mujoco.MjvCamera) -> None:
        scenery.chase(data, camera)
        if self._doorways.size or self._moving:  # from above, so as to see over them
            camera.distance, camera.azimuth, camera.elevation = 8.5, 80.0, -72.0

    def clear_view(self, data: mujoco.MjData, eye: Array) -> None:
        if eye[2] < 2 * self.problem.room[2]:
            scenery.fade_obstacles(data, eye)

    def _restore_models(self) -> None:
        self._set_fluid(np.arange(self.problem.num_envs))

    def _open_batch(self) -> None:
        batch = self._open(mjcf.physics_model())
        self._viscosity, self._density = batch.expand("opt.viscosity"), batch.expand("opt.density")

    def _set_fluid(self, ids: Array) -> None:
        linear, quadratic = self._episodes["drag"][ids].T
        self._viscosity[ids] = linear * mjcf.VISCOSITY_PER_LINEAR_DRAG
        self._density[ids] = quadratic * mjcf.DENSITY_PER_QUADRATIC_DRAG


class VectorDragPlant(DragPlant):
    """The true system of VectorDragQuadrotor-v0."""

    scenarios = CORRIDORS


def _paint_lane(site: Any, mover: Record) -> None:
    reach, (x, y) = mover["half_size"][0] + mover["deviation"], mover["swing"]
    site.pos, site.size = [*mover["center"][:2], 0.0], [np.hypot(x, y) + reach, reach, 0.01]
    mujoco.mju_axisAngle2Quat(site.quat, np.array([0.0, 0.0, 1.0]), np.arctan2(y, x))


def _schedule(mover: Record) -> dict[str, Any]:
    return {
        "radius": mover["half_size"][0].item(),
        "from": (mover["center"][:2] - mover["swing"]).tolist(),
        "to": (mover["center"][:2] + mover["swing"]).tolist(),
        "period": 2 * np.pi / mover["rate"].item(),
        "phase": mover["phase"].item(),
        "deviation": mover["deviation"].item(),
    }


def _describe(course: DragScenario, num_envs: int, noise: float) -> DragProblem:
    """Keep of a scenario what may be known."""
    moving = layout.mover_slots(course)
    more = sensors.sizes(course.range_sensors, maze.counts(course.chambers)[1], len(moving))
    return (MovingDragProblem if len(moving) else DragProblem)(
        num_envs=num_envs,
        action_size=3,
        period=mjcf.SUBSTEPS * mjcf.TIMESTEP,
        observation_layout=observation_layout(**_USUAL, **more),
        constraint_names=CONSTRAINT_NAMES[: MOVING + bool(len(moving))],
        parameter_names=course.parameter_names,
        parameter_prior=np.array(course.drag_prior),
        substeps=mjcf.SUBSTEPS,
        room=course.room,
        robot_radius=ROBOT_RADIUS,
        goal_radius=course.goal_radius,
        speed_limit=course.speed_limit,
        acceleration_limit=course.acceleration_limit,
        disturbance_bound=course.disturbance_bound,
        position_noise=noise * course.position_noise,
        velocity_noise=noise * course.velocity_noise,
        episode=np.zeros(num_envs, np.int64),
        goal=np.zeros((num_envs, 3)),
        obstacles=np.tile(layout.obstacle_slots(course), (num_envs, 1)),
        movers=np.tile(moving, (num_envs, 1)),
        chambers=course.chambers,
    )
