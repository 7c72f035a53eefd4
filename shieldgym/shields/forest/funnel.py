"""The calibrated part of the forest's tube: where one command and then the backup take the vehicle.

benchmarks/forest_funnel.py fits the stored figures to flights, by docs/forest-shield.md.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.files import read_json

FORMAT_VERSION = 1
STORED = Path(__file__).with_suffix(".json")
STAGES = 14
"""After this many steps the vehicle stays in one ball for ever."""

MOTIONS = ("velocity", "acceleration", "command", "last command")
ACTIVITIES = ("1", "‖velocity‖", "‖acceleration‖", "‖command − velocity‖", "‖last − velocity‖")
HOLD = np.array([[0.37, 0.07, 0.093, 0.0], [0.37, 0.015, 0.093, 0.0]])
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
