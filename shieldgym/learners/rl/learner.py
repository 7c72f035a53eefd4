"""What the algorithms share: normalisation, the training loop, checkpoints and plain policies."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common import logger
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.learners.policy import Policy
from shieldgym.learners.rl.seeds import first_seed
from shieldgym.learners.rl.tuning import Tuning


class Learner(ABC):
    """Trains on a Stable-Baselines3 `VecEnv`, seeing only the observation's `columns`.

    Attributes:
        first_seed: The seed of the first environment's next reset. The others' follow it.
    """

    shielded = True
    """Whether `train` puts it behind the environment's shield by default."""
    takes_choices = True
    """Whether it can learn discrete actions."""

    def __init__(self, envs: Any, seed: int, tuning: Tuning, columns: list[int]) -> None:
        self._seed, self._tuning, self._columns = seed, tuning, columns
        self.first_seed = first_seed(seed, 0)
        self._size = envs.observation_space.shape[0]
        self._envs = VecNormalize(self._shaped(_Selected(envs, columns)), gamma=tuning.discount)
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

    def learn(self, on_step: Callable[[list[dict[str, Any]]], None]) -> None:
        """Train to at least the tuning's steps, and pass on the infos of each step of the batch."""

        def callback(variables: dict[str, Any], _: dict[str, Any]) -> bool:
            on_step(variables["infos"])
            return True

        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # the network is too small to gain from more
        try:
            steps = max(self._tuning.steps - self.model.num_timesteps, 1)
            self.model.learn(steps, callback, reset_num_timesteps=False)
        finally:
            torch.set_num_threads(threads)
            self.model.logger.close()

    def policy(self) -> Policy:
        """Copy the current network and its normalisation into plain arrays."""
        layers, deviation, squashed = self._actor()
        weights = [layer.weight.detach().numpy().copy() for layer in layers]
        statistics: Any = self._envs.obs_rms
        mean, scale = np.zeros(self._size), np.ones(self._size)
        mean[self._columns] = statistics.mean
        scale[self._columns] = np.sqrt(statistics.var + self._envs.epsilon)
        first = np.zeros((len(weights[0]), self._size), np.float32)
        first[:, self._columns] = weights[0]
        return Policy(
            mean=mean,
            scale=scale,
            clip=float(self._envs.clip_obs),
            weights=[first, *weights[1:]],
            biases=[layer.bias.detach().numpy().copy() for layer in layers],
            deviation=deviation.detach().numpy(),
            squashed=squashed,
        )

    def state(self) -> dict[str, Any]:
        """Return what `restore` needs, as tensors and plain values."""
        moments = {
            name: {key: torch.tensor(x) for key, x in vars(getattr(self._envs, name)).items()}
            for name in ("obs_rms", "ret_rms")
        }
        parameters = self.model.get_parameters()
        return {"steps": self.model.num_timesteps, "parameters": parameters, "moments": moments}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `state`, in new episodes."""
        self.model.set_parameters(state["parameters"])
        self.model.num_timesteps = state["steps"]
        for name, moments in state["moments"].items():
            vars(getattr(self._envs, name)).update({key: x.numpy() for key, x in moments.items()})
        self.first_seed = first_seed(self._seed, state["steps"])
        self.model.set_random_seed(self.first_seed)

    def _shaped(self, envs: Any) -> Any:
        return envs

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


class _Selected(VecEnvWrapper):
    def __init__(self, envs: Any, columns: list[int]) -> None:
        space, self._columns = envs.observation_space, columns
        low, high = space.low[columns].astype(float), space.high[columns].astype(float)
        super().__init__(envs, type(space)(low, high, dtype=float))

    def reset(self) -> Array:
        return np.asarray(self.venv.reset())[:, self._columns]

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        for i in np.flatnonzero(ended):
            infos[i]["terminal_observation"] = infos[i]["terminal_observation"][self._columns]
        return np.asarray(observations)[:, self._columns], rewards, ended, infos
