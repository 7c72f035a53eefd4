"""A constraint as users state it, for a `System` or for NRTO."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy.typing as npt


@dataclass(frozen=True)
class Constraint:
    """Every entry of `function` must be at most 0.

    Attributes:
        name: What results and errors call it.
        function: Of a state, or of an input. A `casadi.Function`, or a Python function that works
            on CasADi symbols.
        steps: Where it applies. By default everywhere; `[-1]` is the last step alone.
        concave: Says that it is concave, as the distance into a convex obstacle is. Where that can
            be proved, its tangent bounds it, and its curvature need not be allowed for. One that
            is seen not to be concave is refused.
        of: A function of the state or input, whose result `function` then takes, such as the
            place of a robot's hand. With `concave`, NRTO-LE bounds the curvature of this one
            alone, which is far tighter near an obstacle.
        slopes: For a `System`, the most that an entry changes for a unit change of each state,
            anywhere within the limits. The tube then trusts these, and bounds no curvature. That
            suits a distance, whose formula has kinks and divisions.
        bulge: With `slopes`, a function b of how far each state moves along a straight way. It
            takes the layout if `function` does. At a share t of the way, an entry must be at most
            its chord plus 4t(1 − t) b, wherever that sum is at most 0. Steps with `between` can
            then pass an obstacle fast and close.
    """

    name: str
    function: Callable[..., Any]
    steps: Iterable[int] | None = None
    concave: bool = False
    of: Callable[..., Any] | None = None
    slopes: npt.ArrayLike | None = None
    bulge: Callable[..., Any] | None = None
