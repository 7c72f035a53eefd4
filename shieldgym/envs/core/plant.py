"""A batch of true systems: what the single and the vector environment both drive."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import mujoco
import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.envs.options import Options
from shieldgym.models.problem import Problem

STATE_LIMIT = 1e6
"""A state beyond this has diverged. It also bounds the observation space."""

OUTCOME = record(
    reward=float, terminated=bool, cost=float, margin=float, is_success=bool, mission_cost=float
)


class Plant(ABC):
    """Physics and task of `num_envs` environments. It must survive `deepcopy` and `pickle`.

    Attributes:
        problem: What shields and agents may know.
        scenario: The resolved scenario dataclass.
        measurement: The latest `models.problem.measurement_dtype` record of each environment.
        outcome: The latest `outcome_dtype` record of each environment.
        outcome_dtype: `OUTCOME`, and any fields that the plant adds to `info`.
        true_parameters: Shape (num_envs, p), for evaluation only.
    """

    problem: Problem
    scenario: Any
    measurement: Array
    outcome_dtype: ClassVar[np.dtype[np.void]] = OUTCOME

    def __init__(self, num_envs: int, options: Options, num_threads: int) -> None:
        self.options = options
        self.num_threads = num_threads
        self.outcome = np.zeros(num_envs, self.outcome_dtype)
        self.info_keys = (self.outcome_dtype.names or ())[2:]

    @property
    def observation_size(self) -> int:
        return max(part.stop for part in self.problem.observation_layout.values())

    @property
    def qpos(self) -> Array:
        """Each environment's true `qpos`, shape (num_envs, nq). By default, that of `batch`."""
        return self.batch.qpos  # type: ignore[attr-defined]

    @property
    @abstractmethod
    def true_parameters(self) -> Array: ...

    @abstractmethod
    def reset(self, ids: Array, keys: Sequence[int], observations: Array) -> None:
        """Start an episode in each of `ids`, from its random key, and write its observation."""

    @abstractmethod
    def step(self, actions: Array) -> Array:
        """Advance every environment by one period, and return new observations."""

    @abstractmethod
    def build_scene(self) -> mujoco.MjModel:
        """Compile a model with the plant's physics, and with geoms for everything in the task."""

    @abstractmethod
    def write_scene(self, index: int, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        """Make a scene show one environment as it is now, with fresh kinematics."""

    @abstractmethod
    def read_scene(self, index: int, data: mujoco.MjData) -> None:
        """Take over `qpos` and `qvel` from a scene, which the user may have edited."""

    @abstractmethod
    def plan_view(self, index: int) -> dict[str, Any]:
        """Describe an episode from above, in JSON values, for `evaluation.report.plots`."""

    @abstractmethod
    def plan_view_position(self, index: int) -> list[float]:
        """Return the robot's true place in that view."""

    @abstractmethod
    def aim_camera(self, data: mujoco.MjData, camera: mujoco.MjvCamera) -> None: ...

    def locate(self, index: int, positions: Array) -> Array:
        """Return the points of the scene that a path is drawn through, shape (n, 3).

        Each row of `positions` is a `qpos`, or its leading entries as an `Outline` has them.
        """
        return np.pad(positions[:, :3], ((0, 0), (0, max(3 - positions.shape[1], 0))))

    def clear_view(self, data: mujoco.MjData, eye: Array) -> None:  # noqa: B027
        """Fade whatever would hide the robot from a camera at `eye`."""
