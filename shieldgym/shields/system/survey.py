"""Asking a tube from which states an episode could start. No proof depends on this."""

import functools
from collections.abc import Callable

import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.jit import kernel
from shieldgym.models.system import System
from shieldgym.shields.gatekeeper.tube import Tube, TubeFunctions

_SAMPLES = 2000


def certified(tube: Tube, system: System, states: Array) -> Array:
    """Say from which rows of `states` the backup is certified, in the tube's first layout."""
    measurements = np.zeros(len(states), tube.measurement_dtype)
    verdicts = np.zeros(len(states), bool)
    measurements["state"] = system.windows.wrap(states)
    parameters = np.zeros(1, record(bounds=(float, (len(system.prior) + 1, 2))))
    parameters["bounds"][0, :-1] = system.prior
    nodes, advice = np.zeros(1, tube.node_dtype), np.zeros(system.sizes[1])
    _survey(tube.functions)(
        tube.constants, tube.layouts[0], measurements, parameters, nodes, advice, verdicts
    )
    return verdicts


def allowed(system: System, states: Array, layout: Array) -> Array:
    """Say which rows of `states` keep every limit and constraint."""
    points = np.hstack([system.windows.wrap(states), np.tile(layout, (len(states), 1))])
    return system.rows(points).max(axis=1) <= 0


def default_ranges(system: System) -> Array:
    """Return each state's limits or its period, and else a unit or two about the equilibrium."""
    low, high = system.limits.T
    middle = np.minimum(np.maximum(system.equilibrium, low + 1), high - 1)
    ranges = np.where(np.isfinite(system.limits), system.limits, middle[:, None] + [-1, 1])
    windows = system.windows
    turns = np.column_stack([windows.starts, windows.starts + windows.periods])
    return np.where(windows.circular[:, None], turns, ranges)


def share(tube: Tube, system: System, ranges: Array) -> float:
    """Estimate how many of the states in a box that keep the constraints are certified."""
    states = draw(ranges, _SAMPLES)
    states = states[allowed(system, states, tube.layouts[0])]
    return float(certified(tube, system, states).sum() / max(len(states), 1))


def summary(system: System, method: str, ranges: Array, share: float) -> str:
    spans = zip(system.state_names, ranges, strict=True)
    box = [
        f"{name} from {low:.3g} to {high:.3g}" if low < high else f"{name} at {low:.3g}"
        for name, (low, high) in spans
    ]
    amount = f"{share:.0%}" if share >= 0.01 else "under 1%"
    return (
        f"The shield uses {method}. That certifies {amount} of the states that keep the "
        f"constraints, with {', '.join(box)}."
    )


def draw(ranges: Array, count: int) -> Array:
    return np.random.default_rng(0).uniform(ranges[:, 0], ranges[:, 1], (count, len(ranges)))


@functools.cache
def _survey(functions: TubeFunctions) -> Callable[..., None]:
    anchor, back_up = functions.anchor, functions.back_up

    @kernel
    def survey(
        constants: Array,
        layout: Array,
        measurements: Array,
        parameters: Array,
        nodes: Array,
        advice: Array,
        verdicts: Array,
    ) -> None:
        for i in range(len(verdicts)):
            anchor(constants[0], layout, measurements[i], parameters[0], nodes[0])
            verdicts[i] = back_up(constants[0], layout, nodes[0], advice, False)

    return survey
