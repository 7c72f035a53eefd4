"""Compiled lanes do what NumPy does, bit for bit, and touch only their seven entries."""

import numpy as np
from numpy.testing import assert_array_equal

from shieldgym.jit import kernel
from shieldgym.models.franka import lanes


@kernel
def mix(rows, factor):
    a, b = lanes.load(rows[0]), lanes.load(rows[1])
    lanes.store(rows[2], lanes.lesser(abs(a - factor) / b, factor * a + b * b))
    lanes.store(rows[0], 1.0 / a - b)


def test_compiled_lanes_are_arrays_of_seven():
    rows = np.random.default_rng(0).normal(size=(3, 9))
    rows[0, 3], rows[1, 6] = np.nan, np.inf
    expected = rows.copy()
    mix.py_func(expected, 0.3)
    assert_array_equal(expected[:, 7:], rows[:, 7:])
    assert (expected[2, :7] != rows[2, :7]).all()
    mix(rows, 0.3)
    assert_array_equal(rows, expected)
