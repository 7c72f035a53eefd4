"""Drawing a plant: its scene, its trails and its window."""

import math
from typing import Any, Protocol

from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded

from shieldgym.arrays import Array
from shieldgym.envs.core.plant import Plant
from shieldgym.envs.drawing import Drawing, Moment
from shieldgym.envs.viewer import window
from shieldgym.envs.viewer.scene import Scene
from shieldgym.envs.viewer.trail import Trails
from shieldgym.errors import InputError, check_choice
from shieldgym.models.outline import ShieldView

RENDER_MODES = ["rgb_array", "human"]
_WINDOW_FPS = 30


class Subject(Protocol):
    """The environment that a viewer draws."""

    render_mode: str | None
    spec: EnvSpec | None
    drawing: Drawing
    shield_view: ShieldView | None


def check_render_mode(mode: str | None) -> None:
    if mode is not None:
        check_choice("render mode", mode, RENDER_MODES)
    if mode == "human":
        window.check_display()


def usable_modes() -> list[str]:
    """Gymnasium's checker tries every mode that an environment lists."""
    return [mode for mode in RENDER_MODES if mode != "human" or window.has_display()]


class Viewer:
    """Opens a scene or a window only when one is asked for. A copy starts without them.

    Attributes:
        open_scene: The scene, once something has asked for it.
    """

    def __init__(self, subject: Subject, plant: Plant) -> None:
        self._subject, self._plant = subject, plant
        self._trails = Trails(plant.problem.num_envs, plant.qpos.shape[1])
        self._window: window.Window | None = None
        self.open_scene: Scene | None = None

    def scene(self, index: int) -> Scene:
        """Bring the scene up to date with one environment of the batch, and return it."""
        if self.open_scene is None:
            self.open_scene = Scene(self._plant)
        return self.open_scene.show(index)

    def note_step(self) -> None:
        """Add a step or a reset to the trails. A shield shows it itself, once it has seen it."""
        plant, view = self._plant, self._subject.shield_view
        self._trails.note(plant.measurement["step"], plant.qpos, view, plant.outcome["cost"] > 0)
        if view is None:
            self.show_step()

    def show_step(self) -> None:
        """In the mode "human", show as many of the steps as the window can keep up with."""
        if self._subject.render_mode == "human":
            plant = self._plant
            stride = math.ceil(1 / (_WINDOW_FPS * plant.problem.period))
            if plant.measurement["step"][0] % stride == 0 or plant.outcome["terminated"][0]:
                self.show(stride * plant.problem.period)

    def show(self, seconds: float = 0.0) -> None:
        """Put the first environment in the window, `seconds` after the last picture."""
        subject = self._subject
        if self._window is None:
            title = subject.spec.id if subject.spec else "shieldgym"
            self._window = window.Window(title, subject.drawing.size)
        if not self._window.closed:
            subject.drawing = self._window.show(self.frame(0), seconds, subject.drawing)

    def frame(self, index: int) -> Array:
        """Return the picture of one environment."""
        if self._subject.render_mode is None:
            raise InputError('To render, make the environment with render_mode="rgb_array".')
        if self._plant.measurement["tick"][index] == 0:
            raise ResetNeeded("Call reset() before render().")
        return self.scene(index).render(self._subject.drawing, self.moment(index))

    def moment(self, index: int) -> Moment:
        """Return what is drawn of one environment beside its scene."""
        plant, subject = self._plant, self._subject
        step = int(plant.measurement["step"][index])
        success = bool(plant.outcome["is_success"][index])
        moment = Moment(step * plant.problem.period, self._trails.of(index, step), success)
        return moment.with_shield(subject.shield_view, index, subject.drawing.tube)

    def close(self) -> None:
        if self.open_scene is not None:
            self.open_scene.close()
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "open_scene": None, "_window": None}
