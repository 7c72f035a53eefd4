"""What the single and the vector environment share."""

from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box

from shieldgym.envs.options import Options
from shieldgym.envs.plant import STATE_LIMIT, Plant
from shieldgym.envs.scene import Scene
from shieldgym.errors import InputError, check_choice
from shieldgym.jit import Array

RENDER_MODES = ["rgb_array"]


class PlantOwner:
    """Builds the plant, and gives access to its knowledge and its scene.

    Attributes:
        problem: What shields, learners and controllers may know.
        measurement: The latest sensor readings, one record for each environment.
        observation_layout: The slice of the observation that each name covers.
    """

    plant_class: ClassVar[type[Plant]]
    render_mode: str | None
    metadata: dict[str, Any]

    def _build(
        self, num_envs: int, num_threads: int, render_mode: str | None, keywords: dict[str, Any]
    ) -> tuple[Box, Box]:
        """Return the observation space and the action space of one environment."""
        if render_mode is not None:
            check_choice("render mode", render_mode, RENDER_MODES)
        self.render_mode, self.num_threads = render_mode, num_threads
        self.plant = self.plant_class(num_envs, Options.from_keywords(keywords), num_threads)
        self.problem = self.plant.problem
        self.measurement = self.plant.measurement
        self.observation_layout = self.problem.observation_layout
        self.metadata = {**self.metadata, "render_fps": round(1 / self.problem.period)}
        self._scene: Scene | None = None
        self._ready = False
        bound = 4 * STATE_LIMIT
        return (
            Box(-bound, bound, (self.plant.observation_size,), np.float64),
            Box(-1.0, 1.0, (self.problem.action_size,), np.float32),
        )

    def scene(self, index: int = 0) -> Scene:
        """Return the MuJoCo scene, showing environment `index`. Every call reuses one scene."""
        if self._scene is None:
            self._scene = Scene(self.plant)
        return self._scene.show(index)

    def _frame(self, index: int) -> Array:
        if self.render_mode is None:
            raise InputError('To render, make the environment with render_mode="rgb_array".')
        return self.scene(index).render()

    def _close_scene(self) -> None:
        if self._scene is not None:
            self._scene.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scene": None}
