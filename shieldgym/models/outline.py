"""What a shield shows of itself, in a form that is the same for every shield."""

from typing import NamedTuple, Protocol

from shieldgym.arrays import Array


class Outline(NamedTuple):
    """A committed tube, from now on: while its certificate holds, the robot stays inside.

    Attributes:
        positions: The centre of each cross-section, shape (n, k): the robot's coordinates in
            metres, or an arm's joint angles.
        radii: How far, in metres, the robot's body may be from where each centre puts it.
    """

    positions: Array
    radii: Array


class ShieldView(Protocol):
    """What an environment reads, to draw the shield that is around it.

    Attributes:
        status: For each environment, the shield's record of its last decision.
        proposed: The actions that the agent last asked for.
        has_proof: False for a filter that certifies nothing.
    """

    proposed: Array
    has_proof: bool

    @property
    def status(self) -> Array: ...

    def outline(self, index: int) -> Outline | None:
        """Return one environment's tube, or None if the shield has none for it now."""
