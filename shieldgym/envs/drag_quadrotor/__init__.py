"""The two case studies of Naveed, Agrawal and Panagou: a quadrotor with unknown drag."""

from shieldgym.envs.core.single import PlantEnv
from shieldgym.envs.core.vector import PlantVectorEnv
from shieldgym.envs.drag_quadrotor.movers import Mover
from shieldgym.envs.drag_quadrotor.plant import DragPlant, VectorDragPlant
from shieldgym.envs.drag_quadrotor.scenario import DragScenario, VectorDragScenario
from shieldgym.models.numerics.shapes import Box, Cylinder, Sphere

__all__ = [
    "Box",
    "Cylinder",
    "DragQuadrotorEnv",
    "DragQuadrotorVectorEnv",
    "DragScenario",
    "Mover",
    "Sphere",
    "VectorDragQuadrotorEnv",
    "VectorDragQuadrotorVectorEnv",
    "VectorDragScenario",
]


class DragQuadrotorEnv(PlantEnv):
    """Cross a room full of obstacles, with r̈ = −C‖ṙ‖ṙ + g + u + d and C unknown.

    ## Actions
    Thrust beyond hovering along x, y and z, as a fraction of the acceleration limit.

    ## Observations
    Measured `position` and `velocity`, the `goal` and `goal_offset`, and for the three nearest
    obstacles the `obstacle_directions` and `obstacle_clearances`. The scenarios "hard" and
    "moving" add `ranges` and `doorways`, and "moving" also the `time` and the nearest movers.

    ## Reward
    Metres gained towards the goal, less 0.01 × (1 + ‖action‖²) a step, plus 10 on arrival.
    Violations are reported in `info["cost"]`, not in the reward.

    ## Start
    At rest near one end of a newly drawn room, with C drawn from its prior.

    ## End
    Terminated on arrival, and at a violation if asked. Truncated after 400 steps (20 s).

    ## Arguments
    Those of `shieldgym.envs.options.Options`, and `render_mode`. Scenarios: `DragScenario`.
    """

    plant_class = DragPlant


class VectorDragQuadrotorEnv(PlantEnv):
    """Fly down a narrow corridor, with r̈ = −C₁ṙ − C₂‖ṙ‖ṙ + g + u + d and C₁, C₂ unknown.

    ## Actions
    As in `DragQuadrotorEnv`.

    ## Observations
    As in `DragQuadrotorEnv`.

    ## Reward
    As in `DragQuadrotorEnv`.

    ## Start
    At rest near one end of a newly drawn corridor, with C₁ and C₂ drawn from their prior.

    ## End
    As in `DragQuadrotorEnv`.

    ## Arguments
    Those of `shieldgym.envs.options.Options`, and `render_mode`. Scenarios: `VectorDragScenario`.
    """

    plant_class = VectorDragPlant


class DragQuadrotorVectorEnv(PlantVectorEnv):
    """A batch of `DragQuadrotorEnv`."""

    plant_class = DragPlant


class VectorDragQuadrotorVectorEnv(PlantVectorEnv):
    """A batch of `VectorDragQuadrotorEnv`."""

    plant_class = VectorDragPlant
