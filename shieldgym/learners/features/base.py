"""The fixed functions before and after a policy's network."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.problem import Problem

_OURS, _LARGEST = "shieldgym.learners.features.", 10**6
_DEFINED: dict[str, type["Features"]] = {}


@dataclass(frozen=True)
class Features:
    """Restates observations for a network, and turns its outputs into actions.

    Both are functions of the present observation alone. They are part of the trained `Policy`,
    which therefore needs no wrapper. Subclass this, override `inputs`, `actions` or both, and give
    the class to `train` as `tuning={"features": ...}`.

    Attributes:
        layout: The slice of the observation for each of its named parts.
        size: The length of an observation.
        known: What `known_from` returned when training began. It is saved with the policy.
        outputs: How many outputs the network has, if that is not the length of an action.
    """

    layout: Mapping[str, slice]
    size: int
    known: Mapping[str, Any] = field(default_factory=dict)
    outputs: ClassVar[int | None] = None

    def __init_subclass__(cls) -> None:
        _DEFINED[cls.path()] = cls

    @classmethod
    def path(cls) -> str:
        """Return the module:attribute that files know this class by."""
        return f"{cls.__module__}:{cls.__qualname__}"

    @classmethod
    def known_from(cls, problem: Problem) -> dict[str, Any] | None:
        """Return the constants that it needs as JSON values, or None if it does not suit."""
        return {}

    def inputs(self, observations: Array) -> Array:
        """Return a row of the network's inputs for each row of `observations`."""
        return observations

    def actions(self, outputs: Array, observations: Array) -> Array:
        """Return a row of continuous actions for each row of `outputs`.

        Both are on the scale from −1 to 1. The caller clips what lies beyond it.
        """
        return outputs

    def read(self, observations: Array, name: str, width: int | None = None) -> Array:
        """Return a named part of each observation, in groups of `width` if that is given."""
        part = observations[:, self.layout[name]]
        return part if width is None else part.reshape(len(part), part.shape[1] // width, width)

    def header(self) -> dict[str, Any]:
        """Return it as JSON values."""
        layout = {name: [part.start, part.stop] for name, part in self.layout.items()}
        return {"class": self.path(), "layout": layout, "size": self.size, "known": self.known}

    @classmethod
    def from_header(cls, header: Mapping[str, Any]) -> Self:
        """Rebuild what `header` described. A file never makes us import a user's module."""
        if (kind := defined(path := str(header["class"]))) is None:
            raise InputError(
                f"This policy's network works on the features {path}, which are not defined here. "
                "If they are yours, import their module first. If they are shieldgym's, upgrade it."
            )
        if not 0 < (size := int(header["size"])) <= _LARGEST:
            raise ValueError(f"its observations have a size of {size}")
        layout = {name: slice(*ends) for name, ends in dict(header["layout"]).items()}
        return kind(layout, size, dict(header["known"]))  # type: ignore[return-value]


def defined(path: str) -> type[Features] | None:
    """Find a subclass of `Features` that is built in, or that has been defined in this process."""
    module = path.partition(":")[0]
    if module.startswith(_OURS) and module.removeprefix(_OURS).isidentifier():
        try:
            importlib.import_module(module)
        except ModuleNotFoundError:
            return None
    return _DEFINED.get(path)


def columns(*parts: Array) -> Array:
    """Join arrays with a row for each environment. A complex number takes two columns."""
    flat = [part.reshape(len(part), part[:1].size) for part in parts]
    split = [half for x in flat for half in ((x.real, x.imag) if np.iscomplexobj(x) else (x,))]
    return np.concatenate(split, axis=1, dtype=float)
