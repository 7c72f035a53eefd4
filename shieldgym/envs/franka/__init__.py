"""A Franka FR3 that must reach a goal, after section V-C of Wang, Abdul and Theodorou."""

from shieldgym.envs.core.single import PlantEnv
from shieldgym.envs.core.vector import PlantVectorEnv
from shieldgym.envs.franka.plant import FrankaPlant
from shieldgym.envs.franka.scenario import FrankaScenario

__all__ = ["FrankaEnv", "FrankaScenario", "FrankaVectorEnv"]


class FrankaEnv(PlantEnv):
    """Bring the flange into a cube, with an unknown payload, clear of obstacles and of itself.

    ## Actions
    Joint torques on top of gravity compensation for the bare arm, as fractions of their limits.

    ## Observations
    The measured `state` (the joints' `position` and `velocity`), the `time`, the `flange`, the
    `goal` and `goal_offset`, and five `obstacle_centers` and `obstacle_radii`, which are 0 where
    there are fewer balls. A scenario may append its boxes, and proximity sensors.

    ## Reward
    Ten times the metres that the flange gains towards the goal, less the scenario's `step_cost` and
    0.005 ‖action‖² a step, plus 10 on arrival. Violations are reported in `info["cost"]`, not in
    the reward.

    ## Start
    At rest, near the layout's start.

    ## End
    Terminated on arrival, when a joint passes 20 rad/s, and at a violation if asked. Truncated
    after 800 steps, or at the scenario's `time_limit`. The decoupled model is terminated after 30.

    ## Arguments
    Those of `shieldgym.envs.options.Options`, and `render_mode`. Scenarios: `FrankaScenario`.
    """

    plant_class = FrankaPlant


class FrankaVectorEnv(PlantVectorEnv):
    """A batch of `FrankaEnv`."""

    plant_class = FrankaPlant
