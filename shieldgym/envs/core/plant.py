"""A batch of true systems: what the single and the vector environment both drive."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.core.outcome import OUTCOME
from shieldgym.envs.options import Options
from shieldgym.errors import DivergenceError
from shieldgym.models.actions import not_finite
from shieldgym.models.problem import Problem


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
    outcome_dtype: np.dtype[np.void] = OUTCOME

    def __init__(self, num_envs: int, options: Options, num_threads: int) -> None:
        self.options = options
        self.num_threads = num_threads
        self.outcome = np.zeros(num_envs, self.outcome_dtype)
        names = self.outcome_dtype.names or ()
        self.info_keys = [name for name in names if name not in ("reward", "terminated")]
        self._custom = callable(options.disturbance)

    @functools.cached_property
    def observation_size(self) -> int:
        return max(part.stop for part in self.problem.observation_layout.values())

    @property
    def draws_starts(self) -> bool:
        """Whether a refused start is drawn again: by default, if the scenario's `start` is None."""
        return getattr(getattr(self, "scenario", None), "start", ...) is None

    @property
    def step_limit(self) -> int | None:
        """The step at which the scenario's `time_limit`, if it has one, truncates an episode."""
        seconds = getattr(getattr(self, "scenario", None), "time_limit", None)
        return None if seconds is None else max(round(seconds / self.problem.period), 1)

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

    def step(self, actions: Array) -> Array:
        """Advance every environment by one period, and return new observations."""
        pushes = self._custom_pushes() if self._custom else None
        if (refused := self._actuate(actions)) >= 0:
            raise not_finite(actions, refused)
        self._integrate(pushes)
        observations = np.empty((len(actions), self.observation_size))
        if (diverged := self._score(observations)) >= 0:
            raise self._divergence(diverged)
        return observations

    @abstractmethod
    def _custom_pushes(self) -> Array | None:
        """Ask the user's disturbance function about the coming step."""

    @abstractmethod
    def _actuate(self, actions: Array) -> int:
        """Set the inputs and the disturbance, and return -1. Or only return a row with NaN."""

    @abstractmethod
    def _integrate(self, pushes: Array | None) -> None:
        """Run the physics for one period, under the user's `pushes` if there are any."""

    @abstractmethod
    def _score(self, observations: Array) -> int:
        """Write the outcomes, measurements and observations. Return one that diverged, or -1."""

    def _divergence(self, index: int) -> DivergenceError:
        return DivergenceError(
            f"The simulation of environment {index} diverged: its coordinates are "
            f"{self.qpos[index]}. Lower the disturbance or the scenario's forces, and reset "
            "whenever an episode ends."
        )

    def _shared_settings(self) -> dict[str, Any]:
        """Return the values of `outcome.SHARED_SETTINGS`."""
        options = self.options
        return {
            "mode": options.disturbance_mode,
            "terminate_on_violation": options.terminate_on_violation,
        }

    @abstractmethod
    def build_scene(self) -> mujoco.MjModel:
        """Compile a model with the plant's physics, and with geoms for everything in the task."""

    @abstractmethod
    def write_scene(self, index: int, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        """Make a scene show one environment as it is now, with fresh kinematics."""

    @abstractmethod
    def read_scene(self, index: int, data: mujoco.MjData) -> None:
        """Take over `qpos` and `qvel` from a scene, which the user may have edited."""

    @property
    def plan_axes(self) -> list[int]:
        """The two axes of the scene that `plan_view` shows. It names any but x and y in "axes"."""
        return [0, 1]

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

    def sensor_rays(self, index: int) -> Array:
        """Return where each range sensor's ray begins and ends in the scene, shape (n, 2, 3)."""
        return np.zeros((0, 2, 3))

    def clear_view(self, data: mujoco.MjData, eye: Array) -> None:  # noqa: B027
        """Fade whatever would hide the robot from a camera at `eye`."""
