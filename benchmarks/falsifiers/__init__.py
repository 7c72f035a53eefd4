"""Searches for a way out of each certified shield's tube.

    python -m benchmarks.falsifiers [WORD ...]

A falsifier optimises actions, disturbances and sensor errors, within the stated bounds, towards
the edge of the tube. Each runs twice: against the shield as it ships, where it must stay under
100%, and against a tube that is shrunk on purpose, where it must get out. Words choose among the
names.
"""

import importlib
from collections.abc import Callable
from typing import NamedTuple

ROBOTS = ("drag_quadrotor", "course", "franka", "terrain", "collector", "forest", "system", "cells")


class Finding(NamedTuple):
    share: float  # the largest share of the tube that was reached: above 1 is an escape
    where: str  # which part of the tube that was, in a few words


class Falsifier(NamedTuple):
    """`search(seed, thorough, shrunk)` returns a `Finding`. Unless `thorough`, it takes seconds."""

    search: Callable[[int, bool, bool], Finding]
    shrinking: str  # what `shrunk` does to the tube


def falsifiers(robot):
    """Return a robot's falsifiers, by names such as "Forest-v0 gatekeeper"."""
    return importlib.import_module(f"{__name__}.{robot}").FALSIFIERS
