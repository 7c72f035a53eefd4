"""`render_mode="human"`, on a virtual display and without one."""

import os
import pickle
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from PIL import ImageGrab

import shieldgym
from shieldgym.envs.drawing import Drawing
from shieldgym.errors import RenderingError
from tests.support import play

ROOM = "DragQuadrotor-v0"
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems have a display")


@pytest.fixture
def headless(monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "XDG_SESSION_TYPE"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def screen(headless, monkeypatch):
    """A display that one window fills."""
    if not (os.environ.get("CI") or (shutil.which("Xvfb") and shutil.which("xdotool"))):
        pytest.skip("needs Xvfb and xdotool")
    command = "Xvfb -displayfd 1 -nolisten tcp -noreset -screen 0 320x240x24"
    with subprocess.Popen(command.split(), stdout=subprocess.PIPE, text=True) as server:
        monkeypatch.setenv("DISPLAY", f":{server.stdout.readline().strip()}")
        yield server
        server.terminate()


def started(mode, shield="gatekeeper", batch=None):
    arguments = (ROOM, batch, shield) if batch else (ROOM, shield)
    env = (shieldgym.make_vec if batch else shieldgym.make)(*arguments, render_mode=mode)
    env.unwrapped.drawing = Drawing(size=(320, 240))
    env.reset(seed=0)
    return env


def eventually(condition):
    deadline = time.monotonic() + 20
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def on_screen(picture):
    return np.abs(np.array(ImageGrab.grab().convert("RGB"), int) - picture).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shield", "batch"), [("none", None), ("gatekeeper", None), ("gatekeeper", 2)]
)
def test_the_window_shows_each_step_unasked(screen, shield, batch):
    env, twin = started("human", shield, batch), started("rgb_array", shield)
    first = twin.render()
    assert eventually(lambda: on_screen(first))
    for one in (env, twin):
        play(one, np.ones((3, *one.action_space.shape)))
    assert eventually(lambda: on_screen(twin.render()))
    assert not on_screen(first)
    assert env.render() is None
    env.close()
    assert eventually(lambda: on_screen(0))


@pytest.mark.slow
def test_the_mouse_moves_the_camera_and_the_episode_outlives_the_window(screen):
    env = started("human")
    base = env.unwrapped
    drag = "mousemove 200 100 mousedown 1 mousemove 100 150 mouseup 1 click 4"
    subprocess.run(["xdotool", *drag.split()], check=True)
    assert eventually(lambda: env.render() or base.drawing.zoom > 1)
    assert (base.drawing.orbit, base.drawing.tilt) == pytest.approx((30, 15))
    assert pickle.loads(pickle.dumps(env)).unwrapped.drawing == base.drawing
    subprocess.run(["xdotool", "key", "Escape"], check=True)
    assert eventually(lambda: on_screen(0))
    assert len(play(env, np.ones((3, 3)))) == 3
    assert on_screen(0)


@pytest.mark.slow
def test_the_checker_opens_a_window_where_there_is_a_display(screen):
    base = shieldgym.make(ROOM).unwrapped
    assert "human" in base.metadata["render_modes"]
    check_env(base)


def test_a_display_that_has_gone_is_named(screen):
    screen.terminate()
    screen.wait()
    with pytest.raises(RenderingError, match=r"did not open: .*display :\d+\. Use render_mode"):
        started("human")


@pytest.mark.parametrize("make", [shieldgym.make, shieldgym.make_vec])
def test_without_a_display_the_error_says_what_to_use(headless, make):
    with pytest.raises(RenderingError, match=r"needs a display.*rgb_array"):
        make(ROOM, render_mode="human")
