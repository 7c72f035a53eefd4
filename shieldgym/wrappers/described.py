"""Any Gymnasium environment, with the `System` that describes it, as shields need it."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
import numpy.typing as npt
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array
from shieldgym.models.actions import admitted, as_actions
from shieldgym.wrappers import stack

if TYPE_CHECKING:  # CasADi loads only when it is needed
    from shieldgym.models.system import System


class Described(stack.Describing, gym.Wrapper, RecordConstructorArgs):
    """Publish an environment's `problem` and `measurement`, so that shields can go around it.

    Like every shieldgym environment, it takes actions in [−1, 1], which span the system's inputs.
    Whatever is inside counts as the plant. `shieldgym.wrap` builds the whole stack in one line.

    Adds to `info`, unless the environment has these keys itself:
        margin: How far the measured state is inside its nearest constraint.
        cost: 1.0 if that is negative, else 0.0.
    """

    num_threads, shield_view = 1, None

    def __init__(self, env: gym.Env, system: "System") -> None:
        _check_fit(env, system)
        RecordConstructorArgs.__init__(self, system=system, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        self.system, self.problem = system, system.describe()
        self.measurement = self.problem.new_measurements()
        self.action_space = Box(-1.0, 1.0, (self.problem.action_size,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        if (read := self.system.read_layout) is not None:
            self.problem.layouts[0] = check_array(
                "The result of read_layout", read(self.env, observation), (self.system.layout_size,)
            )
        self.measurement["step"] = self.measurement["action"] = 0
        return observation, self._measure(observation, info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        actions = admitted(as_actions(action, (self.problem.action_size,)))
        observation, reward, terminated, truncated, info = self.env.step(self.native(actions[0]))
        self.measurement["action"] = actions
        self.measurement["step"] += 1
        return observation, reward, terminated, truncated, self._measure(observation, info)

    def native(self, action: Array) -> Array:
        """Return an action in the inner environment's units, type and shape."""
        space: Any = self.env.action_space
        inputs = self.system.to_input(action).reshape(space.shape).astype(space.dtype)
        return inputs.clip(space.low, space.high)

    def show_step(self) -> None:
        """The inner environment draws itself."""

    def _measure(self, observation: Any, info: dict[str, Any]) -> dict[str, Any]:
        system, read = self.system, self.system.read_state
        what = "The result of read_state" if read else "Without read_state, the observation"
        state = check_array(
            what, read(self.env, observation) if read else observation, system.sizes[:1]
        )
        self.measurement["state"] = state
        self.measurement["tick"] += 1
        self.margin = -float(system.rows(np.append(state, self.problem.layouts)[None]).max())
        return {"margin": self.margin, "cost": float(not self.margin >= 0), **info}


class NativeActions(gym.Wrapper, RecordConstructorArgs):
    """Give a stack around a `Described` the action space of the environment inside it.

    `info["executed_action"]` is then in that environment's units too.
    """

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._described = stack.find(env, Described)
        self.action_space = self._described.env.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._converted(info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        inputs = as_actions(action, self.action_space.shape or ()).ravel()
        *result, info = self.env.step(actions := self._described.system.to_action(inputs))
        if (
            "intervened" in info and np.abs(actions).max() > 1
        ):  # the system's inputs may be narrower
            space: Any = self.action_space
            allowed = inputs.clip(space.low.ravel(), space.high.ravel())
            info["intervened"] |= bool(
                np.abs(self._described.system.to_action(allowed)).max() > 1 + 1e-6
            )
        return *result, self._converted(info)  # type: ignore[return-value]

    @property
    def shield(self) -> Any:
        """The shield inside, which works on actions from −1 to 1."""
        return self.env.get_wrapper_attr("shield")

    def offer_plan(self, plan: npt.ArrayLike) -> None:
        """Offer the gatekeeper a plan in the environment's units, of shape (steps, inputs)."""
        system = self._described.system
        inputs = check_array("The plan", plan, (None, system.sizes[1]))
        self.env.get_wrapper_attr("offer_plan")(system.to_action(inputs))

    def _converted(self, info: dict[str, Any]) -> dict[str, Any]:
        if "executed_action" in info:
            info["executed_action"] = self._described.native(info["executed_action"].astype(float))
        return info


def _check_fit(env: Any, system: Any) -> None:
    from shieldgym.models.system import System

    if not isinstance(system, System):
        raise InputError(f"Describe the environment with a shieldgym.System, not {system!r}.")
    if not isinstance(env, gym.Env):
        raise InputError(
            f"A System describes a single Gymnasium environment, not {type(env).__name__}. Wrap "
            "each one before you vectorise them."
        )
    if stack.find(env, gym.wrappers.Autoreset):
        raise InputError("A shield must see each reset. Put Autoreset outside it.")
    if system.layout_size and system.read_layout is None:
        raise InputError("The system has a layout_size, and no read_layout to fill it.")
    space, (low, high) = env.action_space, system.input_limits.T
    if not isinstance(space, Box) or space.dtype not in (np.float32, np.float64):
        raise InputError(f"The action space must be a Box of float32 or float64, not {space}.")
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
