"""One-line ways to build an environment, with a shield and wrappers around it."""

import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper

from shieldgym import registry
from shieldgym.envs.core.host import check_batch
from shieldgym.envs.options import Options
from shieldgym.errors import InputError, check_choice
from shieldgym.factory.shields import choose_among, choose_shield
from shieldgym.factory.users import call_users_factory, check_step_limit, distinct
from shieldgym.imports import Imported, is_import_path, load, name_of
from shieldgym.registry import Environment
from shieldgym.wrappers import stack
from shieldgym.wrappers.described import Described
from shieldgym.wrappers.described_batch import DescribedBatch

if TYPE_CHECKING:
    from shieldgym.models.system import System

_SINGLE_KEYWORDS = ("max_episode_steps", "render_mode", "disable_env_checker")
_VECTOR_KEYWORDS = ("max_episode_steps", "render_mode", "autoreset_mode", "num_threads")


def make(
    env_id: str,
    shield: Any = None,
    *,
    identify: bool = True,
    shield_options: Mapping[str, Any] | None = None,
    wrappers: Iterable[Any] = (),
    **keywords: Any,
) -> gym.Env:
    """Make an environment, with identification, a shield and then any wrappers around it.

    Args:
        env_id: A name from `shieldgym list`, or "module:Name" to import a module that registers it.
        shield: A shield's name, a (name, options) pair, a `SafetyFilter` subclass, a function from
            an environment to a wrapped one, or the "module:attribute" of either. None and "none"
            leave the environment unshielded.
        identify: Add `SetMembership` if the environment has unknown parameters.
        shield_options: Keywords for the shield, such as `{"penalty": 0.1}`.
        wrappers: Gymnasium wrappers, innermost first. Each is a class, a function of the
            environment, or the "module:attribute" of either.
        **keywords: Passed to the environment. The built-in ones take those of `Options`.
    """
    entry, outside = registry.environment(env_id), choose_wrappers(wrappers)
    choice = choose_shield(shield, entry).with_options(shield_options)
    return apply_wrappers(choice.apply(make_bare(entry, keywords), identify), outside)


def make_vec(
    env_id: str,
    num_envs: int = 1,
    shield: Any = None,
    *,
    identify: bool = True,
    shield_options: Mapping[str, Any] | None = None,
    wrappers: Iterable[Any] = (),
    **keywords: Any,
) -> VectorEnv:
    """Make a vector environment, as `make` does a single one, with one shield over the batch.

    It also takes `autoreset_mode` and `num_threads`, and `wrappers` may end with subclasses of
    Gymnasium's `VectorWrapper`. Any other wrapper, and a shield that is a function, needs single
    environments. The result is then a `SyncVectorEnv` with a shield in each copy, which is slower.
    For Stable-Baselines3, see `make_sb3`.
    """
    entry, outside = registry.environment(env_id), choose_wrappers(wrappers)
    choice = choose_shield(shield, entry).with_options(shield_options)
    singles = len(outside)
    while singles and _is_for_batches(outside[singles - 1]):
        singles -= 1
    if entry.make_batch is not None:
        _check_plant_keywords(keywords, _VECTOR_KEYWORDS)
    if entry.make_batch is not None and choice.takes_batches and not singles:
        full_id = f"{registry.NAMESPACE}/{entry.name}"
        bare = gym.make_vec(full_id, num_envs, "vector_entry_point", **keywords)
        envs = choice.apply(_check_time_limit(bare, keywords), identify)
    else:
        count, mode = check_batch(num_envs, keywords.pop("autoreset_mode", AutoresetMode.NEXT_STEP))
        threads = keywords.pop("num_threads", None)
        if choice.takes_batches and not singles:
            copies = distinct(entry, [call_users_factory(entry, keywords) for _ in range(count)])
            batch = DescribedBatch(copies, entry.system, mode, threads, entry.name)
            batch.draws_starts = entry.redraw_starts
            envs = choice.apply(batch, identify)
        else:
            copies = distinct(entry, [make_bare(entry, keywords) for _ in range(count)])
            shielded = [choice.apply(env, identify) for env in copies]
            makers = [functools.partial(apply_wrappers, env, outside[:singles]) for env in shielded]
            envs = SyncVectorEnv(makers, autoreset_mode=mode)
            stack.check_five_values(envs.envs[0], "Each copy in make_vec or train")
    for wrapper in outside[singles:]:
        envs = load(wrapper)(envs)
        if not hasattr(envs, "autoreset_mode"):  # TorchRL reads it from the outermost wrapper
            envs.autoreset_mode = envs.metadata["autoreset_mode"]
    return envs


def make_sb3(env_id: str, num_envs: int = 1, shield: Any = None, **keywords: Any) -> Any:
    """Make a vector environment as a Stable-Baselines3 `VecEnv`. See `make_vec`."""
    from shieldgym.wrappers.sb3 import SB3VecEnv

    keywords.setdefault("autoreset_mode", "SameStep")
    return SB3VecEnv(make_vec(env_id, num_envs, shield, **keywords))


def wrap(
    env: gym.Env,
    system: "System",
    shield: Any = "gatekeeper",
    *,
    identify: bool = True,
    shield_options: Mapping[str, Any] | None = None,
    redraw_starts: bool = False,
) -> gym.Env:
    """Shield any Gymnasium environment that a `System` describes. Its spaces stay as they are.

    `redraw_starts` is as for `register`, and the other arguments are those of `make`. To train on
    it or compare on it, use `register`.
    """
    from shieldgym.models.system import check_system

    registry.load_plugins()
    own = {name: registry.SHIELDS[name] for name in registry.SYSTEM_SHIELDS}
    choice = choose_among(shield, registry.with_general_shields(own), "a System")
    described = Described(env, check_system(system), own_units=True, redraw_starts=redraw_starts)
    return choice.with_options(shield_options).apply(described, identify)


def make_bare(entry: Environment, keywords: Mapping[str, Any]) -> gym.Env:
    """Make a single environment that publishes its `problem`, with nothing around it yet."""
    if entry.make_batch is None:
        env = call_users_factory(entry, keywords)
        return Described(
            env, entry.system, own_units=True, name=entry.name, redraw_starts=entry.redraw_starts
        )
    _check_plant_keywords(keywords, _SINGLE_KEYWORDS)
    if (mode := keywords.get("render_mode")) is not None:
        check_choice("render mode", mode, ["rgb_array", "rgb_array_list", "human"])
    check_step_limit(keywords.get("max_episode_steps"))
    return _check_time_limit(gym.make(f"{registry.NAMESPACE}/{entry.name}", **keywords), keywords)


def choose_wrappers(given: Any) -> list[Any]:
    """Check a list of wrappers, or a single one, and import those that are named."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    listed = [] if given is None else given if several else [given]
    chosen = [Imported(one, "wrapper") if is_import_path(one) else one for one in listed]
    for one in chosen:
        if isinstance(one, str) or not callable(load(one)):
            raise InputError(
                f"{getattr(one, 'name', one)!r} is not a wrapper. Give a class, a function such as "
                "lambda env: Wrapper(env, 4), or the module:attribute of either."
            )
    return chosen


def apply_wrappers(env: gym.Env, wrappers: Sequence[Any]) -> gym.Env:
    """Put the result of `choose_wrappers` around a single environment."""
    for wrapper in wrappers:
        if _is_for_batches(wrapper):
            raise InputError(
                f"{name_of(wrapper)} wraps vector environments. It can only come last, in "
                "make_vec, make_sb3 or train."
            )
        if not isinstance(env := load(wrapper)(env), gym.Env):
            raise InputError(
                f"The wrapper {name_of(wrapper)} returned {env!r}, not an environment."
            )
    return env


def _check_time_limit(env: Any, keywords: Mapping[str, Any]) -> Any:
    """Warn if a scenario's `time_limit` or `max_episode_steps` was raised in vain."""
    own, given = env.unwrapped.plant.step_limit, keywords.get("max_episode_steps")
    if own is None:
        return env
    if given is None and own > (usual := registry.entry_of(env.unwrapped).max_episode_steps or own):
        advice = f"Episodes end at the usual {usual} steps. Also pass max_episode_steps={own}."
    elif given is not None and (given == -1 or given > own):
        advice = "Episodes end there, whatever max_episode_steps is. Raise time_limit as well."
    else:
        return env
    warnings.warn(f"The scenario's time_limit comes to {own} steps. {advice}", stacklevel=4)
    return env


def _is_for_batches(wrapper: Any) -> bool:
    found = load(wrapper)
    found = found.func if isinstance(found, functools.partial) else found
    return isinstance(found, type) and issubclass(found, VectorWrapper)


def _check_plant_keywords(keywords: Mapping[str, Any], others: tuple[str, ...]) -> None:
    known = [*Options.names(), *others, "identify", "shield_options", "wrappers"]
    for key in keywords:
        check_choice("keyword", key, known)
