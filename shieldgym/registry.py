"""What exists, and what goes with what. `shieldgym.register` and `register_shield` fill it."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

from shieldgym.errors import InputError, check_choice
from shieldgym.imports import import_users_module, load

NAMESPACE = "shieldgym"
"""Of Gymnasium's ids. It is also the group of the entry points through which packages register."""
NO_SHIELD = "none"
FILTERS = ("cbf", "mpsc")
SYSTEM_SHIELDS = ("gatekeeper", *FILTERS)
"""The built-in shields that work on any `System`."""


@dataclass(frozen=True)
class ShieldEntry:
    """One registered shield. `shieldgym.register_shield` explains the fields."""

    source: object
    certified: bool = False
    everywhere: bool = True


@dataclass(frozen=True, eq=False)
class Environment:
    """One registered environment. `shieldgym.register` explains the fields."""

    name: str
    make_env: Any
    make_batch: Any
    system: Any
    summary: str
    max_episode_steps: int | None
    agents: Mapping[str, Any]
    own_shields: Mapping[str, ShieldEntry]
    tuning: Mapping[str, Any]
    redraw_starts: bool = False
    teaching: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @property
    def all_shields(self) -> dict[str, ShieldEntry]:
        """Its own shields by name, and then those that work everywhere."""
        return with_general_shields(self.own_shields)

    @property
    def shields(self) -> tuple[str, ...]:
        """The names of its certified shields. The first is its default."""
        return tuple(name for name, one in self.all_shields.items() if one.certified)

    @property
    def filters(self) -> tuple[str, ...]:
        """The names of those without a proof. They run only when they are asked for."""
        return tuple(name for name, one in self.all_shields.items() if not one.certified)


ENVIRONMENTS: dict[str, Environment] = {}
SHIELDS: dict[str, ShieldEntry] = {}
ADOPTED: set[str] = set()
"""The environments that another process has sent to this one, which outrank its own modules."""
PAPERS = {
    "dual-gatekeeper": "shieldgym.evaluation.reproductions.dual_gatekeeper",
    "nrto": "shieldgym.evaluation.reproductions.nrto",
    "predicted-reach": "shieldgym.evaluation.reproductions.predicted_reach",
    "collection": "shieldgym.evaluation.reproductions.collection",
    "residual-gp": "shieldgym.evaluation.reproductions.residual_gp",
}
ALGORITHMS = {
    "ppo": "shieldgym.learners.rl.ppo:PPOLearner",
    "sac": "shieldgym.learners.rl.sac:SACLearner",
    "ppo-penalty": "shieldgym.learners.rl.ppo:PenaltyPPO",
    "ppo-lagrangian": "shieldgym.learners.rl.ppo:LagrangianPPO",
    "ppo-pid": "shieldgym.learners.rl.pid:PIDLearner",
    "sac-lagrangian": "shieldgym.learners.rl.sac:LagrangianSAC",
}


def environment(env_id: str) -> Environment:
    """Find an environment by its name, which may follow "shieldgym/", or a module to import."""
    if not isinstance(env_id, str):
        raise InputError(
            f"Give an environment's name, not {env_id}. To give your own a name, call "
            "shieldgym.register(name, make_env, system=system) with a function that makes it."
        )
    load_plugins()
    module, _, name = env_id.rpartition(":")
    if module and module not in sys.modules:
        import_users_module(module, f"the module of {env_id}")
    name = name.removeprefix(f"{NAMESPACE}/")
    try:
        check_choice("environment", name, ENVIRONMENTS)
    except InputError as error:
        raise InputError(
            f"{error} For any other, call shieldgym.register. If a module does that, write "
            "my_module:Name."
        ) from None
    return ENVIRONMENTS[name]


def environment_name(env_id: str) -> str:
    """Return the key in `ENVIRONMENTS` of an id in any form that `environment` takes."""
    return environment(env_id).name


def entry_of(env: object) -> Environment:
    """Return the entry whose class an unwrapped environment has, or most nearly derives from."""
    by_class = {
        load(source): entry
        for entry in ENVIRONMENTS.values()
        if entry.make_batch is not None
        for source in (entry.make_env, entry.make_batch)
        if not isinstance(source, str) or source.partition(":")[0] in sys.modules
    }
    for kind in type(env).__mro__:
        if kind in by_class:
            return by_class[kind]
    raise InputError(
        f"This {type(env).__name__} is not registered, so it has no agents by name. Choose from: "
        f"{', '.join(ENVIRONMENTS)}, or call shieldgym.register."
    )


def with_general_shields(own: Mapping[str, ShieldEntry]) -> dict[str, ShieldEntry]:
    """Add the shields that work on every environment."""
    others = {name: one for name, one in SHIELDS.items() if one.everywhere and name not in own}
    return {**own, **others}


def adopt(entry: Environment) -> None:
    """In a worker, take the environment as the process that sent it defines it."""
    if entry.name in ADOPTED or entry.name not in ENVIRONMENTS:
        ENVIRONMENTS[entry.name] = entry
        ADOPTED.add(entry.name)


_plugins_loaded = False


def load_plugins() -> None:
    """Import the entry points of installed packages once, and call those that are functions."""
    global _plugins_loaded
    if _plugins_loaded:
        return
    _plugins_loaded = True
    for point in metadata.entry_points(group=NAMESPACE):
        try:
            if callable(found := point.load()):
                found()
        except Exception as error:  # noqa: BLE001 (one broken package must not stop the others)
            message = f"The entry point {point.name} = {point.value} failed: {error!r}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
