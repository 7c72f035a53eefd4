"""A batch of collecting robots on `mujoco.batch.Batch`."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.collector import layout, mjcf, ranges, task
from shieldgym.envs.collector.scenario import (
    CollectorScenario,
    crowded_field,
    hard_field,
    paper_field,
)
from shieldgym.envs.core.batched import BatchPlant
from shieldgym.envs.core.scenarios import load_scenario
from shieldgym.envs.core.stream import noise_keys
from shieldgym.envs.options import Options
from shieldgym.errors import InputError
from shieldgym.jit import Direct
from shieldgym.models.collection_order import EXACT_LIMIT, best_order
from shieldgym.models.collector.problem import (
    CARRIED,
    CONSTRAINT_NAMES,
    DELIVERED,
    HIDDEN,
    MEASUREMENT,
    CollectorProblem,
)
from shieldgym.models.collector.seen_ground import GROUND_MAP, PATCHES
from shieldgym.models.numerics import plane

SCENARIOS = {
    "default": CollectorScenario,
    "paper": paper_field,
    "crowded": crowded_field,
    "hard": hard_field,
}
_FAINT = 0.35  # the opacity of what the robot has not detected


class CollectorPlant(BatchPlant):
    """The true system of Collector-v0.

    Attributes:
        batch: The simulations.
        paths: True position and velocity after each substep of the last step, for evaluation
            only. Shape (num_envs, substeps, 4).
    """

    problem: CollectorProblem
    scenario: CollectorScenario
    state_fields = ("time", "qpos", "qvel", "ctrl", "qfrc_applied")
    views = ("_masses",)
    outcome_dtype = task.OUTCOME_WITH_EVENTS

    def __init__(self, num_envs: int, options: Options, num_threads: int) -> None:
        super().__init__(num_envs, options, num_threads)
        self.scenario = scenario = load_scenario(options.scenario, SCENARIOS)
        self.problem = _describe(scenario, num_envs, float(options.sensor_noise))
        self._settings = self.problem.constants(
            task.SETTINGS,
            **self._shared_settings(),
            disturbance=options.disturbance_scale * scenario.disturbance_bound,
            step_cost=scenario.step_cost,
            **ranges.ray_settings(scenario.range_sensors, scenario.sensor_range),
        )
        self._rules = layout.layout_rules(scenario)
        self._score_kernel = Direct(task.score)
        self._episodes = np.zeros(num_envs, task.EPISODE)
        self._obstacles = np.tile(layout.obstacle_slots(scenario), (num_envs, 1))
        self._objects = np.zeros((num_envs, len(scenario.masses)), task.OBJECT)
        self._objects["mass"] = scenario.masses
        if scenario.objects:
            self._objects["place"] = plane.points(np.array(scenario.objects))
        self.measurement = np.zeros(num_envs, MEASUREMENT)
        self.measurement["mass"] = scenario.robot_mass
        self.paths = np.zeros((num_envs, mjcf.SUBSTEPS, 4))
        self._open_batch()

    @property
    def true_parameters(self) -> Array:
        return np.zeros((self.problem.num_envs, 0))

    def true_layout(self, index: int) -> tuple[Array, Array]:
        """Return the objects' complex places and the obstacles' records, for evaluation only."""
        return self._objects["place"][index].copy(), self._obstacles[index].copy()

    def lower_bound(self, index: int = 0) -> float | None:
        """Return the mission's least time if all were known, or None past the exact limit."""
        problem, places = self.problem, plane.pairs(self._objects["place"][index])
        if len(places) > EXACT_LIMIT:
            return None
        return best_order(places, problem.masses, problem.robot_mass, problem.force_limit).time

    @property
    def draws_starts(self) -> bool:
        """The robot always starts at the depot, but what stands around it may be drawn."""
        return self.scenario.drawn_rectangles > 0

    def reset(self, ids: Array, keys: Sequence[int], observations: Array) -> None:
        self._episodes[ids] = self.problem.ground_maps[ids] = self.batch.warning[ids] = 0
        self._episodes["stream"][ids] = np.array(keys, np.uint64)
        self._episodes["noise_key"][ids] = noise_keys(keys)
        self._objects["state"][ids] = HIDDEN
        self.problem.episode[ids] += 1
        if not task.start(self._settings, self._rules, ids, *self._world(), observations):
            raise _no_room(self.scenario)
        self._rules["tries"] = layout.LATER_TRIES
        self._weigh()

    def _actuate(self, actions: Array) -> int:
        return task.actuate(self._settings, actions, self._state, self._episodes, self.measurement)

    def _score(self, observations: Array) -> int:
        physics = self.paths, self.batch.warning
        diverged = self._score_kernel(self._settings, *physics, *self._world(), observations)
        self._weigh()
        return diverged

    def build_scene(self) -> mujoco.MjModel:
        return mjcf.scene_model(self.problem, self._obstacles.shape[1])

    def write_scene(self, index: int, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        for k, box in enumerate(self._obstacles[index]):
            geom, half = model.geom(f"obstacle_{k}"), [*box["half_size"][:2], mjcf.HEIGHT]
            geom.pos, geom.size, geom.rbound = box["center"], half, np.linalg.norm(half)
            geom.rgba[3] = 1.0 if self._episodes["detected"][index, k] else _FAINT
            model.geom_aabb[geom.id, 3:] = half
        self._show_objects(index, model)
        seen = np.bitwise_count(self.problem.ground_maps["cells"][index])
        tiles = seen.reshape(mjcf.TILES, 2, mjcf.TILES, 2).sum(axis=(1, 3)).ravel()
        first = model.site("tile_0_0").id
        model.site_rgba[first : first + len(tiles), 3] = 0.5 * (1 - tiles * len(tiles) / PATCHES)
        if model.body_mass[-1] != self._masses[index]:
            model.body_mass[-1] = self._masses[index]
            mujoco.mj_setConst(model, data)
        self._write_state(index, data)
        mujoco.mj_forward(model, data)

    def plan_view(self, index: int) -> dict[str, Any]:
        boxes, bound = self._obstacles[index], self.lower_bound(index)
        return {
            "bounds": [[-self.problem.fence, self.problem.fence]] * 2,
            "field": [[-self.problem.half_width, self.problem.half_width]] * 2,
            "discs": [],
            "rectangles": np.hstack([boxes["center"][:, :2], boxes["half_size"][:, :2]]).tolist(),
            "goal": [0.0, 0.0, 0.3],
            "objects": plane.pairs(self._objects["place"][index]).tolist(),
            "least_time": bound,
        }

    def sensor_rays(self, index: int) -> Array:
        ground_map, lengths = self.problem.ground_maps[index], np.empty(self.scenario.range_sensors)
        origin = plane.load(self.measurement["position"][index])
        if len(lengths):
            known = ground_map["obstacles"][: ground_map["obstacle_count"]]
            ranges.read(self._settings, known, origin, lengths)
        ends = origin + np.outer(lengths * ranges.headings(len(lengths)), [0, 1])
        return np.pad(plane.pairs(ends), ((0, 0), (0, 0), (0, 1)))

    def aim_camera(self, data: mujoco.MjData, camera: mujoco.MjvCamera) -> None:
        camera.lookat = [
            0.6 * data.qpos[0],
            0.6 * data.qpos[1] - 0.1 * self.problem.half_width,
            0.0,
        ]
        extent = max(self.problem.half_width, np.abs(data.qpos).max()) + self.problem.sensing_radius
        camera.distance, camera.azimuth, camera.elevation = 1.7 * extent, 90.0, -65.0

    def _restore_models(self) -> None:
        self._weigh()

    def _open_batch(self) -> None:
        model = mjcf.physics_model(self.problem)
        self._open(model)
        self._masses = self.batch.expand("body_mass")[:, -1]

    def _world(self) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
        return (
            self._state,
            self._episodes,
            self._objects,
            self._obstacles,
            self.problem.ground_maps,
            self.measurement,
            self.outcome,
        )

    def _weigh(self) -> None:
        """Give each simulated body the mass of the robot and its load."""
        masses = self.measurement["mass"]
        if len(changed := (self._masses != masses).nonzero()[0]):
            self._masses[changed] = masses[changed]
            self.batch.set_const(changed)

    def _show_objects(self, index: int, model: mujoco.MjModel) -> None:
        """Stack the carried objects on the robot, and the delivered ones on the depot."""
        objects = self._objects[index]
        places, heights = objects["place"].copy(), np.zeros(len(objects))
        for state, base in ((CARRIED, plane.load(self._state["qpos"][index])), (DELIVERED, 0j)):
            stack = objects["state"] == state
            places[stack], heights[stack] = base, 2 * mjcf.MARKER * (1 + np.arange(stack.sum()))
        first = model.site("object_0").id
        sites = slice(first, first + len(objects))
        model.site_pos[sites] = np.column_stack([places.real, places.imag, heights + mjcf.MARKER])
        model.site_rgba[sites, 3] = np.where(objects["state"] == HIDDEN, _FAINT, 1.0)


def _no_room(scenario: CollectorScenario) -> InputError:
    pieces = (
        (scenario.drawn_obstacles, "random obstacles", "random_obstacles or obstacle_sizes"),
        (scenario.walls, "walls", "walls or wall_lengths"),
        (scenario.pockets, "pockets", "pockets or pocket_sizes"),
    )
    drawn = [piece for piece in pieces if piece[0]] or pieces[:1]
    return InputError(
        f"{', '.join(f'{count} {nouns}' for count, nouns, _ in drawn)} and the objects do not fit "
        f"in a field of ±{scenario.half_width:g} m with room to pass. Enlarge half_width, or "
        f"lower {', or '.join(keys for _, _, keys in drawn)}."
    )


def _describe(scenario: CollectorScenario, num_envs: int, noise: float) -> CollectorProblem:
    """Keep of a scenario what may be known."""
    names = {field.name for field in fields(CollectorProblem)}
    shared = {name: value for name, value in vars(scenario).items() if name in names}
    shared["masses"] = np.array(scenario.masses)
    shared["position_noise"] *= noise
    shared["velocity_noise"] *= noise
    return CollectorProblem(
        num_envs=num_envs,
        action_size=2,
        period=mjcf.SUBSTEPS * mjcf.TIMESTEP,
        observation_layout=task.layout_for(len(scenario.masses), scenario.range_sensors),
        constraint_names=CONSTRAINT_NAMES,
        parameter_names=(),
        parameter_prior=np.zeros((0, 2)),
        substeps=mjcf.SUBSTEPS,
        fence=scenario.fence,
        ground_maps=np.zeros(num_envs, GROUND_MAP),
        episode=np.zeros(num_envs, np.int64),
        **shared,
    )
