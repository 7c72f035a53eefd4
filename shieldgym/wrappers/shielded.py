"""The stepping loop of every shield wrapper, single and vector."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from shieldgym.arrays import Array
from shieldgym.models.actions import as_actions
from shieldgym.wrappers import stack
from shieldgym.wrappers.guard import Guard, reset_needed


class ShieldWrapper(Guard, gym.Wrapper, RecordConstructorArgs):
    """Given a vector environment, a subclass returns its `vector_class` in its place."""

    vector_class: ClassVar[type["VectorShieldWrapper"]]

    def __new__(cls, env: Any = None, **options: Any) -> Any:
        return (
            cls.vector_class(env, **options) if isinstance(env, VectorEnv) else super().__new__(cls)
        )

    def __init__(self, env: gym.Env, **options: Any) -> None:
        self._guard(env, **options)
        RecordConstructorArgs.__init__(self, **options)
        gym.Wrapper.__init__(self, env)
        self._action_shape = (self._base.problem.action_size,)
        if self._observe_state:
            self.observation_space = self._extended(env.observation_space)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._ready = False
        observation, info = self.env.reset(seed=seed, options=options)
        self._begin(stack.FIRST)
        if self._drawn:
            self._base.show_step()
        return self._report(observation, info, np.zeros(self._action_shape)), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if not self._ready:
            raise reset_needed()
        actions = as_actions(action, self._action_shape)
        self._decide(actions)
        executed = actions[0]
        observation, reward, terminated, truncated, info = self.env.step(executed)
        self._observe(self._base.measurement)
        if self._drawn:
            self._base.show_step()
        observation = self._report(observation, info, executed)
        if self._penalty:
            reward -= info["penalty"]
        return observation, reward, terminated, truncated, info

    def _report(self, observation: Any, info: dict[str, Any], executed: Array) -> Any:
        info["intervened"], info["certified"] = self.shield.status.item(0)[:2]
        info["executed_action"] = executed.astype(np.float32)
        if self._penalty:
            info["penalty"] = self._penalties().item(0)
        return np.append(observation, self._state()) if self._observe_state else observation


class VectorShieldWrapper(Guard, VectorWrapper):
    def __init__(self, env: VectorEnv, **options: Any) -> None:
        VectorWrapper.__init__(self, env)
        self._guard(env, **options)
        if self._observe_state:
            self.single_observation_space = self._extended(env.single_observation_space)
            self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        if not self._ready and not np.all((options or {}).get("reset_mask", True)):
            raise gym.error.ResetNeeded("Reset every environment before using reset_mask.")
        observations, info = self.env.reset(seed=seed, options=options)
        self._begin(stack.restarted(self._base))
        if self._drawn:
            self._base.show_step()
        return self._report(observations, info), info

    def step(self, actions: Any) -> Any:
        if not self._ready:
            raise reset_needed()
        base = self._base
        base.check_ready()
        actions = as_actions(actions, (base.num_envs, base.problem.action_size))
        self._decide(actions)
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._observe(base.reached)

        if self._penalty:
            idle = base.restarted & (base.autoreset_mode is AutoresetMode.NEXT_STEP)
            rewards = rewards - np.where(idle, 0.0, self._penalties())
        if "final_info" in info:
            self._report_final(info)
        ids = stack.restarted(base)
        if len(ids):
            self._begin(ids)
        if self._drawn:
            self._base.show_step()
        return self._report(observations, info), rewards, terminated, truncated, info

    def _values(self) -> dict[str, Array]:
        status = self.shield.status
        values = {
            "intervened": status["intervened"].copy(),
            "certified": status["certified"].copy(),
            "executed_action": status["action"].astype(np.float32),
        }
        return {**values, "penalty": self._penalties()} if self._penalty else values

    def _report(self, observations: Array, info: dict[str, Any]) -> Array:
        stack.add_info(info, self._values(), info["_cost"])
        return np.hstack([observations, self._state()]) if self._observe_state else observations

    def _report_final(self, info: dict[str, Any]) -> None:
        final = info["final_info"]
        stack.add_info(final, self._values(), info["_final_info"])
        if self._observe_state:
            state = self._final_state(final)
            for i in np.flatnonzero(info["_final_obs"]):
                info["final_obs"][i] = np.append(info["final_obs"][i], state[i])
