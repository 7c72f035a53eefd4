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
        shields: The names, from `SHIELDS`, of the certified shields that work on it.
        agents: Agent names, and classes that are built from the environment's `problem`.
        filters: The names, also from `SHIELDS`, of those that work on it without a proof. They run
            only when asked for.
    """

    entry_point: str
    vector_entry_point: str
    summary: str
    max_episode_steps: int
    shields: tuple[str, ...]
    agents: Mapping[str, str]
    filters: tuple[str, ...] = ()


FILTERS = ("cbf", "mpsc")
"""The shields that certify nothing."""
_DRAG_AGENTS = {
    "random": "shieldgym.controllers.baselines.uniform:RandomAgent",
    "naive": "shieldgym.controllers.baselines.drag_quadrotor:NaivePilot",
    "reckless": "shieldgym.controllers.baselines.drag_quadrotor:RecklessPilot",
    "tube-mpc": "shieldgym.controllers.tube_mpc:TubeMPC",
    "adaptive-tube-mpc": "shieldgym.controllers.tube_mpc:AdaptiveTubeMPC",
    "weighted-dual-mpc": "shieldgym.controllers.tube_mpc:WeightedDualMPC",
    "dual-gatekeeper": "shieldgym.controllers.dual_gatekeeper:DualGatekeeper",
}


def _nrto_agents(pilots: str, robot: str) -> dict[str, str]:
    return {
        "random": "shieldgym.controllers.baselines.uniform:RandomAgent",
        "naive": f"shieldgym.controllers.baselines.{pilots}:Naive{robot}",
        "reckless": f"shieldgym.controllers.baselines.{pilots}:Reckless{robot}",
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
        FILTERS,
    ),
    "VectorDragQuadrotor-v0": Environment(
        "shieldgym.envs.drag_quadrotor:VectorDragQuadrotorEnv",
        "shieldgym.envs.drag_quadrotor:VectorDragQuadrotorVectorEnv",
        "Quadrotor in a narrow corridor, with unknown linear and quadratic drag",
        400,
        ("gatekeeper",),
        _DRAG_AGENTS,
        FILTERS,
    ),
    "Unicycle-v0": Environment(
        "shieldgym.envs.course:UnicycleEnv",
        "shieldgym.envs.course:UnicycleVectorEnv",
        "Unicycle among obstacles, with a fixed time and a budget of disturbance",
        300,
        ("nrto", "gatekeeper"),
        _nrto_agents("course", "Unicycle"),
    ),
    "Quadcopter-v0": Environment(
        "shieldgym.envs.course:QuadcopterEnv",
        "shieldgym.envs.course:QuadcopterVectorEnv",
        "Rigid-body quadcopter among obstacles, with a fixed time and a budget of disturbance",
        300,
        ("nrto", "gatekeeper"),
        _nrto_agents("course", "Quadcopter"),
    ),
    "Franka-v0": Environment(
        "shieldgym.envs.franka:FrankaEnv",
        "shieldgym.envs.franka:FrankaVectorEnv",
        "Seven-joint arm over a table and among balls, with an unknown payload",
        800,
        ("gatekeeper", "nrto"),
        _nrto_agents("franka", "Arm"),
    ),
    "Terrain-v0": Environment(
        "shieldgym.envs.terrain:TerrainEnv",
        "shieldgym.envs.terrain:TerrainVectorEnv",
        "Rover among hills and craters, with unknown drift and grip",
        3000,
        ("gatekeeper",),
        {
            "random": "shieldgym.controllers.baselines.uniform:RandomAgent",
            "naive": "shieldgym.controllers.baselines.terrain:NaiveRover",
            "reckless": "shieldgym.controllers.baselines.terrain:RecklessRover",
            "predicted-reach": "shieldgym.controllers.predicted_reach:PredictedReach",
        },
    ),
    "Collector-v0": Environment(
        "shieldgym.envs.collector:CollectorEnv",
        "shieldgym.envs.collector:CollectorVectorEnv",
        "Robot that finds objects among unseen obstacles, and is slowed by what it carries",
        3000,
        ("gatekeeper",),
        {
            "random": "shieldgym.controllers.baselines.uniform:RandomAgent",
            "naive": "shieldgym.controllers.baselines.collector:NaiveCollector",
            "reckless": "shieldgym.controllers.baselines.collector:RecklessCollector",
            "event-driven-worst-case": "shieldgym.controllers.collection.agents:WorstCase",
            "event-driven-probabilistic": "shieldgym.controllers.collection.agents:Probabilistic",
            "explore-first": "shieldgym.controllers.collection.heuristics:ExploreFirst",
            "collect-first": "shieldgym.controllers.collection.heuristics:CollectFirst",
        },
        FILTERS,
    ),
    "Forest-v0": Environment(
        "shieldgym.envs.forest:ForestEnv",
        "shieldgym.envs.forest:ForestVectorEnv",
        "Multirotor commanded in velocity, among trees that it sees only nearby",
        1200,
        ("gatekeeper",),
        {
            "random": "shieldgym.controllers.baselines.uniform:RandomAgent",
            "naive": "shieldgym.controllers.baselines.forest:NaiveFlier",
            "reckless": "shieldgym.controllers.baselines.forest:RecklessFlier",
            "nmpc": "shieldgym.controllers.nmpc:NMPC",
            "gp-nmpc": "shieldgym.controllers.nmpc:GPNMPC",
        },
    ),
}

SHIELDS = {
    "gatekeeper": "shieldgym.wrappers:Gatekeeper",
    "nrto": "shieldgym.wrappers:RobustPolicy",
    "cbf": "shieldgym.wrappers:ControlBarrier",
    "mpsc": "shieldgym.wrappers:PredictiveFilter",
}
SYSTEM_SHIELDS = ("gatekeeper", *FILTERS)
"""Those that work on a user's `System`."""
PAPERS = {
    "dual-gatekeeper": "shieldgym.evaluation.reproductions.dual_gatekeeper:run",
    "nrto": "shieldgym.evaluation.reproductions.nrto:run",
    "predicted-reach": "shieldgym.evaluation.reproductions.predicted_reach:run",
    "collection": "shieldgym.evaluation.reproductions.collection:run",
    "residual-gp": "shieldgym.evaluation.reproductions.residual_gp:run",
}
ALGORITHMS = {
    "ppo": "shieldgym.learners.rl.ppo:PPOLearner",
    "sac": "shieldgym.learners.rl.sac:SACLearner",
    "ppo-penalty": "shieldgym.learners.rl.ppo:PenaltyPPO",
    "ppo-lagrangian": "shieldgym.learners.rl.ppo:LagrangianPPO",
}

# By the class of `problem`: the gatekeeper's tube, and the estimator behind `SetMembership`.
TUBES = {
    "DragProblem": "shieldgym.shields.drag_quadrotor.tube:DragTube",
    "ArmProblem": "shieldgym.shields.franka.tube:ArmTube",
    "TerrainProblem": "shieldgym.shields.terrain.tube:TerrainTube",
    "CollectorProblem": "shieldgym.shields.collector.tube:CollectorTube",
    "ForestProblem": "shieldgym.shields.forest.tube:ForestTube",
    "CourseProblem": "shieldgym.shields.system.tube:SystemTube",
    "SystemProblem": "shieldgym.shields.system.tube:SystemTube",
}
ESTIMATORS = {
    "DragProblem": "shieldgym.learners.set_membership.drag_quadrotor:DragEstimator",
    "ArmProblem": "shieldgym.learners.set_membership.franka:PayloadEstimator",
    "TerrainProblem": "shieldgym.learners.set_membership.terrain:FieldEstimator",
    "CollectorProblem": "shieldgym.learners.set_membership.collector:LoadMonitor",
    "ForestProblem": "shieldgym.learners.set_membership.forest:RotorDragEstimator",
    "CourseProblem": "shieldgym.learners.set_membership.system:SystemEstimator",
    "SystemProblem": "shieldgym.learners.set_membership.system:SystemEstimator",
}
# Likewise: its episodes as NRTO sees them, a `models.robust.planning.Planning`.
PLANNING = {
    "CourseProblem": "shieldgym.models.course.problem:CourseProblem.planning",
    "ArmProblem": "shieldgym.models.franka.planning:TrackedPlanning",
    "DecoupledArmProblem": "shieldgym.models.franka.planning:DecoupledPlanning",
}
# Likewise: what the `FILTERS` need to know of it.
FILTER_MODELS = {
    "DragProblem": "shieldgym.shields.filters.point_masses:DragModel",
    "CollectorProblem": "shieldgym.shields.filters.point_masses:CollectorModel",
    "SystemProblem": "shieldgym.shields.filters.system:SystemModel",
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
    """Load the entry of one of the last four tables for a problem's class or its nearest base."""
    for kind in type(problem).__mro__:
        if kind.__name__ in table:
            return load(table[kind.__name__])
    raise InputError(
        f"{what} does not support {type(problem).__name__}. It supports: {', '.join(table)}."
    )
