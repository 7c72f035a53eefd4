"""What the algorithms share: normalisation, the training loop, checkpoints and plain policies."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common import logger
from stable_baselines3.common.vec_env import VecNormalize

from shieldgym.errors import InputError
from shieldgym.learners.features import Features
from shieldgym.learners.policy import Policy
from shieldgym.learners.rl.feed import Feed
from shieldgym.learners.rl.multipliers import Multiplier
from shieldgym.learners.rl.seeds import first_seed
from shieldgym.learners.rl.steps import Environments, Step
from shieldgym.learners.rl.tuning import TEACH, Tuning


class Tanh(torch.nn.Module):
    """The hyperbolic tangent by way of the sigmoid, which torch computes faster on a CPU."""

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        return 2 * torch.sigmoid(2 * values) - 1


ACTIVATIONS: dict[str, type[torch.nn.Module]] = {"tanh": Tanh, "relu": torch.nn.ReLU}


class Learner(ABC):
    """Trains a Stable-Baselines3 model on a batch of environments.

    Args:
        features: What the network sees, and what its outputs mean. None is the observation and
            the action themselves.
        columns: The entries of the observation that the network sees, if not all.

    Attributes:
        first_seed: The seed of the first environment's next reset. The others' follow it.
        multiplier: A constrained algorithm's price of cost.
    """

    shielded = True
    """Whether `train` puts it behind the environment's shield by default."""
    recipe = TEACH
    """The recipe that `train` gives it by default."""
    takes_choices = True
    """Whether it can learn discrete actions."""
    multiplier_class: type[Multiplier] | None = None

    def __init__(
        self,
        envs: Environments,
        seed: int,
        tuning: Tuning,
        features: Features | None = None,
        columns: list[int] | None = None,
    ) -> None:
        self._seed, self._tuning, self._features, self._columns = seed, tuning, features, columns
        self.first_seed, self._size = first_seed(seed, 0), envs.observation_size
        self.multiplier = None if self.multiplier_class is None else self.multiplier_class(tuning)
        self._feed = Feed(envs, tuning, features or Features({}, self._size), columns)
        self._envs = VecNormalize(self._feed, gamma=tuning.discount)
        self.model = self._new_model(
            policy="MlpPolicy",
            env=self._envs,
            learning_rate=lambda remaining: tuning.learning_rate * max(remaining, 0.05),
            gamma=tuning.discount,
            seed=self.first_seed,
            device="cpu",
        )
        self.model.set_logger(logger.Logger(None, []))

    def log_to(self, folder: Path) -> None:
        """Write TensorBoard's files there, if it is installed."""
        if logger.SummaryWriter is not None:
            self.model.set_logger(logger.Logger(None, [_Events(folder)]))

    def learn(self, on_step: Callable[[Step], None]) -> None:
        """Train to at least the tuning's steps, and pass on each step of the batch."""

        def count(step: Step) -> None:
            on_step(step)
            if self.multiplier is not None:
                self.multiplier.count(step)
            self._feed.price = self._price()

        self._feed.on_step, self._feed.price = count, self._price()
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # the network is too small to gain from more
        try:
            left = max(self._tuning.steps - self._feed.steps, 1)
            self.model.learn(-(-left // self._tuning.action_repeat), reset_num_timesteps=False)
        finally:
            torch.set_num_threads(threads)
            self.model.logger.close()

    def policy(self) -> Policy:
        """Copy the current network and its normalisation into plain arrays."""
        layers, deviation, squashed = self._actor()
        weights = [layer.weight.detach().numpy().copy() for layer in layers]
        statistics: Any = self._envs.obs_rms
        mean, scale = statistics.mean.copy(), np.sqrt(statistics.var + self._envs.epsilon)
        if self._columns is not None:
            table = np.zeros((2 + len(weights[0]), self._size))
            table[1], table[:, self._columns] = 1.0, [mean, scale, *weights[0]]
            mean, scale, weights[0] = table[0], table[1], table[2:].astype(np.float32)
        return Policy(
            mean=mean,
            scale=scale,
            clip=float(self._envs.clip_obs),
            weights=weights,
            biases=[layer.bias.detach().numpy().copy() for layer in layers],
            deviation=deviation.detach().numpy(),
            squashed=squashed,
            features=self._features,
            activation=self._tuning.activation,
        )

    def state(self) -> dict[str, Any]:
        """Return what `restore` needs, as tensors and plain values."""
        moments = {
            name: {key: torch.tensor(x) for key, x in vars(getattr(self._envs, name)).items()}
            for name in ("obs_rms", "ret_rms")
        }
        return {
            "steps": self._feed.steps,
            "parameters": self.model.get_parameters(),
            "moments": moments,
            "teacher": self._feed.teacher.state(),
            **({} if self.multiplier is None else self.multiplier.state()),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `state`, in new episodes."""
        self.model.set_parameters(state["parameters"])
        self._feed.steps = state["steps"]
        self.model.num_timesteps = state["steps"] // self._tuning.action_repeat
        if "teacher" in state:  # which checkpoint format 1 lacks
            self._feed.teacher.restore(state["teacher"])
        if self.multiplier is not None:
            self.multiplier.restore(state)
        for name, moments in state["moments"].items():
            vars(getattr(self._envs, name)).update({key: x.numpy() for key, x in moments.items()})
        self.first_seed = first_seed(self._seed, state["steps"])
        self.model.set_random_seed(self.first_seed)

    def _price(self) -> float:
        """Return what a unit of cost takes from the reward now."""
        return 0.0

    @abstractmethod
    def _new_model(self, **keywords: Any) -> Any: ...

    @abstractmethod
    def _actor(self) -> tuple[list[Any], Any, bool]:
        """Return the linear layers, the noise's deviation, and whether a tanh follows them."""


class _Events(logger.TensorBoardOutputFormat):
    """Words a full disk, which TensorBoard reports from any of its calls, as other writes do."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._attempt(super().__init__, str(folder))

    def write(self, *arguments: Any, **keywords: Any) -> None:
        self._attempt(super().write, *arguments, **keywords)

    def close(self) -> None:
        self._attempt(super().close)

    def _attempt(self, call: Callable[..., None], *arguments: Any, **keywords: Any) -> None:
        try:
            call(*arguments, **keywords)
        except OSError as error:
            raise InputError(f"Cannot write to {self._folder}: {error.strerror}.") from error
