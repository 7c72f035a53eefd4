"""Hold the certified set against the true viable set, on states drawn uniformly from a box."""

from functools import partial

import numpy as np

import shieldgym
from benchmarks.textbook import systems, truth

COLUMNS = (
    *("Box", "Viable share of the box", "The truth's error", "Certified over viable"),
    "Certified and not viable",
)

# Each case has a description, its truth, and a box that holds all of the viable set's edge.
CASES = {
    **{
        f"double_integrator_{percent}": (
            partial(systems.double_integrator, percent / 100),
            partial(truth.double_integrator, share=percent / 100),
            [(-1, 1), (-2.1, 2.1)],
        )
        for percent in (2, 10, 20, 30)
    },
    "wide_pendulum": (systems.wide_pendulum, truth.wide_pendulum, [(-1.5, 1.5), (-6, 6)]),
    "cruise": (systems.cruise, truth.cruise, [(2, 80), (0, 30), (0, 30)]),
    "fixed_wing": (
        systems.fixed_wing,
        truth.fixed_wing,
        [(-200, 200), (-200, 200), (-np.pi, np.pi), (12, 20)],
    ),
    "pendulum": (systems.pendulum, truth.pendulum, [(-np.pi, np.pi), (-6, 6)]),
    "reactor": (systems.reactor, truth.reactor, [(0, 1), (300, 370)]),
    "tank": (systems.tank, truth.tank, [(1, 5), (0, 24)]),
}


def verdicts(name, count):
    """Return which drawn states are certified, which are surely viable, and which may be."""
    system, viable, box = CASES[name]
    states = np.random.default_rng(0).uniform(*np.transpose(box), (count, len(box)))
    return shieldgym.make_shield(system()).certifies(states), *viable(states.T)


def row(name, count=50_000):
    """Every state that may be viable counts as viable, so the truth's error lowers the ratio."""
    certified, surely, maybe = verdicts(name, count)
    return (
        " × ".join(f"[{low:.3g}, {high:.3g}]" for low, high in CASES[name][2]),
        f"{maybe.mean():.1%}",
        f"{1 - surely.sum() / maybe.sum():.2%}",
        f"{(certified & maybe).sum() / maybe.sum():.1%}",
        f"{(certified & ~maybe).sum()} of {count:,}",
    )
