"""MuJoCo-backed Gymnasium environments with certified safety shields as wrappers.

Importing the package registers its environments with Gymnasium. Everything heavy (MuJoCo, Numba,
CasADi, torch) loads on first use.
"""

import sys
from typing import TYPE_CHECKING, Any

from shieldgym import moved
from shieldgym.factory.builtin import register_builtins
from shieldgym.factory.registration import register, register_shield
from shieldgym.imports import load

if TYPE_CHECKING:
    from shieldgym.evaluation.certified_set import certified_set
    from shieldgym.evaluation.comparison.run import compare
    from shieldgym.evaluation.model_check import check_model
    from shieldgym.evaluation.recording import render
    from shieldgym.evaluation.reproductions import reproduce
    from shieldgym.evaluation.results import load_results
    from shieldgym.evaluation.study.results import load_study
    from shieldgym.evaluation.study.run import study
    from shieldgym.evaluation.training.run import train
    from shieldgym.factory.agents import WrappedAgent, make_agent
    from shieldgym.factory.environments import make, make_sb3, make_vec, wrap
    from shieldgym.learners.features import Features
    from shieldgym.learners.policy import load_policy
    from shieldgym.learners.rl.steps import TrainingEpisode
    from shieldgym.mjcf.describe import describe
    from shieldgym.mjcf.shapes import Ball, Box, Capsule, Cylinder, Plane
    from shieldgym.models.brake import Brake
    from shieldgym.models.constraint import Constraint
    from shieldgym.models.estimator import Estimator
    from shieldgym.models.grid import Grid
    from shieldgym.models.system import System, runge_kutta
    from shieldgym.shields.protocol import Shield
    from shieldgym.shields.safety_filter import SafetyFilter
    from shieldgym.shields.system.standalone import Decision, make_shield

__version__ = "0.1.0"
__all__ = [
    "Ball",
    "Box",
    "Brake",
    "Capsule",
    "Constraint",
    "Cylinder",
    "Decision",
    "Estimator",
    "Features",
    "Grid",
    "Plane",
    "SafetyFilter",
    "Shield",
    "System",
    "TrainingEpisode",
    "WrappedAgent",
    "certified_set",
    "check_model",
    "compare",
    "describe",
    "load_policy",
    "load_results",
    "load_study",
    "make",
    "make_agent",
    "make_sb3",
    "make_shield",
    "make_vec",
    "register",
    "register_shield",
    "render",
    "reproduce",
    "runge_kutta",
    "study",
    "train",
    "wrap",
]

_HOMES = {
    "Ball": "mjcf.shapes",
    "Box": "mjcf.shapes",
    "Brake": "models.brake",
    "Capsule": "mjcf.shapes",
    "Constraint": "models.constraint",
    "Cylinder": "mjcf.shapes",
    "Decision": "shields.system.standalone",
    "Estimator": "models.estimator",
    "Features": "learners.features",
    "Grid": "models.grid",
    "Plane": "mjcf.shapes",
    "SafetyFilter": "shields.safety_filter",
    "Shield": "shields.protocol",
    "System": "models.system",
    "TrainingEpisode": "learners.rl.steps",
    "WrappedAgent": "factory.agents",
    "certified_set": "evaluation.certified_set",
    "check_model": "evaluation.model_check",
    "compare": "evaluation.comparison.run",
    "describe": "mjcf.describe",
    "load_policy": "learners.policy",
    "load_results": "evaluation.results",
    "load_study": "evaluation.study.results",
    "make": "factory.environments",
    "make_agent": "factory.agents",
    "make_sb3": "factory.environments",
    "make_shield": "shields.system.standalone",
    "make_vec": "factory.environments",
    "render": "evaluation.recording",
    "reproduce": "evaluation.reproductions",
    "runge_kutta": "models.system",
    "study": "evaluation.study.run",
    "train": "evaluation.training.run",
    "wrap": "factory.environments",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'shieldgym' has no attribute {name!r}")
    return load(f"shieldgym.{_HOMES[name]}:{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


sys.meta_path.append(moved.OldPaths())
register_builtins()
