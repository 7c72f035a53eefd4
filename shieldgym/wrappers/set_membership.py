"""Identify an environment's unknown parameters while it runs."""

from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper

from shieldgym.arrays import FIRST, Array
from shieldgym.wrappers import stack
from shieldgym.wrappers.shielded import check_inside


class SetMembership(stack.Identifying, gym.Wrapper, RecordConstructorArgs):
    """Keep the set of parameters that fit this episode's measurements.

    While the problem's bounds hold, the set contains the truth. It only shrinks, unless the
    parameters vary from place to place. A `Gatekeeper` around this wrapper builds its tubes from
    the set. Given a vector environment, this class returns a `VectorSetMembership`.

    Adds to `info`:
        parameter_bounds: Lower and upper bound of each parameter, shape (p, 2).
        model_falsified: True from when no parameter fits until the episode ends. The set is then
            the prior.

    Attributes:
        estimator: The `Estimator`, which holds the whole set and not only its bounds.
    """

    def __new__(cls, env: Any = None) -> Any:
        return VectorSetMembership(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env) -> None:
        host = stack.host_of(env, "SetMembership")
        check_inside(env, "SetMembership")
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.estimator = host.problem.new_estimator()
        self._measurement = host.measurement

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.estimator.reset(self._measurement, FIRST)
        self._report(info)
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        result = self.env.step(action)
        self.estimator.update(self._measurement)
        self._report(result[4])
        return result

    def _report(self, info: dict[str, Any]) -> None:
        info["parameter_bounds"] = self.estimator.bounds[0].copy()
        info["model_falsified"] = self.estimator.falsified.item(0)


class VectorSetMembership(stack.Identifying, VectorWrapper):
    """`SetMembership` for a native vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        self._host = stack.batch_host_of(env, "SetMembership")
        check_inside(env, "SetMembership")
        super().__init__(env)
        self.autoreset_mode = self._host.autoreset_mode
        self.estimator = self._host.problem.new_estimator()

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        observations, info = self.env.reset(seed=seed, options=options)
        self._restart_and_report(info)
        return observations, info

    def step(self, actions: Any) -> Any:
        result = self.env.step(actions)
        info = result[4]
        self.estimator.update(self._host.reached)
        if "final_info" in info:
            stack.add_info(info["final_info"], self._values(), info["_final_info"])
        self._restart_and_report(info)
        return result

    def _restart_and_report(self, info: dict[str, Any]) -> None:
        if len(ids := self._host.restarted.nonzero()[0]):
            self.estimator.reset(self._host.measurement, ids)
        stack.add_info(info, self._values(), info["_cost"])

    def _values(self) -> dict[str, Array]:
        return {
            "parameter_bounds": self.estimator.bounds.copy(),
            "model_falsified": self.estimator.falsified.copy(),
        }
