"""The calibrated part of the forest's tube: where one command and then the backup take the vehicle.

benchmarks/forest_funnel.py fits the stored figures to flights, by docs/forest-shield.md.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.files import read_json

FORMAT_VERSION = 2
STORED = Path(__file__).with_suffix(".json")
STAGES = 14
"""After this many steps the vehicle stays in one ball for ever."""

MOTIONS = ("velocity", "acceleration", "command", "last command", "tilt", "turn")
"""At the anchor. The tilt is the body's z less the world's. The turn is its last change."""

EXERTIONS = np.array(
    [
        [1, 0, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0],
        [-1, 0, 1, 0, 0, 0],
        [-1, 0, 0, 1, 0, 0],
        [0, 0, 0, 0, 1, 0],
        [0, 0, 0, 0, 0, 1],
    ],
    float,
)
"""Combinations of the `MOTIONS`, whose lengths widen the tube."""

ACTIVITIES = 2 + len(EXERTIONS)
"""What the radii are linear in: 1, the unrest, and the length of each of the `EXERTIONS`."""

FADING = 0.6
"""The unrest sums ‖last command − velocity‖ over earlier steps, fading by this much in each.

Body rates and rotor speeds are not measured. They follow that difference and die away without it,
so the unrest bounds them, and no choice of commands can cancel a sum of lengths.
"""

HOLD = np.array([[0.37, 0.07, 0.093, 0.0, 0.0, 0.0], [0.37, 0.015, 0.093, 0.0, 0.0, 0.0]])
"""The backup holds the position plus these times the `MOTIONS`: horizontally, and vertically."""

HOLD_GAIN = 3.0


class Funnel(NamedTuple):
    """After step k, from 1, the measured position is in a ball.

    Attributes:
        centres: Its offset from the start is centres[k − 1] times the `MOTIONS`, as for `HOLD`.
        radii: Its radius is radii[k − 1] times the `ACTIVITIES`.
        covers: The drag, the wind and the noise that the flights had, by the problem's names.
    """

    centres: Array
    radii: Array
    covers: dict[str, float]


def stored_funnel() -> Funnel:
    content = read_json(STORED, FORMAT_VERSION, limit=2**20)
    return Funnel(np.array(content["centres"]), np.array(content["radii"]), content["covers"])
