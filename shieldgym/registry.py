"""What exists, and what goes with what. Entries are import paths, so nothing loads until used."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from shieldgym.errors import InputError, check_choice

NAMESPACE = "shieldgym"


@dataclass(frozen=True)
class Environment:
    """One registered environment.

    Attributes:
        entry_point: The `PlantEnv` subclass.
        vector_entry_point: The `PlantVectorEnv` subclass.
        summary: One line for `shieldgym list`.
        max_episode_steps: Where an episode is truncated.
        shields: The names, from `SHIELDS`, of the shields that work on it.
        agents: Agent names, and classes that are built from the environment's `problem`.
    """

    entry_point: str
    vector_entry_point: str
    summary: str
    max_episode_steps: int
    shields: tuple[str, ...]
    agents: Mapping[str, str]


_DRAG_AGENTS = {
    "random": "shieldgym.controllers.baselines:RandomAgent",
    "naive": "shieldgym.controllers.baselines:NaivePilot",
    "reckless": "shieldgym.controllers.baselines:RecklessPilot",
    "tube-mpc": "shieldgym.controllers.tube_mpc:TubeMPC",
    "adaptive-tube-mpc": "shieldgym.controllers.tube_mpc:AdaptiveTubeMPC",
    "weighted-dual-mpc": "shieldgym.controllers.tube_mpc:WeightedDualMPC",
    "dual-gatekeeper": "shieldgym.controllers.dual_gatekeeper:DualGatekeeper",
}


def _nrto_agents(pilots: str, robot: str) -> dict[str, str]:
    return {
        "random": "shieldgym.controllers.baselines:RandomAgent",
        "naive": f"shieldgym.controllers.{pilots}:Naive{robot}",
        "reckless": f"shieldgym.controllers.{pilots}:Reckless{robot}",
        "nrto": "shieldgym.controllers.nrto.agents:NRTOAgent",
        "nrto-le": "shieldgym.controllers.nrto.agents:NRTOLEAgent",
        "nominal-trajopt": "shieldgym.controllers.nrto.agents:NominalAgent",
    }


ENVIRONMENTS = {
    "DragQuadrotor-v0": Environment(
        "shieldgym.envs.drag_quadrotor:DragQuadrotorEnv",
        "shieldgym.envs.drag_quadrotor:DragQuadrotorVectorEnv",
        "Quadrotor in a room, with unknown quadratic drag",
        400,
        ("gatekeeper",),
        _DRAG_AGENTS,
    ),
    "VectorDragQuadrotor-v0": Environment(
        "shieldgym.envs.drag_quadrotor:VectorDragQuadrotorEnv",
        "shieldgym.envs.drag_quadrotor:VectorDragQuadrotorVectorEnv",
        "Quadrotor in a narrow corridor, with unknown linear and quadratic drag",
        400,
        ("gatekeeper",),
        _DRAG_AGENTS,
    ),
    "Unicycle-v0": Environment(
        "shieldgym.envs.course:UnicycleEnv",
        "shieldgym.envs.course:UnicycleVectorEnv",
        "Unicycle among obstacles, with a fixed time and a budget of disturbance",
        300,
        ("nrto",),
        _nrto_agents("pilots", "Unicycle"),
    ),
    "Quadcopter-v0": Environment(
        "shieldgym.envs.course:QuadcopterEnv",
        "shieldgym.envs.course:QuadcopterVectorEnv",
        "Rigid-body quadcopter among obstacles, with a fixed time and a budget of disturbance",
        300,
        ("nrto",),
        _nrto_agents("pilots", "Quadcopter"),
    ),
    "Franka-v0": Environment(
        "shieldgym.envs.franka:FrankaEnv",
        "shieldgym.envs.franka:FrankaVectorEnv",
        "Seven-joint arm over a table and among balls, with an unknown payload",
        800,
        ("gatekeeper", "nrto"),
        _nrto_agents("arm_pilots", "Arm"),
    ),
}

SHIELDS = {"gatekeeper": "shieldgym.wrappers:Gatekeeper", "nrto": "shieldgym.wrappers:RobustPolicy"}
PAPERS = {
    "dual-gatekeeper": "shieldgym.evaluation.reproductions.dual_gatekeeper:run",
    "nrto": "shieldgym.evaluation.reproductions.nrto:run",
}
ALGORITHMS = {"ppo": "shieldgym.learners.ppo:PPOLearner"}

# By the class of `problem`: the gatekeeper's tube, and the estimator behind `SetMembership`.
TUBES = {
    "DragProblem": "shieldgym.shields.drag_tube:DragTube",
    "ArmProblem": "shieldgym.shields.arm_tube:ArmTube",
}
ESTIMATORS = {
    "DragProblem": "shieldgym.learners.set_membership:DragEstimator",
    "ArmProblem": "shieldgym.learners.payload:PayloadEstimator",
}
# Likewise: its episodes as NRTO sees them, a `models.planning.Planning`.
PLANNING = {
    "CourseProblem": "shieldgym.models.course:CourseProblem.planning",
    "ArmProblem": "shieldgym.models.arm_planning:ArmPlanning",
}


def load(path: str) -> Any:
    """Import `module:attribute`."""
    return pkgutil.resolve_name(path)


def environment_name(env_id: str) -> str:
    """Return the key in `ENVIRONMENTS` of an id given with or without its namespace."""
    name = str(env_id).removeprefix(f"{NAMESPACE}:").removeprefix(f"{NAMESPACE}/")
    check_choice("environment", name, ENVIRONMENTS)
    return name


def entry_of(env: object) -> Environment:
    """Return the entry of an unwrapped single or vector environment, or of its nearest base."""
    for kind in type(env).__mro__:
        for entry in ENVIRONMENTS.values():
            if f"{kind.__module__}:{kind.__name__}" in (
                entry.entry_point,
                entry.vector_entry_point,
            ):
                return entry
    raise InputError(
        f"{type(env).__name__} is not registered. Choose from: {', '.join(ENVIRONMENTS)}."
    )


def load_for_problem(table: Mapping[str, str], problem: object, what: str) -> Any:
    """Load the entry of one of the last three tables for a problem's class or its nearest base."""
    for kind in type(problem).__mro__:
        if kind.__name__ in table:
            return load(table[kind.__name__])
    raise InputError(
        f"{what} does not support {type(problem).__name__}. It supports: {', '.join(table)}."
    )
