"""The attributes and methods of each environment in a batch, as if it stood alone."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorEnv, VectorWrapper

from shieldgym.envs.core.base import PlantOwner
from shieldgym.envs.core.host import Host
from shieldgym.envs.options import Options
from shieldgym.errors import InputError, check_integer, check_number
from shieldgym.wrappers import stack
from shieldgym.wrappers.described import Described, Description
from shieldgym.wrappers.set_membership import SetMembership, VectorSetMembership
from shieldgym.wrappers.shielded import Shielding

_SPACES = ("observation_space", "action_space")
_SHARED: tuple[str, ...] = ("shield", "estimator", "view", "shield_view", "plant", "viewer")
_SHARED += ("np_random", "np_random_seed", "redrawn_starts")
_SCENE = ("model", "data")
_INTERFACE = {*dir(VectorWrapper), "env"}
_TWINS = {SetMembership: VectorSetMembership, Described: Description}


class BatchAttributeError(InputError, AttributeError):
    """An attribute cannot be read or set for one environment. `has_attr` needs both bases."""


class Members:
    """Finds who holds a name: a wrapper of the batch, each copy if there are copies, or the batch.

    What it cannot give for one environment, it refuses. A shared object comes with a warning.
    """

    def __init__(self, envs: VectorEnv) -> None:
        self._envs, self._base, self._count = envs, envs.unwrapped, envs.num_envs
        self._tags: dict[tuple[str, int], Any] = {}
        self._copies = self._base.envs if isinstance(self._base, SyncVectorEnv) else []
        if isinstance(self._base, Description):  # whose probes would hide a copy's own `state`
            self._copies = [getattr(probe, "env", probe) for probe in self._copies]

    def ids(self, indices: int | Iterable[int] | None) -> list[int]:
        if indices is None:
            return list(range(self._count))
        listed, count = indices if isinstance(indices, Iterable) else [indices], self._count
        return [check_integer("An index", i, low=-count, high=count - 1) % count for i in listed]

    def layers(self, index: int) -> list[Any]:
        """Return the wrappers around one environment, from the outside in."""
        own = stack.layers(self._copies[index]) if self._copies else ()
        return [*stack.layers(self._envs), *own]

    def is_wrapped(self, kind: type, index: int) -> bool:
        twin = _TWINS.get(kind) or vars(kind).get("vector_class", kind)
        kinds = (kind, twin)
        return any(isinstance(one, kinds) for one in self.layers(index)) or (
            kind is Described and isinstance(self._base, Description)
        )

    def get(self, name: str, index: int) -> Any:
        if (name, index) in self._tags:
            return self._tags[name, index]
        if name in _SPACES:
            return getattr(self._envs, f"single_{name}")
        if name in ("reset", "step"):  # a copy that moved alone would leave its shield behind
            raise _batch_only(name)
        owner = self.owner(name, index)
        value = getattr(owner, name)
        if not isinstance(owner, VectorEnv):
            return value
        if name == "render":
            return value if owner.render_mode == "human" else lambda: value()[index]
        if _takes_index(value):
            return functools.partial(_call_at, value, index)
        if isinstance(owner, Host) and name == "problem":
            rows = {key: getattr(value, key)[index : index + 1] for key in self._episode_fields}
            return dataclasses.replace(value, num_envs=1, **rows)
        if isinstance(owner, Host) and name in ("measurement", "layouts", "true_parameters"):
            return value[index] if name == "true_parameters" else value[index : index + 1]
        return self._common(name, value)

    def set(self, name: str, value: Any, ids: list[int]) -> None:
        try:
            owners = [self.owner(name, index) for index in ids]
        except BatchAttributeError:
            if name in (*Options.names(), "max_episode_steps", *_SCENE, *self._shield_options()):
                raise
            if not any((name, index) in self._tags for index in ids):
                message = f"The environments have no attribute {name!r}. Only get_attr will see it."
                warnings.warn(message, stacklevel=3)
            self._tags |= {(name, index): value for index in ids}
            return
        for owner in owners:
            if isinstance(owner, stack.Guarding) and name == "penalty":
                value = check_number(name, value, low=0)
            elif _is_fixed(owner, name):
                raise BatchAttributeError(
                    f"{name} is fixed once the environments are made. Make them again to change it."
                )
            if isinstance(owner, VectorEnv):
                self._common(name, getattr(owner, name))
                self._check_all(name, ids)
        for owner in owners:
            setattr(owner, name, value)

    def call(self, name: str, ids: list[int], /, *arguments: Any, **keywords: Any) -> list[Any]:
        methods = [self.get(name, index) for index in ids]
        if name == "scene" and len(ids) > 1 and not self._copies:
            raise InputError("The environments share one scene. Ask for it with one index.")
        if ids and isinstance(getattr(methods[0], "__self__", None), VectorEnv):
            self._check_all(name, ids)
            return [self._common(name, methods[0](*arguments, **keywords))] * len(ids)
        return [method(*arguments, **keywords) for method in methods]

    def owner(self, name: str, index: int) -> Any:
        owners = self.layers(index)
        if name in _INTERFACE and self._copies and hasattr(self._copies[index], name):
            owners = [self._copies[index]]  # every wrapper of the batch has these names too
        bare = [self._copies[index].unwrapped] if self._copies else []
        for owner in (*owners, *bare, self._base):
            if hasattr(owner, name):
                return owner
        if name in _SCENE and isinstance(self._base, PlantOwner):
            raise BatchAttributeError(
                f'The environments share one {name}. env_method("scene", indices=i) gives it.'
            )
        raise BatchAttributeError(
            f"The environments have no attribute {name!r}. If it is a keyword or a shield's "
            "option, it is read only when they are made."
        )

    def _common(self, name: str, value: Any) -> Any:
        """Return a value of the batch if it holds for each environment alike."""
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None) or ()
        has_rows = shape[:1] == (self._count,)
        if self._count > 1 and has_rows:
            raise _batch_only(name)
        if self._count > 1 and (name in _SHARED or isinstance(value, VectorEnv)):
            warnings.warn(
                f"All environments share one {name}, so each answer is the whole batch's. The "
                "batch and its wrappers are in the VecEnv's attribute `native`.",
                stacklevel=2,
            )
        return value

    def _shield_options(self) -> list[str]:
        shields = [type(one) for one in self.layers(0) if isinstance(one, Shielding)]
        return [name for kind in shields for name in inspect.signature(kind.__init__).parameters]

    def _check_all(self, name: str, ids: list[int]) -> None:
        if len(set(ids)) < self._count:
            raise BatchAttributeError(f"{name} acts on the whole batch. Leave out indices.")

    @functools.cached_property
    def _episode_fields(self) -> list[str]:
        """Name the problem's arrays with an environment axis: in a batch of one they shrink."""
        base: Any = self._base
        if isinstance(base, PlantOwner):
            alone = base.plant_class(1, base.plant.options, 1).problem
        else:
            alone = base.problem if base.system is None else base.system.describe(1)
        return [
            field.name
            for field in dataclasses.fields(alone)
            if isinstance(value := getattr(alone, field.name), np.ndarray)
            and value.shape != getattr(base.problem, field.name).shape
        ]


def _is_fixed(owner: Any, name: str) -> bool:
    """Our own classes read their attributes when they are built, except for `drawing`."""
    ours = isinstance(owner, Host | stack.Guarding | stack.Identifying)
    return name != "drawing" and (ours or name in _INTERFACE or name in _SPACES)


def _takes_index(value: Any) -> bool:
    ours = inspect.ismethod(value) and isinstance(value.__self__, Host | stack.Guarding)
    return ours and "index" in inspect.signature(value).parameters


def _call_at(method: Callable[..., Any], own: int, /, *arguments: Any, **keywords: Any) -> Any:
    """A single environment calls itself index 0. Any other index is meant as it is given."""
    given = inspect.signature(method).bind(*arguments, **keywords).arguments
    return method(**{**given, "index": given.get("index") or own})


def _batch_only(name: str) -> BatchAttributeError:
    return BatchAttributeError(
        f"{name} belongs to the whole batch, and has no answer for one environment. The batch and "
        "its wrappers are in the VecEnv's attribute `native`."
    )
