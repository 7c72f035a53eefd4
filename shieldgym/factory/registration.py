"""The one door through which environments and shields get their names."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from shieldgym import registry
from shieldgym.errors import InputError, check_choice, check_flag, check_integer
from shieldgym.imports import is_import_path
from shieldgym.registry import NAMESPACE, NO_SHIELD, Environment, ShieldEntry

if TYPE_CHECKING:  # CasADi loads only when it is needed
    from shieldgym.models.system import System

_NAME = re.compile(r"\w[\w.-]*")
_RANDOM = "shieldgym.factory.adapters:SpaceSampler"


def register(
    name: str,
    make_env: Callable[..., gym.Env] | str,
    *,
    system: "System | None" = None,
    agents: Mapping[str, Any] | None = None,
    shields: Iterable[str] | Mapping[str, Any] = (),
    summary: str = "",
    max_episode_steps: int | None = None,
    tuning: Mapping[str, Any] | None = None,
    redraw_starts: bool = False,
    make_batch: type[gym.vector.VectorEnv] | str | None = None,
    replace: bool = False,
    teaching: Mapping[str, Mapping[str, Any]] | None = None,
) -> None:
    """Name an environment, so that `make`, `train`, `compare` and `render` take it.

    Args:
        name: Such as "Cart-v0". Gymnasium then knows it as "shieldgym/Cart-v0".
        make_env: Returns a new Gymnasium environment, or is the "module:attribute" of what does.
            It gets the keywords that `make` and the others pass on, such as `render_mode`.
        system: Its description, which gives it the shields gatekeeper, cbf and mpsc.
        agents: Its agents by name, in any form that `compare` takes. "random" is added. A
            tuple of trained policies stands for the first that fits a scenario's observations.
        shields: More shields for it: the names of registered ones, or shields by a new name.
        summary: One line for `shieldgym list`.
        max_episode_steps: Where episodes are cut short. By default, at the environment's own limit.
        tuning: The settings of `Tuning` that `train` uses for it, unless it is given others.
        redraw_starts: Reset it again when a shield refuses its start, as the built-in ones are.
            Its `reset` must then draw starts at random.
        make_batch: For an environment that is written as a `Plant`, its `PlantVectorEnv`.
            `make_env` is then its `PlantEnv`.
        replace: Take the place of an environment of this name, as when a notebook's cell reruns.
        teaching: Settings that the recipe "teach" uses in place of `tuning`, by scenario. Those
            under "default" hold for every scenario, unless its own replace them.

    Raises:
        InputError: The name is taken, or an argument cannot be used.
    """
    _check_name("environment", name)
    if name in registry.ADOPTED:
        return
    _check_free("environment", name, registry.ENVIRONMENTS, replace)
    if not (callable(make_env) or is_import_path(make_env)):
        raise InputError(
            f"make_env must be a function that returns a new environment, not {make_env!r}. For "
            'example: lambda **keywords: gymnasium.make("Pendulum-v1", **keywords).'
        )
    if system is not None:
        from shieldgym.models.system import check_system

        check_system(system)
    if max_episode_steps is not None:
        check_integer("max_episode_steps", max_episode_steps, low=1)
    for what, given in (("agents", agents), ("tuning", tuning), ("teaching", teaching)):
        if not isinstance(given, Mapping | None):
            raise InputError(f"{what} must be a dictionary with names as keys, not {given!r}.")
    if not all(isinstance(one, Mapping) for one in (teaching or {}).values()):
        raise InputError('teaching gives settings by scenario, as in {"default": {"steps": 1000}}.')
    if redraw_starts and make_batch is not None:
        raise InputError("A Plant says by its draws_starts what to do. Leave out redraw_starts.")
    for agent in agents or {}:
        _check_name("agent", agent)
    entry = Environment(
        name=name,
        make_env=make_env,
        make_batch=make_batch,
        system=system,
        summary=summary,
        max_episode_steps=max_episode_steps,
        agents={"random": _RANDOM, **(agents or {})},
        own_shields=_own_shields(shields, system is not None, make_batch is not None),
        tuning=dict(tuning or {}),
        redraw_starts=check_flag("redraw_starts", redraw_starts),
        teaching={scenario: dict(one) for scenario, one in (teaching or {}).items()},
    )
    _tell_gymnasium(entry)
    registry.ENVIRONMENTS[name] = entry


def adopt(entry: Environment) -> None:
    """In a worker, take an environment that was sent. Gymnasium must know a plant to make it."""
    registry.adopt(entry)
    if entry.name in registry.ADOPTED and entry.make_batch is not None:
        _tell_gymnasium(entry)


def register_shield(
    name: str,
    shield: Any,
    *,
    certified: bool = False,
    everywhere: bool = True,
    replace: bool = False,
) -> None:
    """Name a shield, so that it can be asked for as the built-in ones are.

    Args:
        name: Such as "gentle".
        shield: A subclass of `SafetyFilter`, `Shield` or `ShieldWrapper`, a function from an
            environment to a wrapped one, or the "module:attribute" of any of these.
        certified: List it as certified, and run it in `compare` by default. That is refused when
            it is built, unless it comes down to a `Shield` whose `has_proof` is true.
        everywhere: Offer it on every environment, and not only on those that list it in `shields`.
        replace: Take the place of a shield of this name.

    Raises:
        InputError: The name is taken, or `shield` is none of those things.
    """
    entry = _shield_entry(name, shield, certified, everywhere)
    _check_free("shield", name, registry.SHIELDS, replace)
    registry.SHIELDS[name] = entry


def _shield_entry(name: str, shield: Any, certified: bool, everywhere: bool) -> ShieldEntry:
    _check_name("shield", name)
    if name in (NO_SHIELD, "default"):
        raise InputError(f"{name!r} has a meaning of its own, so it cannot name a shield.")
    if not (callable(shield) or is_import_path(shield)):
        raise InputError(
            f"The shield {name} must be a class, a function or a module:attribute, not {shield!r}."
        )
    return ShieldEntry(shield, certified, everywhere)


def _own_shields(
    given: Iterable[str] | Mapping[str, Any], described: bool, planted: bool
) -> dict[str, ShieldEntry]:
    own = {name: registry.SHIELDS[name] for name in registry.SYSTEM_SHIELDS if described}
    if isinstance(given, Mapping):
        for name, shield in given.items():
            if name in own:
                raise InputError(f"The system already gives a shield {name}. Choose another name.")
            own[name] = _shield_entry(name, shield, certified=False, everywhere=False)
        return own
    for name in [given] if isinstance(given, str) else given:
        check_choice("registered shield", name, registry.SHIELDS)
        if name in registry.SYSTEM_SHIELDS and not (described or planted):
            raise InputError(f"{name} needs a description of the environment. Give its system.")
        own[name] = registry.SHIELDS[name]
    return own


def _tell_gymnasium(entry: Environment) -> None:
    how: dict[str, Any] = {
        "entry_point": entry.make_env,
        "vector_entry_point": entry.make_batch,
        "max_episode_steps": entry.max_episode_steps,
    }
    if entry.make_batch is None:
        keywords = {"env_id": entry.name, "identify": False}
        how = {"entry_point": "shieldgym:make", "kwargs": keywords}
    gym.registry.pop(full_id := f"{NAMESPACE}/{entry.name}", None)
    try:
        # The environments enforce their own order, and the tests run the full checker.
        gym.register(full_id, order_enforce=False, disable_env_checker=True, **how)
    except gym.error.Error as error:
        raise InputError(f"Gymnasium refuses the name {entry.name}: {error}") from error


def _check_name(kind: str, name: object) -> None:
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise InputError(
            f"{name!r} cannot name the {kind}. Use letters, digits, hyphens, dots and underscores."
        )


def _check_free(kind: str, name: str, taken: Mapping[str, object], replace: bool) -> None:
    if name in taken and not replace:
        raise InputError(
            f"The {kind} {name} is already registered. Choose another name, or pass replace=True."
        )
