"""The flight of Kulathunga, Hamed and Klimchik: a multirotor in a forest that it does not know."""

from shieldgym.envs.core.single import PlantEnv
from shieldgym.envs.core.vector import PlantVectorEnv
from shieldgym.envs.forest.plant import ForestPlant
from shieldgym.envs.forest.scenario import ForestScenario

__all__ = ["ForestEnv", "ForestScenario", "ForestVectorEnv"]


class ForestEnv(PlantEnv):
    """Cross a forest in a rigid-body multirotor, through its own flight controller.

    ## Actions
    The commanded velocity forwards, to the left and up, and the yaw rate, as fractions of 1.5 m/s
    and 1 rad/s.

    ## Observations
    In the world's frame, the measured `position` and `velocity`, the `goal` and `goal_offset`. In
    the heading frame, `heading_velocity`, `heading_goal`, and the thrust axis's `heading_tilt`. The
    `yaw`, the `sensed_range`, and for up to 24 `trees` within it, nearest first, the offset in the
    heading frame and the radius. Zeros fill the rest. With `range_sensors`, the `ranges` follow.

    ## Reward
    Metres gained towards the goal, less `step_cost` + 0.01 ‖action‖² a step, plus 10 on arrival.
    Violations are reported in `info["cost"]`, not in the reward.

    ## Start
    Hovering near one corner of a newly drawn forest, facing along x.

    ## End
    Terminated on arrival, and at a violation if asked. Truncated after 1,200 steps (120 s),
    or at the scenario's `time_limit`.

    ## Arguments
    Those of `shieldgym.envs.options.Options`, and `render_mode`. Scenarios: `ForestScenario`.
    """

    plant_class = ForestPlant


class ForestVectorEnv(PlantVectorEnv):
    """A batch of `ForestEnv`."""

    plant_class = ForestPlant
