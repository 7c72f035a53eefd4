"""What a learner is told by the environments that it trains in."""

from typing import Any, NamedTuple, Protocol

from shieldgym.arrays import Array

__all__ = ["TrainingEpisode"]


class TrainingEpisode(NamedTuple):
    """An episode that ended during training. `train` gives one to its callback, and logs it.

    Attributes:
        steps: How many steps the run had taken by then, in all environments.
        env_index: Which environment of the batch it ran in.
        length: Its own steps.
        return_: The sum of its rewards, without any penalty or bonus of training.
        cost: The sum of its `info["cost"]`, or None if the environment gives none.
        violations: Its steps with a cost above 0, or None likewise.
        interventions: Its steps at which the shield overrode the action.
        success: Its last `info["is_success"]`, or None if there is none.
        multiplier: The Lagrange multiplier when it ended, or None if the algorithm has none.
    """

    steps: int
    env_index: int
    length: int
    return_: float
    cost: float | None
    violations: int | None
    interventions: int
    success: bool | None
    multiplier: float | None = None


class Step(NamedTuple):
    """One step of every environment. Those that ended have already begun their next episode.

    Attributes:
        observations: Flattened, and of the new episode where one began.
        cut: Whether an episode was truncated, so that its future still has a value.
        last_observations: The last of each episode that `ended`, in order.
        margins: `info["margin"]`, or infinity where there is none.
        executed: The actions that ran, on the learner's scale, or None if no shield says.
        episodes: Those that `ended`.
    """

    observations: Array
    rewards: Array
    ended: Array
    cut: Array
    last_observations: Array
    costs: Array
    margins: Array
    intervened: Array
    certified: Array
    executed: Array | None
    episodes: list[TrainingEpisode]


class Environments(Protocol):
    """A batch with flat observations, and actions from −1 to 1 or choices that count from 0.

    Attributes:
        choices: How many actions there are to choose from, or None if they are continuous.
    """

    num_envs: int
    observation_size: int
    action_size: int
    choices: int | None

    @property
    def layout(self) -> dict[str, slice]:
        """The slice of the observation for each of its named parts."""

    def spaces(self, inputs: int, outputs: int) -> tuple[Any, Any]:
        """Return the observation space and the action space of a network of this size."""

    def reset(self, seeds: list[int | None]) -> Array: ...

    def step(self, actions: Array) -> Step: ...
