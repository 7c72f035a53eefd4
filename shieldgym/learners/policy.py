"""A trained policy as plain arrays: it opens without pickle and runs without torch."""

import functools
import itertools
import operator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_integer
from shieldgym.files import PathLike, read_arrays, write_arrays
from shieldgym.learners.features import Features

__all__ = ["Policy", "load_policy"]

FORMAT_VERSION = 3
"""Format 2 added `action_range` and `first_choice`, and format 3 `features` and `activation`."""
ACTIVATIONS: dict[str, Any] = {"tanh": np.tanh, "relu": functools.partial(np.maximum, 0.0)}
FILE_NAME = "policy.npz"
_KIND = "a trained policy"


@dataclass(eq=False)
class Policy:
    """A network of the normalised observation: a Gaussian's mean, or scores of choices.

    Attributes:
        mean: With `scale` and `clip`, the normalisation clip((observation − mean) / scale).
        weights: One matrix for each layer, of shape (outputs, inputs).
        biases: One vector for each layer.
        deviation: The standard deviation of each action when it is not deterministic.
        squashed: A tanh brings the action within its limits, as in SAC. Otherwise it is clipped.
        training: How it was trained, and with how many violations.
        action_range: The least and the greatest action, which −1 and 1 stand for, if they are
            others. Its shape is (2, *action shape).
        first_choice: The least action, if they are discrete. The network then scores each choice.
        features: What the network gets in place of the observation, and what its outputs mean.
            `mean`, `scale` and `deviation` then describe those inputs and outputs.
        activation: What follows each hidden layer: "tanh" or "relu".
    """

    mean: Array
    scale: Array
    clip: float
    weights: list[Array]
    biases: list[Array]
    deviation: Array
    squashed: bool = False
    training: dict[str, Any] = field(default_factory=dict)
    action_range: Array | None = None
    first_choice: int | None = None
    features: Features | None = None
    activation: str = "tanh"

    def __post_init__(self) -> None:
        self.set_random_seed(0)

    @property
    def observation_size(self) -> int:
        return len(self.mean) if self.features is None else self.features.size

    @property
    def action_size(self) -> int:
        """The length of a flattened action, or the number of choices."""
        if self.features is None or self.first_choice is not None:
            return len(self.deviation)
        return self.predict(np.ones(self.observation_size))[0].size

    def set_random_seed(self, seed: int) -> None:
        self._generator = np.random.default_rng([check_integer("seed", seed, low=0), 1])

    def predict(
        self,
        observation: npt.ArrayLike,
        state: Any = None,
        episode_start: npt.ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """Return the action for an observation in SI units, or for each row of a batch."""
        values = np.asarray(observation, float)
        if values.shape[-1:] != (size := self.observation_size,):
            raise InputError(f"This policy takes observations of size {size}, not {values.shape}.")
        if self.features is not None:
            batch, rows = values.shape[:-1], values.reshape(-1, size)
            values = self.features.inputs(rows).reshape(*batch, len(self.mean))
        values = ((values - self.mean) / self.scale).clip(-self.clip, self.clip)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            values = (ACTIVATIONS[self.activation](values) if depth else values) @ weight.T + bias
        if self.first_choice is not None:
            noise = 0.0 if deterministic else self._generator.gumbel(size=values.shape)
            return np.asarray(self.first_choice + (values + noise).argmax(axis=-1)), None
        if not deterministic:
            values = self._generator.normal(values, self.deviation)
        actions = np.tanh(values) if self.squashed else values.clip(-1.0, 1.0)
        if self.features is not None:
            actions = self.features.actions(actions.reshape(len(rows), -1), rows).clip(-1.0, 1.0)
            actions = actions.reshape(*batch, actions.shape[1])
        if self.action_range is None:
            return actions.astype(np.float32), None
        low, high = self.action_range.astype(float)
        actions = actions.reshape((*actions.shape[:-1], *low.shape))
        actions = (0.5 * (high + low) + 0.5 * (high - low) * actions).clip(low, high)
        return actions.astype(self.action_range.dtype), None

    def save(self, path: PathLike) -> None:
        """Save it in the oldest format that holds it."""
        header = {"clip": self.clip, "squashed": self.squashed, "training": self.training}
        arrays: dict[str, Any] = {
            "mean": self.mean,
            "scale": self.scale,
            "deviation": self.deviation,
        }
        for k, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            arrays[f"weight_{k}"], arrays[f"bias_{k}"] = weight, bias
        if self.action_range is not None:
            arrays["action_range"] = self.action_range
        if self.first_choice is not None:
            header["first_choice"] = self.first_choice
        version = 2 if "action_range" in arrays or "first_choice" in header else 1
        if self.features is not None:
            header["features"], version = self.features.header(), 3
        if self.activation != "tanh":
            header["activation"], version = self.activation, 3
        write_arrays(path, _KIND, version, header, arrays)


def load_policy(path: PathLike) -> Policy:
    """Open a `policy.npz`, or the folder that `train` wrote it to."""
    path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    with read_arrays(path, _KIND, FORMAT_VERSION) as (header, arrays):
        return _assemble(header, arrays)


def _assemble(header: dict[str, Any], arrays: Any) -> Policy:
    layers = range(sum(name.startswith("weight_") for name in arrays))
    policy = Policy(
        mean=arrays["mean"],
        scale=arrays["scale"],
        clip=float(header["clip"]),
        weights=[arrays[f"weight_{k}"] for k in layers],
        biases=[arrays[f"bias_{k}"] for k in layers],
        deviation=arrays["deviation"],
        squashed=bool(header.get("squashed")),
        training=dict(header["training"]),
        action_range=arrays.get("action_range"),
        first_choice=operator.index(header["first_choice"]) if "first_choice" in header else None,
        features=Features.from_header(header["features"]) if "features" in header else None,
        activation=str(header.get("activation", "tanh")),
    )
    sizes = [policy.mean.size, *(bias.size for bias in policy.biases)]
    vectors = [one.shape for one in (policy.scale, policy.mean, *policy.biases)]
    matrices = [weight.shape[::-1] for weight in policy.weights]
    if vectors != [(n,) for n in (sizes[0], *sizes)] or matrices != list(itertools.pairwise(sizes)):
        raise ValueError("its layers do not fit each other")
    if policy.activation not in ACTIVATIONS:
        raise ValueError(f"its activation is {policy.activation!r:.40}")
    if not (policy.scale > 0).all():
        raise ValueError("its normalisation has a scale that is not positive")
    action, _ = policy.predict(np.ones(policy.observation_size))
    outputs = policy.biases[-1] if policy.biases else policy.mean
    finite = all(np.isfinite(part).all() for part in (action, *policy.weights, *policy.biases))
    if outputs.shape != policy.deviation.shape or not finite:
        raise ValueError("its layers do not give a finite action")
    return policy
