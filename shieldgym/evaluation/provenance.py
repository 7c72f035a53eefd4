"""Recording how a result was made."""

import dataclasses
import os
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np

import shieldgym
from shieldgym.envs.core.base import PlantOwner
from shieldgym.envs.options import Options
from shieldgym.wrappers import stack

_PACKAGES = (
    "gymnasium",
    "mujoco",
    "numpy",
    "scipy",
    "numba",
    "casadi",
    "stable-baselines3",
    "torch",
)


def versions() -> dict[str, str]:
    found = {"shieldgym": shieldgym.__version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


def plain(value: Any) -> Any:
    """Turn settings into JSON values. A scenario becomes a mapping that `scenario=` accepts."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        shape = {"shape": value.shape} if hasattr(value, "shape") else {}
        return shape | plain(
            {one.name: getattr(value, one.name) for one in dataclasses.fields(value)}
        )
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", type(value).__qualname__)


def completed(stored: Any, live: Any) -> Any:
    """Add to the `plain` form of a dataclass the fields that were added since it was stored.

    They get their defaults, which change nothing. `live` is today's value in the same place.
    """
    if isinstance(stored, list) and isinstance(live, list | tuple) and len(stored) == len(live):
        return list(map(completed, stored, live))
    if not (isinstance(stored, dict) and dataclasses.is_dataclass(live)):
        return stored
    whole = dict(stored)
    for field in dataclasses.fields(live):
        if field.name in stored:
            whole[field.name] = completed(stored[field.name], getattr(live, field.name))
        elif field.default is not dataclasses.MISSING:
            whole[field.name] = plain(field.default)
        elif field.default_factory is not dataclasses.MISSING:
            whole[field.name] = plain(field.default_factory())
    return whole


def resolved_options(env: Any) -> Options | None:
    """Return a plant's options with the scenario as a dataclass. None for other environments."""
    if not isinstance(host := stack.host_of(env, "A run"), PlantOwner):
        return None
    return dataclasses.replace(host.plant.options, scenario=host.plant.scenario)


def environment_settings(env: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return an environment's keywords. A built-in one's come with its defaults and scenario."""
    options = resolved_options(env)
    return plain({**keywords, **({} if options is None else vars(options))})
