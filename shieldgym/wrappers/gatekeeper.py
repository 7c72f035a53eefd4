"""The gatekeeper as a wrapper: every action that reaches the environment is certified."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from shieldgym.jit import Array
from shieldgym.models.actions import as_actions
from shieldgym.shields.gatekeeper import HORIZON
from shieldgym.wrappers import stack
from shieldgym.wrappers.guard import Guard, reset_needed


class Gatekeeper(Guard, gym.Wrapper, RecordConstructorArgs):
    """Run the proposed action if it can be certified safe for all time, and else the nearest one.

    docs/gatekeeper.md states the guarantee and its assumptions. Given a vector environment, this
    class returns a `VectorGatekeeper`.

    Args:
        env: A shieldgym environment. With `SetMembership` inside, tubes shrink as it learns.
        horizon: The most steps for which a proposed action is held in a candidate.
        penalty: Taken from the reward at each intervention.
        penalty_kind: "constant", or "squared" to multiply by ‖executed − proposed‖².
        observe_state: Append the shield's state to the observation. See `shield_state_layout`.

    Adds to `info`:
        intervened: Whether the action that ran is not the proposal, clipped and in float32.
        executed_action: The action that ran.
        certified: False from when measurements contradict the assumptions until the next reset.
        penalty: What was taken from the reward. Present only if `penalty` is above 0.
    """

    def __new__(cls, env: Any = None, *arguments: Any, **options: Any) -> Any:
        if isinstance(env, VectorEnv):
            return VectorGatekeeper(env, *arguments, **options)
        return super().__new__(cls)

    def __init__(
        self,
        env: gym.Env,
        *,
        horizon: int = HORIZON,
        penalty: float = 0.0,
        penalty_kind: str = "constant",
        observe_state: bool = False,
    ) -> None:
        self._guard(env, horizon, penalty, penalty_kind, observe_state)
        RecordConstructorArgs.__init__(
            self,
            horizon=horizon,
            penalty=penalty,
            penalty_kind=penalty_kind,
            observe_state=observe_state,
        )
        gym.Wrapper.__init__(self, env)
        self._action_shape = (self._base.problem.action_size,)
        if observe_state:
            self.observation_space = self._extended(env.observation_space)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._ready = False
        observation, info = self.env.reset(seed=seed, options=options)
        self._begin(stack.FIRST)
        return self._report(observation, info, np.zeros(self._action_shape)), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if not self._ready:
            raise reset_needed()
        actions = as_actions(action, self._action_shape)
        self._decide(actions)
        executed = actions[0]
        observation, reward, terminated, truncated, info = self.env.step(executed)
        self._observe(self._base.measurement)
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


class VectorGatekeeper(Guard, VectorWrapper):
    """`Gatekeeper` for a native vector environment, with the same options."""

    def __init__(
        self,
        env: VectorEnv,
        *,
        horizon: int = HORIZON,
        penalty: float = 0.0,
        penalty_kind: str = "constant",
        observe_state: bool = False,
    ) -> None:
        VectorWrapper.__init__(self, env)
        self._guard(env, horizon, penalty, penalty_kind, observe_state)
        if observe_state:
            self.single_observation_space = self._extended(env.single_observation_space)
            self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        if not self._ready and not np.all((options or {}).get("reset_mask", True)):
            raise gym.error.ResetNeeded("Reset every environment before using reset_mask.")
        observations, info = self.env.reset(seed=seed, options=options)
        self._begin(stack.restarted(self._base))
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
            state = self._state()
            if self._identifies:  # SetMembership has already returned these sets to the prior
                columns = self.shield_state_layout["parameter_bounds"]
                state[:, columns.start - columns.stop :] = final["parameter_bounds"].reshape(
                    len(state), -1
                )
            for i in np.flatnonzero(info["_final_obs"]):
                info["final_obs"][i] = np.append(info["final_obs"][i], state[i])
