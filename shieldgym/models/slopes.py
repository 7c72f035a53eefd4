"""What a `System`'s constraints state of how fast they change."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_bound
from shieldgym.models.constraint import Constraint
from shieldgym.models.symbolic.smooth import Smooth


def read_slopes(
    sources: Mapping[int, Constraint], states: int, layout_size: int
) -> tuple[dict[int, Array], Smooth | None]:
    """Return a system's `steepest` and `bulges`, from the constraint that each row comes from."""
    slopes, bulges = {}, []
    for row, one in sources.items():
        if one.slopes is not None:
            slopes[row] = check_bound(f"The slopes of {one.name}", one.slopes, states)
            sizes = (states, layout_size) if layout_size else (states,)
            name = f"The bulge of {one.name}"
            bulges.append(None if one.bulge is None else Smooth(one.bulge, sizes, name))
            if bulges[-1] and bulges[-1].outputs != 1:
                raise InputError(f"{name} must be one number, for all its entries.")
        elif one.bulge is not None:
            raise InputError(f"{one.name} has a `bulge`, which needs `slopes` too.")

    def together(*parts: Any) -> list[Any]:
        return [one.function(ca.vertcat(*parts)) if one else ca.SX(math.inf) for one in bulges]

    return slopes, Smooth(together, (states, layout_size), "bulges") if any(bulges) else None
