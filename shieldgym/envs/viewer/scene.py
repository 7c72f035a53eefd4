"""One environment of a plant as an ordinary `MjModel` and `MjData`, to inspect or to draw."""

import functools

import mujoco

from shieldgym.arrays import Array
from shieldgym.envs.core.plant import Plant
from shieldgym.envs.drawing import Drawing, Moment
from shieldgym.envs.viewer import overlay, panel
from shieldgym.envs.viewer.rendering import Renderer


class Scene:
    """Physics runs on a lean model without scenery, so this one is built only when asked for."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._index = plant, 0
        self.model = plant.build_scene()
        self.data = mujoco.MjData(self.model)
        self._renderer: Renderer | None = None

    def show(self, index: int) -> "Scene":
        """Bring `model` and `data` up to date with one environment of the batch."""
        self._plant.write_scene(index, self.model, self.data)
        self._index = index
        return self

    def render(self, drawing: Drawing, moment: Moment) -> Array:
        if self._renderer is None or self._renderer.size != drawing.size:
            self.close()
            self._renderer = Renderer(self.model, drawing.size)
        camera = self._renderer.camera
        self._plant.aim_camera(self.data, camera)
        drawing.move(camera)
        locate = functools.partial(self._plant.locate, self._index)
        self._plant.clear_view(self.data, overlay.eye(camera))
        marks, tube = overlay.tube_shapes(moment, self.data, locate, camera)
        if drawing.trail:
            marks += overlay.trail_marks(moment.trail, locate, camera)
        if drawing.rays:
            marks += overlay.ray_marks(self._plant.sensor_rays(self._index))
        picture = self._renderer.draw(self.data, marks, tube)
        return panel.with_panel(picture, moment, drawing.caption) if drawing.panel else picture

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None
