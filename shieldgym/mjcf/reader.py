"""Reading a running simulation's state and layout, and noticing when its model has changed."""

import weakref
from collections.abc import Mapping
from typing import Any

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.mjcf.changes import changed, physics_fields
from shieldgym.mjcf.robot import Robot
from shieldgym.mjcf.scenery import Scenery
from shieldgym.mjcf.sources import simulation
from shieldgym.mjcf.unknowns import read_unknowns


class Reader:
    """`state` and `layout` are a `System`'s readers. Each takes an environment or `MjData`."""

    def __init__(
        self, robot: Robot, scenery: Scenery, frame_skip: int, unknown: Mapping[str, Any]
    ) -> None:
        self._robot, self._scenery, self._frame_skip = robot, scenery, frame_skip
        self._unknown, self._fields = unknown, physics_fields(robot)
        self._parameters = read_unknowns(robot, unknown)[0]
        self._layouts = weakref.WeakKeyDictionary[Any, Array]()

    def state(self, env: Any, observation: Any = None) -> Array:
        model, data = simulation(env)
        if data not in self._layouts:  # it is a copy that was made within an episode
            self._layouts[data] = self._scenery.read(model, data)
        if obstacle := self._scenery.moved(model, data, self._layouts[data]):
            raise InputError(
                f"The obstacle {obstacle} has moved or grown since the layout was read. The shield "
                "covers only obstacles that stay as they are within an episode, so it guarantees "
                "nothing until a reset. A copy that builds its model anew needs a reset too. In a "
                "loop of your own, begin each episode with read_layout."
            )
        return self._robot.state(data.qpos, data.qvel)

    def expect(self, env: Any, layout: Array) -> None:
        """Hold a copied environment to the layout of its original."""
        self._layouts[simulation(env)[1]] = layout

    def layout(self, env: Any, observation: Any = None) -> Array:
        model, data = simulation(env)
        frame_skip = getattr(getattr(env, "unwrapped", env), "frame_skip", self._frame_skip)
        if frame_skip != self._frame_skip:
            raise InputError(
                f"The environment's frame_skip is {frame_skip}, and the model was described with "
                f"{self._frame_skip}. Describe the environment itself."
            )
        entries = [(one.field, one.index) for one in self._parameters]
        if difference := changed(self._robot, self._fields, model, entries):
            raise InputError(
                f"The environment's model is not the one that was described: {difference} differs. "
                "Describe it again. If its resets draw masses, dampings or gears, give their "
                "ranges as `unknown`."
            )
        for one, (name, (low, high)) in zip(self._parameters, self._unknown.items(), strict=True):
            if not low <= (value := one.value(model)) <= high:
                raise InputError(
                    f"The environment's {name} is {value:g}, and `unknown` says that it is from "
                    f"{low:g} to {high:g}. Give a range that holds every value it can take."
                )
        self._layouts[data] = layout = self._scenery.read(model, data)
        return layout

    def __reduce__(self) -> tuple[Any, ...]:
        return Reader, (self._robot, self._scenery, self._frame_skip, self._unknown)
