"""Safety-Gymnasium's step: observation, reward, cost, terminated, truncated and info."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from shieldgym.arrays import Array
from shieldgym.envs.core.host import Host
from shieldgym.errors import InputError, check_flag
from shieldgym.wrappers import stack
from shieldgym.wrappers.described import Description, standard_info


class _Costs(stack.SixValued):
    """What the single and the vector adapter share."""

    env: Any

    def __init__(self, env: Any, require_cost: bool) -> None:
        if not isinstance(env, gym.Env | VectorEnv):
            raise InputError(f"SixValueStep needs a Gymnasium environment, not {env!r}.")
        stack.check_five_values(env, "SixValueStep")
        super().__init__(env)  # type: ignore[call-arg]
        self._awaits_cost = check_flag("require_cost", require_cost)

    def _check_reported(self, present: bool, costs: Any) -> None:
        """`Described` puts in a cost of 0 where there is none, so the key alone proves nothing."""
        stacks = stack.shielded_stacks(self.env)
        hosts = [stack.find(one, Host) or one.unwrapped for one in stacks]
        filled = all(isinstance(one, Description) and not vars(one)["has_cost"] for one in hosts)
        if (filled or not present) and not np.any(costs):
            raise InputError(
                'The environment\'s first step reported no cost. Have it give info["cost"], or '
                "describe its constraints with a shieldgym.System. If it gives a cost only at "
                "violations, or a wrapper adds the cost, pass require_cost=False to SixValueStep."
            )
        self._awaits_cost = False


class VectorSixValueStep(_Costs, VectorWrapper):
    """`SixValueStep` for a vector environment, which keeps its `autoreset_mode`.

    Each cost belongs to the same step as the reward beside it. With "SameStep", which is what
    Safety-Gymnasium does, `final_observation` and `final_info` are as it gives them: arrays with
    an observation and a dictionary for each environment that ended, and None for the others.
    """

    def __init__(self, env: VectorEnv, *, require_cost: bool = True) -> None:
        super().__init__(env, require_cost)
        if name := stack.reformatter(stack.layers(env)):
            raise InputError(f"SixValueStep cannot read what {name} gives. Leave it out.")
        self.autoreset_mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._ended = np.zeros(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        mask = (options or {}).get("reset_mask", True)  # read first, since Gymnasium removes it
        result = self.env.reset(seed=seed, options=options)
        self._ended &= ~np.asarray(mask)
        return result

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        costs, final = self._costs(info), info.get("final_info", {})
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            costs[self._ended] = 0.0  # these restarted in place of stepping
        self._ended = ended = np.logical_or(terminated, truncated)
        if "final_obs" in info:
            costs[ended] = self._costs(final)[ended]
            rows = np.full(self.num_envs, None, object)
            rows[ended] = [_row(final, i) for i in np.flatnonzero(ended).tolist()]
            stack.add_info(
                info, {"final_observation": info["final_obs"], "final_info": rows}, ended
            )
        if self._awaits_cost:
            self._check_reported("cost" in info or "cost" in final, costs)
        return observations, rewards, costs, terminated, truncated, info

    def _costs(self, info: dict[str, Any]) -> Array:
        costs = np.asarray(info.get("cost", np.zeros(self.num_envs)))
        if costs.size != self.num_envs or costs.dtype.kind not in "fiub" or np.isnan(costs).any():
            raise InputError(f"Each environment's info['cost'] must be one number, not {costs!r}.")
        return np.where(info.get("_cost", True), costs.ravel().astype(float), 0.0)


class SixValueStep(_Costs, gym.Wrapper, RecordConstructorArgs):
    """Make `step` return (observation, reward, cost, terminated, truncated, info).

    It goes outside every shield and every Gymnasium wrapper, since those expect five values. Given
    a vector environment, this class returns a `VectorSixValueStep`.

    Args:
        env: Any environment that reports `info["cost"]`.
        autoreset: Reset in the step that ends an episode, and put that step's observation and info
            in `final_observation` and `final_info`. For a single environment only.
        require_cost: Raise an `InputError` if the first step reports no cost. Otherwise, and on
            later steps, a missing cost is 0.
    """

    def __new__(cls, env: Any = None, **options: Any) -> Any:
        if not isinstance(env, VectorEnv):
            return super().__new__(cls)
        if "autoreset" in options:
            raise InputError(
                "autoreset is for a single environment. Make a vector environment with "
                'autoreset_mode="SameStep" to have it reset in the step that ends an episode.'
            )
        return VectorSixValueStep(env, **options)

    def __init__(self, env: gym.Env, *, autoreset: bool = False, require_cost: bool = True) -> None:
        RecordConstructorArgs.__init__(self, autoreset=autoreset, require_cost=require_cost)
        super().__init__(env, require_cost)
        self._autoreset = check_flag("autoreset", autoreset)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        cost = standard_info({"cost": info.get("cost", 0.0)})["cost"]
        if self._awaits_cost:
            self._check_reported("cost" in info, cost)
        if self._autoreset and (terminated or truncated):
            # Copies, since the environment may reuse its buffers at the reset.
            final = {"final_observation": copy.deepcopy(observation), "final_info": dict(info)}
            observation, info = self.env.reset()
            info = {**info, **final}
        return observation, reward, cost, terminated, truncated, info


def _row(info: dict[str, Any], index: int) -> dict[str, Any]:
    """Return one environment's part of a vector environment's info."""
    return {
        key: _row(values, index) if isinstance(values, dict) else values[index]
        for key, values in info.items()
        if f"_{key}" in info and info[f"_{key}"][index]
    }
