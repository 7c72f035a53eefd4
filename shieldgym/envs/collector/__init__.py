"""The robot that finds objects and fetches them to a depot, in the least time."""

from shieldgym.envs.collector.plant import CollectorPlant
from shieldgym.envs.collector.scenario import CollectorScenario
from shieldgym.envs.core.single import PlantEnv
from shieldgym.envs.core.vector import PlantVectorEnv

__all__ = ["CollectorEnv", "CollectorScenario", "CollectorVectorEnv"]


class CollectorEnv(PlantEnv):
    """Find every object, stop on it to pick it up, and stop at the depot to drop the load.

    ## Actions
    The force along x and y, as a fraction of its limit. It is projected onto the unit disc.

    ## Observations
    Measured `position`, `velocity` and `mass`; a `goal` and its `goal_offset`; `object_offsets` and
    `object_states`; the `obstacle_direction` and `obstacle_clearance` of the nearest known
    surface; and `explored`, a 10 × 10 map. A scenario with `range_sensors` adds `ranges`. Nothing
    in them depends on what has not been sensed.

    ## Reward
    Less `step_cost` a step, by default 0.01. Plus 0.1 for each metre gained towards the goal, 10
    for searching the whole field, and for each object 1 at its detection, 2 at its pick-up and 3 at
    its drop-off.

    ## Start
    At rest at the depot, in a field with newly drawn objects and obstacles.

    ## End
    Terminated when every object is delivered, and at a violation if asked. Truncated after 3,000
    steps (300 s), or at the scenario's `time_limit`.

    ## Arguments
    Those of `shieldgym.envs.options.Options`, and `render_mode`. Scenarios: `CollectorScenario`.
    """

    plant_class = CollectorPlant


class CollectorVectorEnv(PlantVectorEnv):
    """A batch of `CollectorEnv`."""

    plant_class = CollectorPlant
