"""What identification offers to shields and agents."""

from typing import Protocol

from shieldgym.arrays import Array

__all__ = ["Estimator"]


class Estimator(Protocol):
    """Keeps, for each environment of a batch, the parameters that fit its episode so far.

    It is built from a `Problem`, which names it in `parts`. Its arrays change in place.
    """

    @property
    def sets(self) -> Array:
        """One record for each environment, in the form that the problem's tube reads."""

    @property
    def bounds(self) -> Array:
        """The lower and upper bound of each parameter, shape (num_envs, p, 2)."""

    @property
    def falsified(self) -> Array:
        """Whether no parameter fits the episode. The set is then the prior."""

    @property
    def contradicted(self) -> Array:
        """`falsified` as the last `update` left it, even if a `reset` has followed."""

    def reset(self, measurements: Array, ids: Array) -> None:
        """Return the environments `ids` to the prior, at their first measurement."""

    def update(self, measurements: Array) -> None:
        """Learn from one step of every environment."""
