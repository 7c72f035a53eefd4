"""What the single and the vector environment share."""

from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box

from shieldgym.envs.core.host import Host
from shieldgym.envs.core.outcome import STATE_LIMIT
from shieldgym.envs.core.plant import Plant
from shieldgym.envs.drawing import Drawing
from shieldgym.envs.options import Options
from shieldgym.envs.viewer.scene import Scene
from shieldgym.envs.viewer.viewer import Viewer, check_render_mode, usable_modes


class PlantOwner(Host):
    """Builds the plant, and gives access to its knowledge and its viewer.

    Attributes:
        observation_layout: The slice of the observation that each name covers.
        drawing: What pictures show, and from where.
        viewer: Draws the pictures.
    """

    plant_class: ClassVar[type[Plant]]
    spec: Any
    metadata: dict[str, Any]
    drawing = Drawing()

    def _build(
        self, num_envs: int, num_threads: int, render_mode: str | None, keywords: dict[str, Any]
    ) -> tuple[Box, Box]:
        """Return the observation space and the action space of one environment."""
        check_render_mode(render_mode)
        self.render_mode, self.num_threads = render_mode, num_threads
        self.plant = self.plant_class(num_envs, Options.from_keywords(keywords), num_threads)
        self.problem, self.draws_starts = self.plant.problem, self.plant.draws_starts
        self.measurement = self.plant.measurement
        self.observation_layout = self.problem.observation_layout
        fps = round(1 / self.problem.period)
        self.metadata = {**self.metadata, "render_modes": usable_modes(), "render_fps": fps}
        self.viewer = Viewer(self, self.plant)
        self._ready = False
        bound = 4 * STATE_LIMIT
        return (
            Box(-bound, bound, (self.plant.observation_size,), np.float64),
            Box(-1.0, 1.0, (self.problem.action_size,), np.float32),
        )

    def scene(self, index: int = 0) -> Scene:
        """Return the MuJoCo scene, showing environment `index`. Every call reuses one scene."""
        return self.viewer.scene(index)

    def show_step(self) -> None:
        """With `render_mode="human"`, keep the window up with the first environment."""
        self.viewer.show_step()
