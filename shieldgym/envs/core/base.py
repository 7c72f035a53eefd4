"""What the single and the vector environment share."""

import math
from typing import Any, ClassVar

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from shieldgym.arrays import Array
from shieldgym.envs.core.plant import STATE_LIMIT, Plant
from shieldgym.envs.drawing import Drawing, Moment
from shieldgym.envs.options import Options
from shieldgym.envs.viewer import window
from shieldgym.envs.viewer.scene import Scene
from shieldgym.envs.viewer.trail import Trails
from shieldgym.errors import InputError, check_choice
from shieldgym.models.outline import ShieldView

RENDER_MODES = ["rgb_array", "human"]
_WINDOW_FPS = 30


class PlantOwner:
    """Builds the plant, and gives access to its knowledge and its scene.

    Attributes:
        problem: What shields, learners and controllers may know.
        measurement: The latest sensor readings, one record for each environment.
        observation_layout: The slice of the observation that each name covers.
        drawing: What pictures show, and from where.
        shield_view: Set by a shield around the environment, so that pictures can show it.
    """

    plant_class: ClassVar[type[Plant]]
    spec: Any
    render_mode: str | None
    metadata: dict[str, Any]
    drawing = Drawing()
    shield_view: ShieldView | None = None

    def _build(
        self, num_envs: int, num_threads: int, render_mode: str | None, keywords: dict[str, Any]
    ) -> tuple[Box, Box]:
        """Return the observation space and the action space of one environment."""
        if render_mode is not None:
            check_choice("render mode", render_mode, RENDER_MODES)
        if render_mode == "human":
            window.check_display()
        self.render_mode, self.num_threads = render_mode, num_threads
        self.plant = self.plant_class(num_envs, Options.from_keywords(keywords), num_threads)
        self.problem = self.plant.problem
        self.measurement = self.plant.measurement
        self.observation_layout = self.problem.observation_layout
        # Gymnasium's checker tries every mode that is listed.
        modes = [mode for mode in RENDER_MODES if mode != "human" or window.has_display()]
        fps = round(1 / self.problem.period)
        self.metadata = {**self.metadata, "render_modes": modes, "render_fps": fps}
        self._trails = Trails(num_envs, self.plant.qpos.shape[1])
        self._window: window.Window | None = None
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

    def show_step(self) -> None:
        """With `render_mode="human"`, keep the window up with the first environment."""
        if self.render_mode == "human":
            stride = math.ceil(1 / (_WINDOW_FPS * self.problem.period))
            if self.measurement["step"][0] % stride == 0 or self.plant.outcome["terminated"][0]:
                self._show(stride * self.problem.period)

    def _note_step(self) -> None:
        """Add a step or a reset to the trails. A shield shows it itself, once it has seen it."""
        view, violated = self.shield_view, self.plant.outcome["cost"] > 0
        intervened = view is not None and view.status["intervened"]
        self._trails.note(self.measurement["step"], self.plant.qpos, intervened, violated)
        if view is None:
            self.show_step()

    def _show(self, seconds: float = 0.0) -> None:
        if self._window is None:
            self._window = window.Window(
                self.spec.id if self.spec else "shieldgym", self.drawing.size
            )
        if not self._window.closed:
            self.drawing = self._window.show(self._frame(0), seconds, self.drawing)

    def _moment(self, index: int) -> Moment:
        step, view = int(self.measurement["step"][index]), self.shield_view
        success = bool(self.plant.outcome["is_success"][index])
        moment = Moment(step * self.problem.period, self._trails.of(index, step), success)
        if view is None:
            return moment
        outline = view.outline(index) if self.drawing.tube else None
        status = view.status[index]
        if not view.certifies:
            moment = moment._replace(fell_back=step > 0 and bool(status["fell_back"]))
        if step == 0:
            return moment._replace(certified=view.certifies, outline=outline)
        return moment._replace(
            certified=bool(status["certified"]),
            outline=outline,
            proposed=view.proposed[index],
            executed=status["action"],
        )

    def _frame(self, index: int) -> Array:
        if self.render_mode is None:
            raise InputError('To render, make the environment with render_mode="rgb_array".')
        if self.measurement["tick"][index] == 0:
            raise ResetNeeded("Call reset() before render().")
        return self.scene(index).render(self.drawing, self._moment(index))

    def _close_scene(self) -> None:
        if self._scene is not None:
            self._scene.close()
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scene": None, "_window": None}
