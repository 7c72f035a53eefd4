"""Telling whether the agents, shields and wrappers that resume a run are those that began it."""

import contextlib
import hashlib
import inspect
import io
import pickle
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from shieldgym.compile_cache import nested_codes
from shieldgym.evaluation.comparison.settings import Settings
from shieldgym.factory.adapters import is_torch_module
from shieldgym.factory.shields import ShieldChoice
from shieldgym.imports import Imported
from shieldgym.learners.policy import Policy
from shieldgym.learners.sb3_models import SavedModel
from shieldgym.registry import Environment

_CONSTANTS = int | float | str | tuple | np.ndarray | np.generic
_MEMBERS = _CONSTANTS | FunctionType | staticmethod | classmethod | property
_NOT_CODE = ("__doc__", "__firstlineno__", "__module__")
_LIBRARIES = ("shieldgym", "gymnasium", "torch", "numpy", "casadi", "stable_baselines3")


def fingerprints(settings: Settings) -> dict[str, str | None]:
    """Digest the agents, and whatever else in a comparison is the user's, by what errors say."""
    agents = settings.agents.items()
    found = {label: fingerprint(x.name if x.built_in else x.agent) for label, x in agents}
    found |= {f"a wrapper of {label}": fingerprint(x.wrappers) for label, x in agents if x.wrappers}
    if callable(disturbance := settings.keywords.get("disturbance")):
        found["the disturbance function"] = fingerprint(disturbance)
    shields = {
        label: settings.shield(label)
        for label, one in settings.shields.items()
        if one.options or not one.is_built_in
    }
    return found | fingerprints_of_setup(
        settings.entry, shields, settings.wrappers, settings.keywords
    )


def fingerprints_of_references(settings: Settings) -> dict[str, str | None]:
    """Digest whatever is the user's in the references that run apart, and in their shield."""
    found = {
        f"the reference {one.name}": fingerprint(one.agent)
        for one in settings.references.values()
        if not one.built_in
    }
    for one in settings.references.values():
        if one.wrappers:
            found[f"a wrapper of the reference {one.name}"] = fingerprint(one.wrappers)
    for name, shield in settings.of_references().shields.items():
        if settings.references and not shield.is_built_in:
            found[f"the references' shield {name}"] = fingerprint(shield.source)
    return found


def fingerprints_of_setup(
    entry: Environment,
    shields: Mapping[str, ShieldChoice],
    wrappers: Sequence[Any],
    keywords: Mapping[str, Any],
) -> dict[str, str | None]:
    """Digest a user's environment, these shields, and any wrappers."""
    found = {
        f"the shield {label}": fingerprint((one.source, one.options))
        for label, one in shields.items()
    }
    if entry.make_batch is None:
        source = entry.make_env
        source = Imported(source, "environment") if isinstance(source, str) else source
        given = source, entry.max_episode_steps, sorted(keywords.items())
        found["the environment"] = fingerprint(given)
    if entry.system is not None:
        found["the system"] = fingerprint(entry.system.definition())
    if wrappers:
        found["a wrapper"] = fingerprint(wrappers)
    return found


def fingerprint(thing: Any) -> str | None:
    """Digest an agent's weights, or something's code and attributes. None if they cannot be read.

    After a dot comes a digest that also covers the methods of the user's classes, and the
    constants, functions and classes that its code names. It misses code in other modules.
    """
    digests = []
    for describer in (_Describer, _DeepDescriber):
        content = io.BytesIO()
        try:
            describer(content, protocol=4).dump(_essence(thing))
        except Exception:  # noqa: BLE001 (pickling runs users' code)
            return None
        digests.append(hashlib.sha256(content.getvalue()).hexdigest()[:16])
    return ".".join(digests)


def is_unchanged(old: str | None, new: str | None) -> bool:
    """Compare two digests. One from results format 2 may lack the part after the dot."""
    return new is not None and old in (new, new.partition(".")[0])


def _essence(agent: Any) -> Any:
    if isinstance(agent, Policy):
        arrays = (agent.mean, agent.scale, *agent.weights, *agent.biases)
        network = float(agent.clip), [array.tobytes() for array in arrays]
        return network if (own := agent.features) is None else (network, own.header(), type(own))
    if isinstance(agent, SavedModel):
        names = (agent.path.name, f"{agent.path.stem}_vecnormalize.pkl", "vecnormalize.pkl")
        return [path.read_bytes() for path in map(agent.path.with_name, names) if path.exists()]
    if isinstance(agent, Imported):
        agent.resolve()
        module = sys.modules[agent.name.partition(":")[0]]
        return agent.name, Path(inspect.getfile(module)).read_bytes()
    if not isinstance(agent, type) and hasattr(agent, "get_vec_normalize_env"):
        moments = getattr(agent.get_vec_normalize_env(), "obs_rms", None)
        weights = [one.cpu().numpy().tobytes() for one in agent.policy.state_dict().values()]
        return weights, moments and (moments.mean.tobytes(), moments.var.tobytes())
    return agent


class _Describer(pickle.Pickler):
    """Writes what functions, classes and tensors hold, in place of names and addresses."""

    def reducer_override(self, value: Any) -> Any:
        parts: Any
        if isinstance(value, Imported):
            parts = value.name if value.is_ours else _essence(value)
        elif isinstance(value, ModuleType):
            parts = value.__name__
        elif isinstance(value, CodeType):
            parts = value.co_code, value.co_consts, value.co_names
        elif isinstance(value, FunctionType):
            cells = []
            for cell in value.__closure__ or ():
                with contextlib.suppress(ValueError):  # not yet assigned
                    cells.append(cell.cell_contents)
            parts = value.__code__, value.__defaults__, value.__kwdefaults__, cells
        elif isinstance(value, type) and value is not list:
            members = vars(value).items() if hasattr(value, "predict") else ()
            kinds = FunctionType | int | float | str | tuple
            own = [pair for pair in members if isinstance(pair[1], kinds)]
            parts = value.__qualname__, [pair for pair in own if pair[0] != "__firstlineno__"]
        elif type(value).__module__.startswith("torch") and hasattr(value, "detach"):
            parts = value.detach().cpu().numpy()
        else:
            return NotImplemented
        return list, (), None, iter([parts])


class _DeepDescriber(_Describer):
    """Also follows a user's functions to the globals that they name, and classes to their code."""

    def reducer_override(self, value: Any) -> Any:
        described = super().reducer_override(value)
        if not isinstance(value, FunctionType | type) or not _is_users(value.__module__):
            return described
        if isinstance(value, type):
            members = [
                (name, getattr(one, "__func__", getattr(one, "fget", one)))
                for name, one in vars(value).items()
                if isinstance(one, _MEMBERS) and name not in _NOT_CODE
            ]
            more: Any = value.__bases__, members
        else:
            names = sorted(
                {name for code in nested_codes(value.__code__) for name in code.co_names}
            )
            named = [(name, value.__globals__[name]) for name in names if name in value.__globals__]
            more = [(name, one) for name, one in named if _is_followed(one, value.__module__)]
        return list, (), None, iter([list(described[3]), more])


def _is_users(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    ours = package in _LIBRARIES or package in sys.stdlib_module_names
    return package == "__main__" or not ours


def _is_followed(value: object, module: str) -> bool:
    """Lists and dictionaries are left out, since programs fill them as they run."""
    if isinstance(value, FunctionType | type):
        return value.__module__ == module
    return isinstance(value, _CONSTANTS | Policy) or is_torch_module(value)
