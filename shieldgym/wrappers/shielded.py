"""Any `Shield` around an environment: the stepping loop, single and vector."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorActionWrapper, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from shieldgym.arrays import FIRST, Array
from shieldgym.envs.core.units import Units
from shieldgym.errors import (
    ActionError,
    InputError,
    UncertifiedStartError,
    check_choice,
    check_integer,
    check_number,
    warn_of_horizon,
)
from shieldgym.imports import name_of
from shieldgym.models.actions import as_actions
from shieldgym.models.outline import Outline
from shieldgym.shields.protocol import Shield, StatePart
from shieldgym.shields.reasons import stated_reasons
from shieldgym.wrappers import stack, starts
from shieldgym.wrappers.view import View

PENALTY_KINDS = ("constant", "squared")
SHARED_OPTIONS = ("penalty", "penalty_kind", "observe_state")
MOST_DRAWS = 32


class Shielding(stack.Guarding):
    """What the single and the vector wrapper share. `ShieldWrapper` explains the arguments.

    Attributes:
        name: What errors call it.
        shield: The `Shield`, which works on actions from −1 to 1.
        penalty: What an intervention costs.
        view: What pictures show of the shield.
        shield_state_layout: With `observe_state`, the slice of the observation for each addition.
        redrawn_starts: How many starts were refused and replaced so far, in all environments.
    """

    name: ClassVar[str] = "ShieldWrapper"
    redrawn_starts, _has_begun = 0, False
    _last_step: int | None = None  # that the guarantee covers, if it ends and no one has been told
    _info_fields: ClassVar[tuple[str, ...]] = ("intervened", "certified")

    def __new__(cls, env: Any = None, *arguments: Any, **options: Any) -> Any:
        check_options(cls.name, options, cls.__init__, skipped=2)
        return super().__new__(cls)

    def __init__(
        self,
        env: Any,
        shield_class: Callable[..., Shield],
        *,
        penalty: float = 0.0,
        penalty_kind: str = "constant",
        observe_state: bool = False,
        **options: Any,
    ) -> None:
        self._host = host = stack.host_of(env, self.name)
        check_inside(env, self.name)
        super().__init__(env)  # type: ignore[call-arg]
        check_choice("penalty kind", penalty_kind, PENALTY_KINDS)
        check_options(name_of(shield_class), options, shield_class, 2, SHARED_OPTIONS)
        self.penalty = check_number("penalty", penalty, low=0)
        self._squared = penalty_kind == "squared"
        self._observe_state, self._ready = observe_state, False
        self._units, self._drawn = host.own_units, host.render_mode is not None
        self._beyond_limits = np.zeros(host.problem.num_envs, bool)
        identifying = stack.find(env, stack.Identifying)
        self.shield = shield_class(host.problem, identifying and identifying.estimator, **options)
        self._stated: Array | None = (
            None  # a user's shield's reasons, as the status would hold them
        )
        if not getattr(self.shield, "has_reasons", False):
            self._stated = np.zeros(host.problem.num_envs, np.int64)
        self.view = host.shield_view = View(self.shield, host.measurement)
        self.shield_state_layout: dict[str, slice] = {}
        self._attach(env)

    def outline(self, index: int = 0) -> Outline:
        """Return the tube that the shield has committed to in one environment, from now on."""
        check_integer("index", index, low=0, high=len(self.shield.status) - 1)
        if not (self._ready and self.view.is_current(index)):
            raise _reset_needed()
        if (outline := self.view.outline(index)) is None:
            raise InputError(f"{self.name} commits to no tube. The gatekeeper and nrto do.")
        return outline

    def _check_ready(self) -> None:
        if not self._ready:
            raise _reset_needed()

    def _attach(self, env: Any) -> None:
        """Set up what differs between a single and a vector environment."""

    def _begin(self, ids: Array) -> None:
        self._ready, self._beyond_limits[ids] = False, False
        self.shield.reset(self._host.measurement, ids)
        self._ready = self._has_begun = True

    def _begin_or_redraw(self, ids: Array, redraw: Callable[[], None]) -> int:
        """Until one is certified since the last seed, starts may be hopeless, so draw fewer."""
        begin = functools.partial(self._begin, ids)
        most = MOST_DRAWS if self._has_begun else getattr(self.shield, "first_draws", MOST_DRAWS)
        count = starts.certify(self._host, begin, redraw, most)
        self.redrawn_starts += count
        return count

    def _decide(self, actions: Array) -> None:
        # From here the shield is a step ahead. If the step is cut short, even by Ctrl-C, only a
        # reset can bring the two together again.
        self._ready = False
        proposed = actions.copy() if self._drawn else self.view.proposed
        try:
            self.shield.decide(self._host.measurement, actions)
        except ActionError:
            self._ready = True
            raise
        self.view.proposed = proposed
        if self._stated is not None:
            self._stated = 1 + stated_reasons(self.shield, self._host.problem)

    def _reasons(self) -> Array:
        return self.shield.status["reason"] if self._stated is None else self._stated

    def _decide_in_own_units(self, units: Units, proposed: Any, count: int | None) -> Array:
        actions, beyond = units.propose(proposed, count)
        self._decide(actions)
        self._beyond_limits[:] = beyond
        return units.issue(actions)

    def _warn_beyond_horizon(self, steps: int) -> None:
        if (last := self._last_step) and steps > last:
            self._last_step = None
            warn_of_horizon(last)

    def _penalties(self) -> Array:
        status = self.shield.status
        return self.penalty * (status["deviation"] ** 2 if self._squared else status["intervened"])

    def _state_parts(self) -> dict[str, StatePart]:
        status, parts = self.shield.status, {}
        for name, (values, low, high) in {
            "intervened": StatePart(status["intervened"], 0, 1),
            "certified": StatePart(status["certified"], 0, 1),
            "executed_action": StatePart(status["action"], -1, 1),
            **self.shield.state_parts(),
        }.items():
            if high == np.inf:
                values, high = np.fmin(values, self._widest), self._widest
            parts[name] = StatePart(values.reshape(len(status), -1), low, high)
        return parts

    def _state(self) -> Array:
        return np.hstack([part.values for part in self._state_parts().values()], dtype=float)

    def _extended(self, space: gym.Space) -> Box:
        if not isinstance(space, Box) or len(space.shape) != 1:
            raise InputError(f"observe_state needs a flat Box observation, not {space}.")
        low, high, self._widest = space.low.tolist(), space.high.tolist(), float(space.high.max())
        for name, part in self._state_parts().items():
            size = part.values.shape[1]
            self.shield_state_layout[name] = slice(len(low), len(low) + size)
            low, high = low + [part.low] * size, high + [part.high] * size
        return Box(np.array(low), np.array(high), dtype=np.float64)


class VectorShieldWrapper(Shielding, VectorWrapper):
    """`ShieldWrapper` for a native vector environment, with one shield over the batch."""

    def _attach(self, env: VectorEnv) -> None:
        self._batch = stack.batch_host_of(env, type(self).__name__)
        self.autoreset_mode = self._batch.autoreset_mode
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            self._batch.before_restart = getattr(self.shield, "keep_layouts", None)
        if self._observe_state:
            self.single_observation_space = self._extended(env.single_observation_space)
            self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        if not self._ready and not np.all((options or {}).get("reset_mask", True)):
            raise gym.error.ResetNeeded("Reset every environment before using reset_mask.")
        observations, info = self.env.reset(seed=seed, options=options)
        self._has_begun &= all(one is None for one in np.ravel(seed))
        ids = self._batch.restarted.nonzero()[0]
        observations = self._begin_all(ids, observations, info, options)
        if self._drawn:
            self._batch.show_step()
        return self._report(observations, info), info

    def step(self, actions: Any) -> Any:
        if not self._ready:
            raise _reset_needed()
        batch = self._batch
        batch.check_ready()
        if self._units is None:
            actions = as_actions(actions, (batch.num_envs, batch.problem.action_size))
            self._decide(actions)
        else:
            actions = self._decide_in_own_units(self._units, actions, batch.num_envs)
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self.shield.observe(batch.reached)
        self._ready = True

        if self.penalty or self._last_step:
            idle = batch.restarted & (batch.autoreset_mode is AutoresetMode.NEXT_STEP)
            steps = batch.reached["step"].max(where=~idle, initial=0)
        if self.penalty:
            rewards = rewards - np.where(idle, 0.0, self._penalties())
        if "final_info" in info:
            self._report_final(info)
        if len(ids := batch.restarted.nonzero()[0]):
            observations = self._begin_all(ids, observations, info, None)
        if self._drawn:
            batch.show_step()
        if self._last_step:
            self._warn_beyond_horizon(steps)
        return self._report(observations, info), rewards, terminated, truncated, info

    def _begin_all(
        self, ids: Array, observations: Any, info: dict[str, Any], options: dict[str, Any] | None
    ) -> Any:
        """Begin these episodes, and return the observations after any starts were drawn again."""
        try:
            self._begin(ids)
            return observations
        except UncertifiedStartError as error:
            starts.check_partial_resets(self.env, self._batch, error)

        def redraw(index: int) -> None:
            nonlocal observations
            observations = starts.redraw_row(self.env, self._batch, index, options, info)

        # One at a time, so that a hopeless batch is refused as soon as a single environment is.
        counts = np.zeros(self.num_envs, int)
        try:
            for i in ids.tolist():
                counts[i] = self._begin_or_redraw(np.array([i]), functools.partial(redraw, i))
        except BaseException:
            self._ready = False
            raise
        stack.add_info(info, {starts.KEY: counts}, counts > 0)
        return observations

    def _values(self) -> dict[str, Array]:
        status = self.shield.status
        values = {name: status[name].copy() for name in self._info_fields}
        values["intervened_for"] = np.where(status["intervened"], self._reasons() - 1, -1)
        if self._units is None:
            values["executed_action"] = status["action"].astype(np.float32)
        else:
            values["executed_action"] = self._units.from_scale(status["action"])
            values["intervened"] |= self._beyond_limits
        return {**values, "penalty": self._penalties()} if self.penalty else values

    def _report(self, observations: Array, info: dict[str, Any]) -> Array:
        stack.add_info(info, self._values(), info["_cost"])
        return np.hstack([observations, self._state()]) if self._observe_state else observations

    def _report_final(self, info: dict[str, Any]) -> None:
        final = info["final_info"]
        stack.add_info(final, self._values(), info["_final_info"])
        if self._observe_state:
            parts = {name: part.values for name, part in self._state_parts().items()}
            if "parameter_bounds" in parts and "parameter_bounds" in final:
                # Identification, being inside, has already moved on to the next episode.
                parts["parameter_bounds"] = final["parameter_bounds"].reshape(self.num_envs, -1)
            state = np.hstack(list(parts.values()), dtype=float)
            for i in np.flatnonzero(info["_final_obs"]):
                info["final_obs"][i] = np.append(info["final_obs"][i], state[i])


class ShieldWrapper(Shielding, gym.Wrapper, RecordConstructorArgs):
    """Run the actions that a `Shield` chooses. Given a vector environment, it is a `vector_class`.

    Args:
        env: A shieldgym environment, with `SetMembership` around it if it is to be identified.
        shield_class: Builds the shield from the problem, the estimator or None, and the options.
        penalty: Taken from the reward at each intervention.
        penalty_kind: "constant", or "squared" to multiply by ‖executed − proposed‖².
        observe_state: Append the shield's state to the observation. See `shield_state_layout`.
        **options: The shield's own.

    Adds to `info`:
        intervened: Whether the action that ran is not the proposal, clipped and in float32.
        intervened_for: The index in `problem.constraint_names` of the constraint that the
            proposal failed. It is −1 without an intervention, or if the shield names none.
        executed_action: The action that ran.
        certified: Whether the guarantee holds. Once false, it stays so until the next reset.
        penalty: What was taken from the reward. Present only if `penalty` is above 0.
        redrawn_starts: How many drawn starts the shield refused before this episode's. Present
            only when an episode begins, and if there were any.
    """

    vector_class: ClassVar[type[VectorShieldWrapper]] = VectorShieldWrapper

    def __new__(cls, env: Any = None, *arguments: Any, **options: Any) -> Any:
        if isinstance(env, VectorEnv):
            return cls.vector_class(env, *arguments, **options)
        wrapper = super().__new__(cls, env, **options)
        names = list(inspect.signature(cls.__init__).parameters)[2:]
        recorded = dict(zip(names, arguments, strict=False), **options)
        RecordConstructorArgs.__init__(wrapper, _disable_deepcopy=True, **recorded)
        return wrapper

    def _attach(self, env: gym.Env) -> None:
        self._action_shape = (self._host.problem.action_size,)
        if self._observe_state:
            self.observation_space = self._extended(env.observation_space)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._ready = False
        observation, info = self.env.reset(seed=seed, options=options)
        self._has_begun &= seed is None

        def redraw() -> None:
            nonlocal observation, info
            observation, info = self.env.reset(options=options)

        if count := self._begin_or_redraw(FIRST, redraw):
            info[starts.KEY] = count
        if self._drawn:
            self._host.show_step()
        idle = np.zeros((1, *self._action_shape))
        idle = idle if self._units is None else self._units.from_scale(idle)
        return self._report(observation, info, idle[0]), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if not self._ready:
            raise _reset_needed()
        if self._units is None:
            self._decide(actions := as_actions(action, self._action_shape))
        else:
            actions = self._decide_in_own_units(self._units, action, None)
        executed = actions[0]
        observation, reward, terminated, truncated, info = self.env.step(executed)
        self.shield.observe(self._host.measurement)
        self._ready = True
        if self._drawn:
            self._host.show_step()
        observation = self._report(observation, info, executed)
        if self.penalty:
            reward -= info["penalty"]
        if self._last_step:
            self._warn_beyond_horizon(self._host.measurement["step"].item(0))
        return observation, reward, terminated, truncated, info

    def _report(self, observation: Any, info: dict[str, Any], executed: Array) -> Any:
        status = self.shield.status
        for name in self._info_fields:
            info[name] = status[name].item(0)
        info["intervened_for"] = self._reasons().item(0) - 1 if info["intervened"] else -1
        if self._units is None:
            info["executed_action"] = executed.astype(np.float32)
        else:
            info["executed_action"] = executed.copy()
            info["intervened"] |= self._beyond_limits.item(0)
        if self.penalty:
            info["penalty"] = self._penalties().item(0)
        return np.append(observation, self._state()) if self._observe_state else observation


MEDDLERS = (
    Shielding,
    gym.ActionWrapper,
    VectorActionWrapper,
    gym.wrappers.RepeatAction,
    gym.wrappers.MaxAndSkipObservation,
    gym.wrappers.Autoreset,
)


def check_inside(env: Any, who: str) -> None:
    """Refuse a stack in which what `who` sends down is not exactly what runs."""
    stack.check_five_values(env, who)
    for layer in stack.layers_outside_host(env):
        if isinstance(layer, Shielding) and who != "SetMembership":  # which belongs inside
            raise InputError(f"The environment already has a {layer.name}. Wrap it once.")
        if (reformats := stack.reformatter([layer])) or isinstance(layer, MEDDLERS):
            name, what = type(layer).__name__, "infos" if reformats else "actions or the episodes"
            raise InputError(
                f"{name} changes the {what} that {who} must see as they are. "
                f"Put it outside: {name}({who}(env)), not {who}({name}(env))."
            )


def check_options(
    who: str,
    options: Mapping[str, Any],
    function: Callable[..., Any],
    skipped: int,
    others: tuple[str, ...] = (),
) -> None:
    """Refuse an option that a function does not take after its first `skipped` arguments.

    The `others` are the wrapper's own, so the function may not ask for them.
    """
    parameters = list(inspect.signature(function).parameters.values())
    if taken := [one.name for one in parameters if one.name in others]:
        raise InputError(
            f"The option {taken[0]} would never reach {who}, because every shield's wrapper has "
            "an option of that name. Give yours another name."
        )
    if not any(one.kind is one.VAR_KEYWORD for one in parameters):
        known = [*(one.name for one in parameters[skipped:]), *others]
        for key in options:
            check_choice(f"option of {who}", key, known)


def _reset_needed() -> gym.error.ResetNeeded:
    return gym.error.ResetNeeded("The shield holds no certified plan. Call reset() before step().")
