"""Reading a running simulation's state and layout, and noticing when its model has changed."""

import weakref
from typing import Any

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.mjcf.changes import changed, physics_fields
from shieldgym.mjcf.robot import Robot
from shieldgym.mjcf.scenery import Scenery
from shieldgym.mjcf.sources import simulation


class Reader:
    """Its two methods are a `System`'s readers. Each takes an environment, or an `MjData`."""

    def __init__(
        self, robot: Robot, scenery: Scenery, frame_skip: int, unknown: list[tuple[str, Any]]
    ) -> None:
        self._robot, self._scenery, self._frame_skip = robot, scenery, frame_skip
        self._unknown, self._fields = unknown, physics_fields(robot)
        self._layouts = weakref.WeakKeyDictionary[Any, Array]()

    def state(self, env: Any, observation: Any = None) -> Array:
        model, data = simulation(env)
        if self._scenery.size and (layout := self._layouts.get(data)) is not None:
            if obstacle := self._scenery.moved(model, data, layout):
                raise InputError(
                    f"The obstacle {obstacle} has changed since the reset. The shield covers "
                    "obstacles that stay as they are within an episode, so it guarantees nothing "
                    "until the next reset."
                )
        return self._robot.state(data.qpos, data.qvel)

    def layout(self, env: Any, observation: Any = None) -> Array:
        model, data = simulation(env)
        frame_skip = getattr(getattr(env, "unwrapped", env), "frame_skip", self._frame_skip)
        if frame_skip != self._frame_skip:
            raise InputError(
                f"The environment's frame_skip is {frame_skip}, and the model was described with "
                f"{self._frame_skip}. Describe the environment itself."
            )
        if difference := changed(self._robot, self._fields, model, self._unknown):
            raise InputError(
                f"The environment's model is not the one that was described: {difference} differs. "
                "Describe it again. If its resets draw masses, dampings or gears, give their "
                "ranges as `unknown`."
            )
        self._layouts[data] = layout = self._scenery.read(model, data)
        return layout

    def __reduce__(self) -> tuple[Any, ...]:
        return Reader, (self._robot, self._scenery, self._frame_skip, self._unknown)
