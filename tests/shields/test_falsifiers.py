"""A short search stays inside every certified tube, and gets out of one that is shrunk."""

import pytest

from benchmarks.falsifiers import ROBOTS, falsifiers

FALSIFIERS = {name: one for robot in ROBOTS for name, one in falsifiers(robot).items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", FALSIFIERS)
def test_a_search_leaves_only_a_shrunk_tube(name):
    search = FALSIFIERS[name].search
    assert search(0, False, False).share < 1 < search(0, False, True).share
