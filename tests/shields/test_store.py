"""What is derived from a system is kept on disk, and never mistaken for another system's."""

import casadi as ca
import numba
import numpy as np
import pytest

from shieldgym import Constraint, Grid, System
from shieldgym.shields.system import store

ARGUMENTS = {
    "dynamics": lambda x, u, d: [x[0] + 0.1 * u[0] + d[0], x[1] + 0.1],
    "states": {"place": (-1, 1), "hour": (0, 24)},
    "inputs": {"push": (-1, 1)},
    "exogenous": {"wind": (-0.01, 0.01)},
    "periodic": {"hour": 24},
    "period": 0.1,
}
CHANGES = [
    {"dynamics": lambda x, u, d: [x[0] + 0.1 * u[0] + d[0], x[1] + np.nextafter(0.1, 1)]},
    {"dynamics": lambda x, u, d: [x[0] + 0.1 * u[0] - d[0], x[1] + 0.1]},
    {"states": {"place": (-1, 1 + 1e-15), "hour": (0, 24)}},
    {"inputs": {"push": (-1, 2)}},
    {"exogenous": {"wind": (-0.01, 0.02)}},
    {"periodic": None},
    {"choices": [-1, 1]},
    {"noise": 1e-12},
    {"disturbance": 1e-12},
    {"gusts": 1e-12},
    {"constraints": [Constraint("wall", lambda x: ca.fabs(x[0]) - 0.5)]},
    {"constraints": [Constraint("wall", lambda x: ca.fabs(x[0]) - 0.6)]},
    {"backup": lambda x: -x[0]},
    {"grid": Grid(cells=100)},
    {"grid": Grid(ranges={"place": (0, 1)})},
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def stored(value, **changes):
    return store.cached("test", System(**ARGUMENTS | changes), lambda: {"value": value})["value"]


def test_the_same_description_is_read_back_and_any_change_is_derived_anew():
    assert stored(-1) == stored(-2) == stored(-3, read_state=lambda env, seen: seen) == -1
    assert [stored(k, **changes) for k, changes in enumerate(CHANGES)] == [*range(len(CHANGES))]


def test_a_damaged_entry_is_derived_anew(folder):
    stored(1)
    (path,) = folder.rglob("test-*.arrays")
    path.write_bytes(path.read_bytes()[:-5])
    assert stored(2) == stored(3) == 2


def test_nothing_is_stored_that_would_need_pickle(folder):
    with pytest.raises(ValueError, match="allow_pickle"):
        stored({"a": "mapping"})
    assert not list(folder.rglob("*.arrays"))
