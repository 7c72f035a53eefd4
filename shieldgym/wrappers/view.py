"""The window through which an environment sees its shield, to draw it."""

from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.outline import Outline


class View:
    """A `models.outline.ShieldView`. The tube is worked out only when a picture is drawn."""

    def __init__(self, shield: Any, measurements: Array) -> None:
        self._shield, self._measurements = shield, measurements
        self.certifies: bool = getattr(shield, "certifies", True)
        self.proposed = np.zeros(measurements["action"].shape)

    @property
    def status(self) -> Array:
        return self._shield.status

    def outline(self, index: int) -> Outline | None:
        tick = self._measurements["tick"][index]
        if tick == 0 or self.status["tick"][index] != tick or not hasattr(self._shield, "outline"):
            return None
        return self._shield.outline(self._measurements, index)
