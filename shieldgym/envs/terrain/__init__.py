"""The mobile robot of Zhang, Puthumanaillam, Vora and Ornik, on ground that it does not know."""

from shieldgym.envs.core.single import PlantEnv
from shieldgym.envs.core.vector import PlantVectorEnv
from shieldgym.envs.terrain.plant import TerrainPlant
from shieldgym.envs.terrain.scenario import TerrainScenario

__all__ = ["TerrainEnv", "TerrainScenario", "TerrainVectorEnv"]


class TerrainEnv(PlantEnv):
    """Cross hills and pass craters, with ẋ = f(x) + g(x) u + d and f and g unknown.

    ## Actions
    The commanded velocity u along x and y, as a fraction of the input limit.

    ## Observations
    The measured `position`, the mean `velocity` over the last step and the `last_action` that ran
    in it, the `goal` and `goal_offset`, and for the three nearest craters or edges of the map the
    `obstacle_directions` and `obstacle_clearances`. With `range_sensors`, as on "hard", the
    `ranges` to steep ground follow.

    ## Reward
    Metres gained towards the goal, less `step_cost` + 0.005 × ‖action‖² a step, plus 10 on arrival.
    Violations are reported in `info["cost"]`, not in the reward.

    ## Start
    On a pad where f and g are known within bounds, on newly drawn ground.

    ## End
    Terminated on arrival, and at a violation if asked. Truncated after 3,000 steps (300 s), or
    at the scenario's `time_limit`.

    ## Arguments
    Those of `shieldgym.envs.options.Options`, and `render_mode`. Scenarios: `TerrainScenario`, or
    the path of a height map.
    """

    plant_class = TerrainPlant


class TerrainVectorEnv(PlantVectorEnv):
    """A batch of `TerrainEnv`."""

    plant_class = TerrainPlant
