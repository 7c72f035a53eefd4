"""The built-in shields and environments. They are named by import path, so nothing loads yet."""

from pathlib import Path
from typing import Any

from shieldgym.factory.registration import register, register_shield
from shieldgym.factory.teaching import TEACHING

_POLICIES = Path(__file__).parents[1] / "learners" / "policies"
_DRAG_AGENTS = {
    "naive": "baselines.drag_quadrotor:NaivePilot",
    "reckless": "baselines.drag_quadrotor:RecklessPilot",
    "tube-mpc": "tube_mpc:TubeMPC",
    "adaptive-tube-mpc": "tube_mpc:AdaptiveTubeMPC",
    "weighted-dual-mpc": "tube_mpc:WeightedDualMPC",
    "dual-gatekeeper": "dual_gatekeeper:DualGatekeeper",
}
_COURSE_TUNING = {"steps": 100_000, "num_envs": 32, "rollout": 1920, "log_deviation": -1.0}


def register_builtins() -> None:
    for name, wrapper, certified in (
        ("gatekeeper", "Gatekeeper", True),
        ("nrto", "RobustPolicy", True),
        ("cbf", "ControlBarrier", False),
        ("mpsc", "PredictiveFilter", False),
    ):
        register_shield(
            name, f"shieldgym.wrappers:{wrapper}", certified=certified, everywhere=False
        )
    _register(
        "DragQuadrotor-v0",
        "drag_quadrotor",
        _DRAG_AGENTS,
        summary="Quadrotor in a room, with unknown quadratic drag",
        max_episode_steps=400,
        shields=("gatekeeper", "cbf", "mpsc"),
    )
    _register(
        "VectorDragQuadrotor-v0",
        "drag_quadrotor",
        _DRAG_AGENTS,
        summary="Quadrotor in a narrow corridor, with unknown linear and quadratic drag",
        max_episode_steps=400,
        shields=("gatekeeper", "cbf", "mpsc"),
    )
    _register(
        "Unicycle-v0",
        "course",
        _nrto_agents("course", "Unicycle"),
        summary="Unicycle among obstacles, with a fixed time and a budget of disturbance",
        max_episode_steps=300,
        shields=("nrto", "gatekeeper"),
        tuning=_COURSE_TUNING,
    )
    _register(
        "Quadcopter-v0",
        "course",
        _nrto_agents("course", "Quadcopter"),
        summary="Rigid-body quadcopter among obstacles, with a fixed time and a budget of "
        "disturbance",
        max_episode_steps=300,
        shields=("nrto", "gatekeeper"),
        tuning={
            **_COURSE_TUNING,
            "steps": 200_000,
            "inputs": ("state", "time", "goal_offset"),
            "discount": 1.0,
            "log_deviation": -2.0,
        },
    )
    _register(
        "Franka-v0",
        "franka",
        _nrto_agents("franka", "Arm"),
        summary="Seven-joint arm over a table and among balls, with an unknown payload",
        max_episode_steps=800,
        shields=("gatekeeper", "nrto"),
        tuning={"inputs": ("state", "flange", "goal_offset"), "epochs": 5, "discount": 0.98},
    )
    _register(
        "Terrain-v0",
        "terrain",
        {
            "naive": "baselines.terrain:NaiveRover",
            "reckless": "baselines.terrain:RecklessRover",
            "predicted-reach": "predicted_reach:PredictedReach",
        },
        summary="Rover among hills and craters, with unknown drift and grip",
        max_episode_steps=3000,
        shields=("gatekeeper",),
        tuning={
            "num_envs": 128,
            "epochs": 4,
            "steps": 2_000_000,
            "episode_steps": 600,
            "inputs": ("velocity", "last_action", "goal_direction", "obstacle_nearness"),
            "discount": 0.997,
        },
    )
    _register(
        "Collector-v0",
        "collector",
        {
            "naive": "baselines.collector:NaiveCollector",
            "reckless": "baselines.collector:RecklessCollector",
            "event-driven-worst-case": "collection.agents:WorstCase",
            "event-driven-probabilistic": "collection.agents:Probabilistic",
            "explore-first": "collection.heuristics:ExploreFirst",
            "collect-first": "collection.heuristics:CollectFirst",
        },
        summary="Robot that finds objects among unseen obstacles, and is slowed by what it carries",
        max_episode_steps=3000,
        shields=("gatekeeper", "cbf", "mpsc"),
        tuning={
            "steps": 2_500_000,
            "epochs": 5,
            "discount": 0.995,
            "log_deviation": -0.8,
            "inputs": ("velocity", "mass", "goal_offset", "goal_direction", "obstacle_nearness"),
        },
    )
    _register(
        "Forest-v0",
        "forest",
        {
            "naive": "baselines.forest:NaiveFlier",
            "reckless": "baselines.forest:RecklessFlier",
            "nmpc": "nmpc:NMPC",
            "gp-nmpc": "nmpc:GPNMPC",
        },
        summary="Multirotor commanded in velocity, among trees that it sees only nearby",
        max_episode_steps=1200,
        shields=("gatekeeper",),
        tuning={
            "steps": 500_000,
            "inputs": ("heading_velocity", "heading_goal", "heading_tilt", "trees:9"),
            "epochs": 5,
        },
    )


def _register(name: str, robot: str, controllers: dict[str, str], **details: Any) -> None:
    """Spell out the paths of an environment's classes, its controllers and its trained policies."""
    stem = f"shieldgym.envs.{robot}:{name.partition('-')[0]}"
    controllers = {"random": "baselines.uniform:RandomAgent", **controllers}
    agents = {key: f"shieldgym.controllers.{path}" for key, path in controllers.items()}
    if robot != "course":
        agents["informed"] = f"shieldgym.evaluation.informed.{robot}:Informed"
    levels = [_POLICIES / f"{name}-{one}.npz" for one in TEACHING[name] if one != "default"]
    register(
        name,
        f"{stem}Env",
        make_batch=f"{stem}VectorEnv",
        agents={**agents, "ppo": (_POLICIES / f"{name}.npz", *levels)},
        teaching=TEACHING[name],
        **details,
    )


def _nrto_agents(pilots: str, robot: str) -> dict[str, str]:
    return {
        "naive": f"baselines.{pilots}:Naive{robot}",
        "reckless": f"baselines.{pilots}:Reckless{robot}",
        "nrto": "nrto.agents:NRTOAgent",
        "nrto-le": "nrto.agents:NRTOLEAgent",
        "nominal-trajopt": "nrto.agents:NominalAgent",
    }
