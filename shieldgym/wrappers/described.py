"""Any Gymnasium environment, with the `System` that describes it, as shields need it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete
from gymnasium.utils import RecordConstructorArgs

from shieldgym.arrays import Array
from shieldgym.envs.core.host import Host
from shieldgym.envs.core.units import ChoiceUnits, Units, units_of
from shieldgym.errors import InputError, check_array, check_flag
from shieldgym.jit import Direct, kernel
from shieldgym.models.actions import admitted, as_actions
from shieldgym.models.problem import Problem, measurement_dtype
from shieldgym.wrappers import stack

if TYPE_CHECKING:  # CasADi loads only when it is needed
    from shieldgym.models.system import System

_INFO_TYPES = {"cost": float, "margin": float, "is_success": bool}
KINDS_KEY = "constraint_margins"
"""Where the margins by kind are in an `info` whose `margins` are the user's own."""


class Description(Host):
    """What is known of one or more copies of an environment from elsewhere.

    Attributes:
        system: The description. With None, only filters that need no model work.
        layouts: With a system, the numbers that its constraints take in each copy's episode.
        registered_name: The name that the environment was made by, if it was.
    """

    _copied, _kinds_key = False, "margins"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _copied=True)

    def _resume(self, envs: Sequence[gym.Env]) -> None:
        """Tell the system of a new copy, whose plant may have been built anew in mid-episode."""
        self._copied = False
        if self.system is not None:
            for env, layout in zip(envs, self.layouts, strict=True):
                self.system.resume(env, layout.copy())

    def _describe(
        self, env: gym.Env, system: "System | None", count: int, own_units: bool, name: str
    ) -> None:
        _check_fit(env, system)
        self.system, self.registered_name = system, name
        self._units = _units(env.action_space, system)
        keeps_space = own_units or system is None or len(system.choices)
        self.own_units = self._units if keeps_space else None
        space = env.observation_space
        known: dict[str, Any] = {
            "observation_layout": {"observation": slice(0, gym.spaces.flatdim(space))}
            if space.is_np_flattenable
            else {},
            "action_range": self._units.range if self.own_units else (-1.0, 1.0),
        }
        if system is None:
            self.problem = Problem(
                num_envs=count,
                action_size=self._units.size,
                period=_period(env),
                parameter_names=(),
                parameter_prior=np.zeros((0, 2)),
                **known,
            )
            self.measurement = np.zeros(count, measurement_dtype(self._units.size))
        else:
            from shieldgym.models.margins import Judge

            self._judge, self._take = Judge(system), Direct(_take)
            self._windows = np.array([system.windows.starts, system.windows.periods])
            self.problem = problem = dataclasses.replace(system.describe(count), **known)
            self.measurement, self.layouts = problem.new_measurements(), problem.layouts

    def _start(self, index: int, env: gym.Env, observation: Any) -> None:
        """Note the start of one copy's episode."""
        row, system = self.measurement[index], self.system
        if system is not None:
            if system.read_layout is not None:
                layout = system.read_layout(env, observation)
                shape = (system.layout_size,)
                self.layouts[index] = check_array("The result of read_layout", layout, shape)
            row["state"] = system.windows.wrap(read_state(system, env, observation))
        row["step"] = row["action"] = 0
        row["tick"] += 1

    def _count_step(self, actions: Array, states: Array | None) -> None:
        """Note a step of every copy, with the `states` that were read if there is a system."""
        now = self.measurement
        if states is None:
            now["action"] = actions
            now["step"] += 1
            now["tick"] += 1
        else:
            fields = now["action"], now["state"], now["step"], now["tick"]
            self._take(actions, states, self._windows, *fields)

    def _margins(self) -> Array:
        """Return each copy's margin, its two bounds, and then the margin of each kind."""
        return self._judge(self.measurement["state"], self.layouts)

    def _key_of_kinds(self, info: dict[str, Any]) -> str:
        """Once the environment has given `margins`, leave it that key in every later `info`."""
        if "margins" in info:
            self._kinds_key = KINDS_KEY
        return self._kinds_key


@kernel
def _take(
    actions: Array,
    states: Array,
    windows: Array,
    action: Array,
    state: Array,
    step: Array,
    tick: Array,
) -> None:
    """Write a step into the measurement's fields, with its states wrapped as `Windows` does."""
    for i in range(len(step)):
        for j in range(action.shape[1]):
            action[i, j] = actions[i, j]
        for k in range(state.shape[1]):
            start, period = windows[0, k], windows[1, k]
            turns = np.floor((states[i, k] - start) / period) if period else 0.0
            state[i, k] = states[i, k] - turns * period
        step[i] += 1
        tick[i] += 1


class Described(Description, gym.Wrapper, RecordConstructorArgs):
    """Publish an environment's `problem` and `measurement`, so that shields can go around it.

    Whatever is inside counts as the plant. `shieldgym.wrap` builds the whole stack in one line.

    Args:
        env: Any single Gymnasium environment.
        system: Its description, or None.
        own_units: Keep the environment's action space. Otherwise actions go from −1 to 1, which
            span the system's inputs. A system with `choices` always keeps it.
        name: The name that it is registered by.
        redraw_starts: Let a shield that refuses a start reset it for another.

    Adds to `info`, unless the environment has these keys itself:
        cost: 1.0 for a violation that the system's noise cannot explain, else 0.0.
        margin: How far the measured state is inside its nearest constraint, if there is a system.
            It is negative only with a cost, and 0 where the noise can explain a reading outside.
        margin_bounds: The least and the greatest that the true state's margin can be.
        margins: The same as `margin`, for each of `problem.constraint_names`. If the environment
            has that key, they are in `constraint_margins`.

    Attributes:
        has_cost: Whether a system, or the environment itself, has given a cost in this episode.
        margin: With a system, its last `margin`, whatever the environment's own is.
        margin_bounds: The same for `margin_bounds`.
    """

    def __init__(
        self,
        env: gym.Env,
        system: "System | None",
        *,
        own_units: bool = False,
        name: str = "",
        redraw_starts: bool = False,
    ) -> None:
        self._describe(env, system, 1, own_units, name)
        RecordConstructorArgs.__init__(
            self,
            system=system,
            own_units=own_units,
            name=name,
            redraw_starts=redraw_starts,
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, env)
        self.draws_starts = check_flag("redraw_starts", redraw_starts)
        self.has_cost = system is not None
        if self.own_units is None:
            self.action_space = Box(-1.0, 1.0, (self.problem.action_size,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._start(0, self.env, observation)
        self.has_cost = self.system is not None
        return observation, self._completed(info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self.measurement["tick"][0] == 0:
            raise gym.error.ResetNeeded("Call reset() before step().")
        if self._copied:
            self._resume([self.env])
        if self.own_units is None:
            actions = admitted(as_actions(action, (self.problem.action_size,)))
            batch = self._units.from_scale(actions)
        else:
            batch, actions = self._units.admit(action)
        observation, reward, terminated, truncated, info = self.env.step(batch[0])
        try:
            states = read_state(self.system, self.env, observation)[None] if self.system else None
        except BaseException:
            self._count_step(actions, None)  # the plant has moved on, and shields must know
            raise
        self._count_step(actions, states)
        return observation, reward, terminated, truncated, self._completed(info)

    def native(self, action: Array) -> Array:
        """Return an action from −1 to 1 in the inner environment's units, type and shape."""
        return self._units.from_scale(np.reshape(action, (1, -1)))[0]

    def _completed(self, info: dict[str, Any]) -> dict[str, Any]:
        self.has_cost |= "cost" in info
        if self.system is None:
            return {"cost": 0.0, **standard_info(info)}
        found = self._margins()[0]
        self.margin, self.margin_bounds = margin, bounds = found.item(0), found[1:3]
        derived = {"margin": margin, "margin_bounds": bounds.copy(), "cost": float(margin < 0)}
        derived[self._key_of_kinds(info)] = found[3:]
        return derived | standard_info(info)


def read_state(system: "System", env: gym.Env, observation: Any) -> Array:
    """Return a checked copy of the measured state. It is not yet wrapped."""
    read, shape = system.read_state, system.sizes[:1]
    given = read(env, observation) if read else observation
    try:  # the usual case, in a fifth of the time
        if (state := np.array(given, float)).shape == shape and math.isfinite(sum(state.tolist())):
            return state
    except (OverflowError, TypeError, ValueError):
        pass
    what = "The result of read_state" if read else "Without read_state, the observation"
    return check_array(what, given, shape)


def standard_info(info: dict[str, Any]) -> dict[str, Any]:
    """Copy an environment's info, with one type for each key that results are counted from."""
    standard = dict(info)
    for key in _INFO_TYPES.keys() & info.keys():
        value = np.asarray(info[key])
        if value.size != 1 or value.dtype.kind not in "fiub" or math.isnan(value.item()):
            raise InputError(f"The environment's info[{key!r}] must be one number, not {value!r}.")
        standard[key] = _INFO_TYPES[key](value.item())
    return standard


def _units(space: Any, system: "System | None") -> Units:
    if system is not None and len(system.choices):
        return ChoiceUnits(space, system.choice_actions)
    return units_of(space, None if system is None else system.input_limits)


def _period(env: Any) -> float:
    """Return the seconds in a step, as far as an environment tells them."""
    period = getattr(env.unwrapped, "dt", None)
    known = isinstance(period, int | float) and period > 0
    return float(period) if known else 1 / (env.metadata.get("render_fps") or 30)  # type: ignore[arg-type]


def _check_fit(env: Any, system: "System | None") -> None:
    if not isinstance(env, gym.Env):
        raise InputError(
            f"A System describes a single Gymnasium environment, not {type(env).__name__}. Use "
            "shieldgym.register and make_vec, or wrap each one before you vectorise them."
        )
    stack.check_five_values(env, "shieldgym")
    if any(isinstance(layer, gym.wrappers.Autoreset) for layer in stack.layers(env)):
        raise InputError("A shield must see each reset. Put Autoreset outside it.")
    if system is None:
        return
    from shieldgym.models.system import check_system

    if check_system(system).layout_size and system.read_layout is None:
        raise InputError("The system has a layout_size, and no read_layout to fill it.")
    _check_actions(env.action_space, system)
    if system.read_state is None and env.observation_space.shape != system.sizes[:1]:
        raise InputError(
            f"Without read_state, the observation must have shape {system.sizes[:1]}, with an "
            f"entry for each of the system's states, and its space is {env.observation_space}."
        )


def _check_actions(space: gym.Space, system: "System") -> None:
    low, high = system.input_limits.T
    if count := len(system.choices):
        if not isinstance(space, Discrete) or space.n != count:
            raise InputError(
                f"The system has {count} choices, so the action space must be Discrete({count}), "
                f"not {space}."
            )
        return
    if isinstance(space, Discrete):
        raise InputError(
            f"The action space is {space}. Give the System `choices`: the input that each of "
            f"those {space.n} actions applies."
        )
    if not isinstance(space, Box) or space.dtype not in (np.float32, np.float64):
        raise InputError(
            f"The action space must be a Box of float32 or float64, or Discrete, not {space}."
        )
    if space.low.size != len(low):
        raise InputError(
            f"The system has {len(low)} input(s), and the action space has {space.low.size}."
        )
    least, greatest = space.low.ravel(), space.high.ravel()
    if (low.astype(space.dtype) < least).any() or (high.astype(space.dtype) > greatest).any():
        raise InputError(
            f"The system's inputs, {system.input_limits.tolist()}, go beyond the action space, "
            f"{space}."
        )
