"""A plant's batch of one as a Gymnasium environment."""

from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
import numpy.typing as npt

from shieldgym.arrays import FIRST, Array
from shieldgym.envs.core.base import PlantOwner
from shieldgym.envs.core.stream import new_key
from shieldgym.envs.viewer.scene import Scene
from shieldgym.envs.viewer.viewer import RENDER_MODES
from shieldgym.errors import DivergenceError
from shieldgym.models.actions import as_actions


class PlantEnv(PlantOwner, gym.Env):
    """Subclasses name their `plant_class`. For the keywords, see `envs.options.Options`."""

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        self.observation_space, self.action_space = self._build(1, 1, render_mode, keywords)
        self._action_shape = (self.problem.action_size,)
        self._outcome_names = self.plant.outcome_dtype.names or ()
        self._step_limit = self.plant.step_limit

    @property
    def model(self) -> mujoco.MjModel:
        """The scene's model, with this episode's layout. Editing it does not change the physics."""
        return self._live_scene().model

    @property
    def data(self) -> mujoco.MjData:
        """The true state, kept current. A write to `qpos` or `qvel` moves the robot."""
        return self._live_scene().data

    @property
    def true_parameters(self) -> Array:
        """This episode's unknown parameters, for evaluation only."""
        return self.plant.true_parameters[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._ready = False
        observations = np.empty((1, self.plant.observation_size))
        self.plant.reset(FIRST, [new_key(self.np_random)], observations)
        self._ready = True
        observation, _, _, _, info = self._result(observations)
        return observation, info

    def step(self, action: npt.ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._ready:
            raise gym.error.ResetNeeded("Call reset() before step().")
        actions = as_actions(action, self._action_shape)
        if (scene := self.viewer.open_scene) is not None:
            self.plant.read_scene(0, scene.data)
        try:
            return self._result(self.plant.step(actions))
        except DivergenceError:
            self._ready = False
            raise

    def render(self) -> Any:
        if (scene := self.viewer.open_scene) is not None and self._ready:
            self.plant.read_scene(0, scene.data)
        return self.viewer.show() if self.render_mode == "human" else self.viewer.frame(0)

    def close(self) -> None:
        self.viewer.close()

    def _live_scene(self) -> Scene:
        return self.viewer.open_scene or self.scene()

    def _result(self, observations: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if (scene := self.viewer.open_scene) is not None:
            scene.show(0)
        if self.render_mode is not None:
            self.viewer.note_step()
        outcome = zip(self._outcome_names, self.plant.outcome.item())  # noqa: B905 (strict is slow)
        info: dict[str, Any] = dict(outcome)
        if "margins" in info:
            info["margins"] = info["margins"].copy()
        limit = self._step_limit
        truncated = limit is not None and self.measurement["step"].item(0) >= limit
        return observations[0], info.pop("reward"), info.pop("terminated"), truncated, info
