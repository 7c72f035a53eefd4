"""The window through which an environment sees its shield, to draw it."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.outline import Outline
from shieldgym.shields.protocol import Shield


class View:
    """A `models.outline.ShieldView`. The tube is worked out only when a picture is drawn."""

    def __init__(self, shield: Shield, measurements: Array) -> None:
        self._shield, self._measurements = shield, measurements
        self.has_proof = shield.has_proof
        self.proposed = np.zeros(measurements["action"].shape)

    @property
    def status(self) -> Array:
        return self._shield.status

    def is_current(self, index: int) -> bool:
        """Say whether the shield has seen the start of one environment's present episode."""
        return bool(0 < self._measurements["tick"][index] == self.status["tick"][index])

    def outline(self, index: int) -> Outline | None:
        return self._shield.outline(self._measurements, index) if self.is_current(index) else None
