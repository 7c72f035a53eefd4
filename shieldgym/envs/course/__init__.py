"""The benchmarks of Wang, Abdul and Theodorou: reach a goal in a fixed time, among obstacles."""

from shieldgym.envs.core.single import PlantEnv
from shieldgym.envs.core.vector import PlantVectorEnv
from shieldgym.envs.course.plant import QuadcopterPlant, UnicyclePlant
from shieldgym.envs.course.scenario import QuadcopterScenario, UnicycleScenario

__all__ = [
    "QuadcopterEnv",
    "QuadcopterScenario",
    "QuadcopterVectorEnv",
    "UnicycleEnv",
    "UnicycleScenario",
    "UnicycleVectorEnv",
]


class UnicycleEnv(PlantEnv):
    """Drive a unicycle into a square goal in 3 s, while a bounded disturbance shifts its state.

    ## Actions
    Speed and turn rate, as fractions of 3 m/s and 1.5 rad/s.

    ## Observations
    The measured `state` (`position`, `heading`), the `time`, the `goal` and `goal_offset`, and five
    `obstacle_offsets` and `obstacle_radii`, which are 0 where there are fewer obstacles.

    ## Reward
    Metres gained towards the goal, less 0.01 × ‖action − rest‖² a step, plus 10 for ending in it.
    Violations are reported in `info["cost"]`, not in the reward.

    ## Start
    Near one end of one of the scenario's layouts, offset by the first disturbance.

    ## End
    Terminated after the scenario's horizon, and at a violation if asked.

    ## Arguments
    Those of `shieldgym.envs.options.Options`, and `render_mode`. Scenarios: `UnicycleScenario`.
    """

    plant_class = UnicyclePlant


class QuadcopterEnv(PlantEnv):
    """Fly a rigid-body quadcopter, with 12 states, into a cubic goal in 3 s.

    ## Actions
    Thrust from 0 to 15 N, and three body torques within ±0.5 N m.

    ## Observations
    As in `UnicycleEnv`, where the `state` is `position`, `velocity`, `attitude` (roll, pitch and
    yaw) and `body_rates`.

    ## Reward
    As in `UnicycleEnv`.

    ## Start
    As in `UnicycleEnv`, level and at rest.

    ## End
    As in `UnicycleEnv`, and when a body rate passes 20 rad/s, which is a violation.

    ## Arguments
    Those of `shieldgym.envs.options.Options`, and `render_mode`. Scenarios: `QuadcopterScenario`.
    """

    plant_class = QuadcopterPlant


class UnicycleVectorEnv(PlantVectorEnv):
    """A batch of `UnicycleEnv`."""

    plant_class = UnicyclePlant


class QuadcopterVectorEnv(PlantVectorEnv):
    """A batch of `QuadcopterEnv`."""

    plant_class = QuadcopterPlant
