"""Telling which layouts an environment's keywords lead to, by drawing some and looking."""

import contextlib
import json
from collections.abc import Generator, Iterable
from dataclasses import replace

from shieldgym.envs.core.base import PlantOwner
from shieldgym.envs.options import Options
from shieldgym.errors import InputError
from shieldgym.factory.environments import make_bare
from shieldgym.registry import Environment
from shieldgym.wrappers import stack

_PROBES = 6  # a scenario that gives one layout on so many seeds is taken to have no other


def pool_size(options: Options) -> int | None:
    """Return how many layouts a resolved scenario draws among, or None if each is a new one."""
    size = getattr(options.scenario, "layouts", None)
    return size if isinstance(size, int) else None


def with_pool(options: Options, size: int | None) -> Options:
    """Change the size of the pool, if there is one."""
    if pool_size(options) is None:
        return options
    return replace(options, scenario=replace(options.scenario, layouts=size))


def layout_of(entry: Environment, options: Options, seed: int) -> str | None:
    """Return a seed's layout, as text that is equal for equal ones. None if none fits."""
    (layout,) = _draws(entry, options, [seed])
    return layout


def only_layout(entry: Environment, options: Options) -> str | None:
    """Return the layout of a scenario that leaves nothing open, and None for any other."""
    with contextlib.closing(_draws(entry, with_pool(options, None), range(_PROBES))) as found:
        first = next(found)
        return first if all(other == first for other in found) else None


def pool_of(entry: Environment, options: Options) -> str | None:
    """Name a pool by its first layout. A larger pool begins with all of a smaller one."""
    return None if pool_size(options) is None else layout_of(entry, with_pool(options, 1), 0)


def has_two_pools(entry: Environment, options: Options) -> bool:
    """Say whether `held_out` changes the layouts. It cannot if the scenario leaves nothing open."""
    return len({pool_of(entry, replace(options, held_out=held)) for held in (False, True)}) > 1


def _draws(
    entry: Environment, options: Options, seeds: Iterable[int]
) -> Generator[str | None, None, None]:
    with make_bare(entry, {"scenario": options.scenario, "held_out": options.held_out}) as env:
        host = stack.host_of(env, "compare")
        assert isinstance(host, PlantOwner)
        for seed in seeds:
            try:
                env.reset(seed=seed)
            except InputError:
                yield None
            else:
                yield json.dumps(host.plant.plan_view(0))
