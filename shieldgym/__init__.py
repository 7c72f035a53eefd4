"""MuJoCo-backed Gymnasium environments with certified safety shields as wrappers.

Importing the package registers its environments with Gymnasium. Everything heavy (MuJoCo, Numba,
CasADi, torch) loads on first use.
"""

import sys
from typing import TYPE_CHECKING, Any

from shieldgym import moved, registry
from shieldgym.envs.core.registration import register_with_gymnasium

if TYPE_CHECKING:
    from shieldgym.evaluation.comparison.run import compare
    from shieldgym.evaluation.model_check import check_model
    from shieldgym.evaluation.recording import render
    from shieldgym.evaluation.reproductions import reproduce
    from shieldgym.evaluation.results import load_results
    from shieldgym.evaluation.training.run import train
    from shieldgym.factory import make, make_agent, make_sb3, make_vec, wrap
    from shieldgym.learners.policy import load_policy
    from shieldgym.models.constraint import Constraint
    from shieldgym.models.system import System, runge_kutta

__version__ = "0.1.0"
__all__ = [
    "Constraint",
    "System",
    "check_model",
    "compare",
    "load_policy",
    "load_results",
    "make",
    "make_agent",
    "make_sb3",
    "make_vec",
    "render",
    "reproduce",
    "runge_kutta",
    "train",
    "wrap",
]

_HOMES = {
    "Constraint": "models.constraint",
    "System": "models.system",
    "check_model": "evaluation.model_check",
    "compare": "evaluation.comparison.run",
    "load_policy": "learners.policy",
    "load_results": "evaluation.results",
    "make": "factory",
    "make_agent": "factory",
    "make_sb3": "factory",
    "make_vec": "factory",
    "render": "evaluation.recording",
    "reproduce": "evaluation.reproductions",
    "runge_kutta": "models.system",
    "train": "evaluation.training.run",
    "wrap": "factory",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'shieldgym' has no attribute {name!r}")
    return registry.load(f"shieldgym.{_HOMES[name]}:{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


sys.meta_path.append(moved.OldPaths())
register_with_gymnasium()
