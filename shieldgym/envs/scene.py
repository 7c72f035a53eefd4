"""One environment of a plant as an ordinary `MjModel` and `MjData`, to inspect or to draw."""

import mujoco

from shieldgym.envs.plant import Plant
from shieldgym.envs.rendering import Renderer
from shieldgym.jit import Array


class Scene:
    """Physics runs on a lean model without scenery, so this one is built only when asked for."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.model = plant.build_scene()
        self.data = mujoco.MjData(self.model)
        self._renderer: Renderer | None = None

    def show(self, index: int) -> "Scene":
        """Bring `model` and `data` up to date with one environment of the batch."""
        self._plant.write_scene(index, self.model, self.data)
        return self

    def render(self) -> Array:
        if self._renderer is None:
            self._renderer = Renderer(self.model)
        self._plant.aim_camera(self.data, self._renderer.camera)
        return self._renderer.draw(self.data)

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None
