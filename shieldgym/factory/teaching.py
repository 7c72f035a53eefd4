"""The built-in environments' settings for the recipe "teach", by scenario."""

from typing import Any

_FEATURES = "shieldgym.learners.features"
_BATCHED = {"num_envs": 256, "rollout": 8192, "epochs": 4}
# Outputs that stand for a velocity are held for some steps, so that their noise explores further.
_HELD = {
    "num_envs": 256,
    "rollout": 4096,
    "epochs": 5,
    "learning_rate": 2e-3,
    "discount": 0.98,
    "gae_lambda": 0.9,
    "imitation": 1.0,
    "correction_penalty": 0.1,
}
_MAZE = {
    **_HELD,
    "features": f"{_FEATURES}.drag_quadrotor:MazeFeatures",
    "steps": 4_000_000,
    "action_repeat": 3,
    "log_deviation": -0.9,
    "final_log_deviation": -2.0,
    "margin_penalty": 0.05,
    "margin_width": 0.15,
}
_DRAG = {**_BATCHED, "steps": 2_000_000, "margin_penalty": 0.1}

TEACHING: dict[str, dict[str, dict[str, Any]]] = {
    "DragQuadrotor-v0": {"default": _DRAG, "hard": _MAZE, "moving": _MAZE},
    "VectorDragQuadrotor-v0": {"default": _DRAG},
    "Unicycle-v0": {
        "default": {
            **_BATCHED,
            "features": f"{_FEATURES}.course:UnicycleFeatures",
            "steps": 1_500_000,
            "rollout": 4096,
            "learning_rate": 2e-3,
            "imitation": 3.0,
            "intervention_penalty": 0.05,
            "margin_penalty": 0.05,
        }
    },
    "Quadcopter-v0": {
        "default": {
            **_BATCHED,
            "steps": 1_500_000,
            "log_deviation": -1.5,
            "imitation": 3.0,
            "margin_penalty": 0.03,
            "margin_width": 0.2,
        }
    },
    "Franka-v0": {
        "default": {
            **_HELD,
            "features": f"{_FEATURES}.franka:ArmFeatures",
            "steps": 2_000_000,
            "num_envs": 128,
            "rollout": 2048,
            "action_repeat": 8,
            "discount": 0.95,
            "final_log_deviation": -1.2,
            "imitation": 3.0,
            "intervention_penalty": 0.4,
            "margin_penalty": 0.1,
            "margin_width": 0.04,
        },
        "hard": {
            "steps": 5_000_000,
            "action_repeat": 10,
            "discount": 0.97,
            "imitation": 1.0,
            "intervention_penalty": 0.15,
            "ramp": 0.7,
            "margin_width": 0.02,
        },
    },
    "Terrain-v0": {
        "default": {
            **_HELD,
            "features": f"{_FEATURES}.terrain:TerrainFeatures",
            "steps": 12_000_000,
            "episode_steps": 1000,
            "action_repeat": 10,
            "discount": 0.99,
            "log_deviation": -0.3,
            "final_log_deviation": -1.2,
            "intervention_penalty": 0.03,
            "margin_penalty": 0.1,
            "margin_width": 0.2,
        },
        "hard": {
            "steps": 10_000_000,
            "discount": 0.98,
            "final_log_deviation": -1.0,
            "intervention_penalty": 0.02,
        },
    },
    "Collector-v0": {
        "default": {
            **_HELD,
            "features": f"{_FEATURES}.collector:CollectorFeatures",
            "steps": 5_000_000,
            "episode_steps": 1500,
            "action_repeat": 5,
            "final_log_deviation": -1.3,
            "margin_penalty": 0.1,
            "margin_width": 0.15,
        },
        "hard": {"steps": 6_000_000, "activation": "relu", "margin_penalty": 0.05},
    },
    "Forest-v0": {
        "default": {
            **_HELD,
            "features": f"{_FEATURES}.forest:ForestFeatures",
            "steps": 1_500_000,
            "action_repeat": 2,
            "imitation": 3.0,
            "correction_penalty": 0.3,
            "margin_penalty": 0.1,
        },
        "hard": {
            "steps": 6_000_000,
            "activation": "relu",
            "novelty_bonus": 0.5,
            "action_repeat": 5,
            "log_deviation": -0.3,
            "final_log_deviation": -1.2,
            "imitation": 0.5,
            "correction_penalty": 0.05,
            "margin_penalty": 0.0,
        },
    },
}
