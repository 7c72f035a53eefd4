"""A forked child can use, close and drop a threaded vector environment that it inherits."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import gc, os, signal, sys
import numpy as np
import pytest
import shieldgym

def run(envs, actions):
    stepped = [envs.step(actions)[0] for _ in range(3)]
    return np.array([*stepped, envs.reset()[0]]).tobytes()

def in_child(job):
    sys.stdout.flush()
    if not (pid := os.fork()):
        signal.alarm(120)
        job()
        os._exit(0)
    assert os.waitpid(pid, 0)[1] == 0

def drop():
    box.pop().close()
    gc.collect()

cases = [(name, 4, None, {}) for name in shieldgym.registry.ENVIRONMENTS]
cases += [("Terrain-v0", 2, None, {"body": "ball"}), ("DragQuadrotor-v0", 256, "gatekeeper", {})]
for name, count, shield, scenario in cases:
    keywords = {"scenario": scenario or "default", "identify": False, "max_episode_steps": 3}
    box = [shieldgym.make_vec(name, count, shield, num_threads=n, **keywords) for n in (1, 2)]
    actions = box[0].action_space.sample()
    for k in range(2):
        box[k].reset(seed=0)
        box[k].step(actions)
    expected = run(box[0], actions)

    def check():
        assert run(box[1], actions) == expected, name

    in_child(lambda: (in_child(check), check(), in_child(drop), drop()))
    in_child(drop)
    check()
    gc.freeze()
in_child(lambda: (box[1].reset(), sys.exit()))
in_child(sys.exit)

def refused():
    with pytest.raises(shieldgym.errors.RenderingError, match="forked"):
        box[-1].render()
    drop()

box.append(shieldgym.make_vec("Unicycle-v0", 1, render_mode="rgb_array"))
box[-1].reset()
box[-1].render()
in_child(refused)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork here.")
def test_a_child_goes_on_exactly_as_its_parent_would():
    subprocess.run([sys.executable, "-W", "ignore", "-c", PROGRAM], check=True)
