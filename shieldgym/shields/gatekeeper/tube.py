"""What the gatekeeper needs to know about a system."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper


class TubeFunctions(NamedTuple):
    """Compiled helpers over a *node*: a record that holds one cross-section of a tube.

    `c` is the tube's constants, and `layout` one environment's row of its layouts. A `thorough`
    check that fails leaves `advice`: the change of the held action that it expects to cure the
    failure, if that is longer than the advice so far. Advice only guides the search.

    Attributes:
        anchor: `(c, layout, measurement, parameter_set, node)` centres a node on a measurement.
            After an episode's first step, the node holds the last commitment on entry.
        follow: `(c, layout, node, action, advice, thorough)` moves a node one step along a nominal
            action, and says whether every constraint holds throughout. The step from an anchor
            must apply the action exactly.
        back_up: `(c, layout, node, advice, thorough)` moves a node along the backup, and says
            whether it safely enters an invariant set. Unless `thorough`, it stops at a failure.
        track: `(c, node, action, on_backup, measurement, out)` writes the feedback action for a
            step of the nominal action, or of the backup, and moves the node on. When a tube is
            only drawn, the measurement is blank and its step is −1.
        contains: `(c, layout, node, measurement)` says whether a measurement fits a node, and
            shows no violation of a constraint that the sensor's error cannot explain.
        screen: Like `back_up`, but it may pass a node after a few steps. Give one if most
            failures come early in a long backup. The search then needs `back_up` only to confirm
            what it has found.
        broken: `(node)` returns the index in `problem.constraint_names` of the constraint at which
            `follow` or `back_up` first failed on that node, or −1. It only serves reports.
    """

    anchor: Callable[[Record, Array, Record, Record, Record], None]
    follow: Callable[[Record, Array, Record, Array, Array, bool], bool]
    back_up: Callable[[Record, Array, Record, Array, bool], bool]
    track: Callable[[Record, Record, Array, bool, Record, Array], None]
    contains: Callable[[Record, Array, Record, Record], bool]
    screen: Callable[[Record, Array, Record, Array, bool], bool] | None = None
    broken: Callable[[Record], int] | None = None


@helper
def noted_break(node: Record) -> int:
    """The `broken` of a tube whose node has a field of that name, which `anchor` sets to −1."""
    return node.broken


@helper
def note_break(node: Record, constraint: int) -> None:
    """Keep in that field the first constraint that fails."""
    if node.broken < 0:
        node.broken = constraint


class Tube(Protocol):
    """Built from a `Problem`, which names it in `parts`.

    Attributes:
        node_dtype: The node's record. Its field `radius` is the tube's size, for display.
        measurement_dtype: The record that the environment publishes.
        constants: A structured array of length one.
        layouts: What changes between episodes, with a leading environment axis.
        shown: Which entries of the node's `position` to draw.
    """

    functions: TubeFunctions
    node_dtype: np.dtype[np.void]
    measurement_dtype: np.dtype[np.void]
    constants: Array
    layouts: Array
    shown: slice | list[int] = slice(None)

    def within_limits(self, measurements: Array) -> Array:
        """Say which first measurements meet the constraints that `follow` takes for granted."""

    def explain_refusal(self, index: int, measurement: Record) -> str:
        """Say why no backup is certified from an environment's start, and what would help."""
