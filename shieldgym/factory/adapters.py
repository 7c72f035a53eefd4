"""Giving Stable-Baselines3's `predict` to agents that people have in other forms."""

import copy
import sys
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from shieldgym.errors import InputError
from shieldgym.learners.policy import Policy
from shieldgym.wrappers.stack import flatten_rows


class SpaceSampler:
    """The agent `random` of a user's environment: it samples the action space."""

    def __init__(self, env: Any, seed: int = 0) -> None:
        self._space = copy.deepcopy(env.action_space)
        self.set_random_seed(seed)

    def set_random_seed(self, seed: int) -> None:
        # A stream apart from the one that an environment makes from the same seed.
        self._space.seed(int(np.random.default_rng([seed, 1]).integers(2**62)))

    def predict(self, observation: Any, *_: Any, **__: Any) -> tuple[Any, None]:
        return self._space.sample(), None


class FunctionAgent:
    """A function from an observation to an action.

    Args:
        function: It gets what the environment returns, so a batch from a vector environment.
        space: The action space.
        label: What errors call it.
        as_factory: What happened when it was tried as a function of the environment, if it was.
    """

    def __init__(
        self, function: Callable[[Any], Any], space: gym.Space, label: str, as_factory: str = ""
    ) -> None:
        self._function, self._shape, self._label = function, space.shape, label
        self._as_factory, self.privileged = as_factory, is_privileged(function)

    def predict(self, observation: Any, *_: Any, **__: Any) -> tuple[Any, None]:
        try:
            action = self._shaped(self._function(observation))
        except Exception as error:
            if not self._as_factory:
                raise
            raise InputError(
                f"{self._label} is not an agent. Given the environment, it {self._as_factory}. "
                f"Given an observation, it failed with {error!r}."
            ) from error
        self._as_factory = ""
        return action, None

    def _shaped(self, action: Any) -> Any:
        if self._shape is None:
            return action
        array = np.asarray(action.detach().cpu() if is_tensor(action) else action)
        if array.dtype.kind not in "fiub" or np.squeeze(array).shape != _squeezed(self._shape):
            raise InputError(
                f"{self._label} must return an action of shape {self._shape}, and returned "
                f"{action!r:.200}."
            )
        return array.reshape(self._shape)


class ModuleFunction:
    """A copy of a torch module in evaluation mode, as a function from observations to actions.

    The module gets a batch. It returns actions, a distribution whose mode is taken, or a tuple that
    begins with either. For `Discrete` actions it may return a score for each.
    """

    def __init__(self, module: Any, env: Any) -> None:
        self._module, self._single = copy.deepcopy(module).eval(), isinstance(env, gym.Env)
        self._space = env.action_space if self._single else env.single_action_space

    def __call__(self, observation: Any) -> Any:
        torch = sys.modules["torch"]
        with torch.no_grad():
            result = self._module(self._tensors(observation))
        result = result[0] if isinstance(result, tuple) else result
        if isinstance(result, torch.distributions.Distribution):
            return result.mode
        if isinstance(self._space, spaces.Discrete) and result.shape[1:] == (self._space.n,):
            return result.argmax(dim=1) + int(self._space.start)
        return result

    def _tensors(self, observation: Any) -> Any:
        if isinstance(observation, dict):
            return {key: self._tensors(part) for key, part in observation.items()}
        torch, array = sys.modules["torch"], np.array(observation)
        like = next(self._module.parameters(), torch.zeros(0))
        tensor = torch.as_tensor(array[None] if self._single else array, device=like.device)
        # Whole numbers index an embedding. Pixels are the exception.
        return tensor if array.dtype.kind == "i" else tensor.to(like.dtype)


class FlatteningPolicy:
    """A `Policy` whose observations are flattened for it, as they were in training."""

    def __init__(self, policy: Policy, env: Any) -> None:
        self.policy, self._env = policy, env

    def predict(self, observation: Any, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(self._env, gym.Env):
            flat = spaces.flatten(self._env.observation_space, observation)
        else:
            flat = flatten_rows(self._env, observation)
        return self.policy.predict(np.asarray(flat), *arguments, **keywords)


class ChoosingAgent:
    """An agent for `Discrete` actions that takes `action_masks`, or counts its actions from 0.

    Args:
        agent: It has `predict`.
        masks: Returns the masks to give it, or is None.
        start: The action that its 0 stands for.
    """

    def __init__(self, agent: Any, masks: Callable[[], Any] | None, start: int) -> None:
        self._agent, self._masks, self._start = agent, masks, start

    def predict(self, observation: Any, **keywords: Any) -> tuple[Any, Any]:
        if self._masks is not None:
            keywords.setdefault("action_masks", self._masks())
        action, state = self._agent.predict(observation, **keywords)
        return action + self._start, state

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._agent, name)


def is_privileged(agent: object) -> bool:
    """Say whether an agent, its class or its factory declares that it sees the truth."""
    return getattr(agent, "privileged", False) is True


def is_torch_module(value: object) -> bool:
    """Only a process that has imported torch can hold one."""
    return (torch := sys.modules.get("torch")) is not None and isinstance(value, torch.nn.Module)


def is_tensor(value: object) -> bool:
    return (torch := sys.modules.get("torch")) is not None and isinstance(value, torch.Tensor)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(side for side in shape if side != 1)
