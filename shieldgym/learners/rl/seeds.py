"""The seeds of a training run's environments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_LEAST_SEED, _SEEDS = 2**30, 2**30 - 2**20  # so that a whole batch's seeds fit a C int


def first_seed(seed: int, steps: int) -> int:
    """Return what a run seeds everything with when it begins, or resumes after `steps`.

    Environment i gets this plus i, so near seeds must lead far apart, and far from the small
    numbers that policies are scored on.
    """
    return _LEAST_SEED + int(np.random.default_rng([seed, steps]).integers(_SEEDS))


def seed_blocks(record: Mapping[str, Any]) -> list[range]:
    """Return the seeds that a training record's environments were reset with, as far as it tells.

    Only an environment's first episode has a seed. The later ones go on from its generator.
    """
    seed, count, firsts = (record.get(key) for key in ("seed", "num_envs", "first_seeds"))
    if not (_is_whole(seed) and _is_whole(count)):
        return []
    if not isinstance(firsts, list):
        # A record that does not count redrawn starts is from a release that used the plain seed.
        firsts = [first_seed(record["seed"], 0) if "redrawn_starts" in record else seed]
    return [range(first, first + record["num_envs"]) for first in firsts if _is_whole(first)]


def _is_whole(value: object) -> bool:
    return isinstance(value, int) and value >= 0
