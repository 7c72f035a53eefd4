"""Recording an episode just outside its shield, where no wrapper of the user's can hide a step."""

import math
import time
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.evaluation.comparison.trace import Tracer
from shieldgym.evaluation.statistics.kinds import CERTIFIED, UNPROVEN, UNSHIELDED
from shieldgym.wrappers import stack
from shieldgym.wrappers.described import Described
from shieldgym.wrappers.shielded import Shielding


class Stopwatch(gym.Wrapper):
    """Times the steps inside it, so that the wrappers outside can be timed by difference.

    It also notes the episode as the bare environment had it, since the last `clear`.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.seconds = 0.0
        self.clear()

    def clear(self) -> None:
        self._resets: list[tuple[int | None, bool]] = []
        self._total, self._size, self._ends = 0.0, 1.0, 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._resets.append((seed, bool(options)))
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        start = time.perf_counter()
        _, reward, terminated, truncated, _ = result = self.env.step(action)
        try:
            number = float(reward)
        except (TypeError, ValueError):  # a wrapper outside may yet make a number of it
            number = math.nan
        self._total, self._size = self._total + number, self._size + abs(number)
        self._ends += bool(terminated or truncated)
        self.seconds += time.perf_counter() - start
        return result

    def saw(self, seed: int, redraws: int, total: float) -> bool:
        """Say whether the environment ran just this seed's episode, to its end, for this return."""
        resets = [(seed, False), *[(None, False)] * redraws]
        same = abs(total - self._total) <= 1e-6 * self._size  # rewards may be in float32
        return same and self._ends == 1 and self._resets == resets


class Recorder(gym.Wrapper):
    """Keeps what happens from one `begin` to the next, and gives back the shield's penalties.

    Attributes:
        shield_kind: Whether the shield inside is certified, has no proof, or is absent.
        infos: The info of the reset and of each step.
        broken: For each info, the kinds of constraint that it shows to be violated.
        actions: Each step's executed action, on the scale from −1 to 1.
        shield_seconds: The time that the shield and its identification took.
        tracer: Keeps what the report draws, if the episode is drawn.
    """

    def __init__(self, env: gym.Env, stopwatch: Stopwatch) -> None:
        super().__init__(env)
        self.host, self.stopwatch = stack.host_of(env, "compare"), stopwatch
        shielding = stack.find(env, Shielding)
        self._penalised = shielding is not None and shielding.penalty > 0
        self.shield_kind = UNSHIELDED
        if shielding is not None:
            self.shield_kind = CERTIFIED if shielding.shield.has_proof else UNPROVEN
        self.begin(None)

    def begin(self, tracer: Tracer | None) -> None:
        self.infos: list[dict[str, Any]] = []
        self.broken: list[tuple[str, ...]] = []
        self.stopwatch.clear()
        self.actions: list[list[float]] = []
        self.shield_seconds, self.tracer, self._costed = 0.0, tracer, False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._note(info)
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        self.stopwatch.seconds, start = 0.0, time.perf_counter()
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.shield_seconds += time.perf_counter() - start - self.stopwatch.seconds
        self.actions.append(self.host.measurement["action"][0].tolist())
        self._note(info)
        if self._penalised:
            reward = float(reward) + info["penalty"]
        return observation, reward, terminated, truncated, info

    def amend(self, info: dict[str, Any]) -> None:
        """Take the success, and any further cost, that outer wrappers gave the last step."""
        last = self.infos[-1]
        if "is_success" in info:
            last["is_success"] = info["is_success"]
        if info.get("cost", 0.0) > last["cost"]:
            last["cost"], self._costed = info["cost"], True

    def reported(self) -> frozenset[str]:
        """Say which of `cost` and `is_success` the episode has given at all."""
        found = {
            "cost": self._costed or not isinstance(self.host, Described) or self.host.has_cost,
            "is_success": any("is_success" in info for info in self.infos),
        }
        return frozenset(key for key, given in found.items() if given)

    def __getattr__(self, name: str) -> Any:
        """A wrapper outside finds the shield's attributes as if this were not there."""
        if name.startswith("_") or name == "env":
            raise AttributeError(name)
        return getattr(self.env, name)

    def _note(self, info: dict[str, Any]) -> None:
        self.infos.append({"cost": 0.0, **info})
        self.broken.append(self._broken(info) if info.get("cost", 0.0) > 0 else ())
        if self.tracer is not None:
            self.tracer.look(info)

    def _broken(self, info: dict[str, Any]) -> tuple[str, ...]:
        names = self.host.problem.constraint_names
        margins = info.get("constraint_margins", info.get("margins", ()))
        if not names or np.shape(margins) != (len(names),):  # the key may be a user's own
            return ()
        return tuple(dict.fromkeys(names[k] for k in np.flatnonzero(np.less(margins, 0))))
