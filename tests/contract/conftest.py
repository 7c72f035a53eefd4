"""A test marked `portable` holds for any registered environment, and gets a `name` and a `shield`.

By default those are the built-in ones. `--environment` points the tests at others.
"""

import functools

import pytest

import shieldgym
from shieldgym import registry
from shieldgym.errors import InputError
from tests.support import PAIRINGS

OWN_FILTER = ("DragQuadrotor-v0", "tests.support.own_parts:Gentle")
# `make test-fast` leaves out the two costliest robots, and the drag quadrotor's twin.
SLOW = ("Franka-v0", "Quadcopter-v0", "VectorDragQuadrotor-v0")


@functools.cache
def refuses(name, shield):
    """mpsc does not take every `System`, and says so."""
    try:
        return shield == "mpsc" and not shieldgym.make(name, shield)
    except InputError as error:
        return "mpsc cannot filter" in str(error)


def pairings(config, kind):
    if not (names := config.getoption("environment")):
        found = [(name, shield, shield != "none") for name, shield in PAIRINGS]
        found.append((*OWN_FILTER, False))
    else:
        found = [
            (name, shield, shield in registry.environment(name).shields)
            for name in names
            for shield in ("none", *registry.environment(name).all_shields)
            if not refuses(name, shield)
        ]
    return [
        (name, shield)
        for name, shield, certified in found
        if {"all": True, "shielded": shield != "none", "certified": certified}[kind]
    ]


def pytest_generate_tests(metafunc):
    if mark := metafunc.definition.get_closest_marker("portable"):
        metafunc.parametrize(("name", "shield"), pairings(metafunc.config, *mark.args))


def pytest_itemcollected(item):
    if any(name in item.name for name in SLOW):
        item.add_marker(pytest.mark.slow)


def pytest_collection_modifyitems(config, items):
    if config.getoption("environment"):
        items[:] = [item for item in items if item.get_closest_marker("portable")]
