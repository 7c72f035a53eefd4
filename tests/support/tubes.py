"""Calling a tube's functions uncompiled, one record at a time."""

import itertools

import numpy as np
import pytest


def one(dtype, **fields):
    """Return a record whose fields are attributes, and zero unless they are given."""
    records = np.zeros(1, dtype)
    for name, value in fields.items():
        records[name] = value
    return records.view(np.recarray)[0]


def least(passes, low=0.0, high=4.0):
    """Return the least value that passes, by bisection."""
    assert passes(high)
    assert not passes(low)
    while high - low > 1e-12:
        middle = (low + high) / 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high


def exactly(expected):
    """Match so closely that even an allowance of 10⁻⁹ for rounding is missed."""
    return pytest.approx(expected, rel=0, abs=1e-11)


def signs(*sizes):
    """Yield every choice of signs for some sizes, without repeating a zero."""
    return itertools.product(*({-size, size} for size in sizes))
