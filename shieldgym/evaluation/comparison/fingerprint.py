"""Telling whether the agent that resumes a run is the one that began it."""

import contextlib
import hashlib
import inspect
import io
import pickle
import sys
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from shieldgym.evaluation.comparison.agents import Imported
from shieldgym.learners.policy import Policy
from shieldgym.learners.sb3_models import SavedModel


def fingerprint(agent: Any) -> str | None:
    """Digest an agent's weights, or its code and attributes. None if they cannot be read.

    It misses a change in code that the agent only calls.
    """
    content = io.BytesIO()
    try:
        _Describer(content, protocol=4).dump(_essence(agent))
    except Exception:  # noqa: BLE001 (pickling runs users' code)
        return None
    return hashlib.sha256(content.getvalue()).hexdigest()[:16]


def _essence(agent: Any) -> Any:
    if isinstance(agent, Policy):
        arrays = (agent.mean, agent.scale, *agent.weights, *agent.biases)
        return float(agent.clip), [array.tobytes() for array in arrays]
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
        if isinstance(value, ModuleType):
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
