"""Off-screen rendering that finds a working OpenGL back end by itself."""

import atexit
import functools
import importlib
import os
import subprocess
import sys
import weakref
from typing import Any

import mujoco
import numpy as np

from shieldgym.errors import RenderingError
from shieldgym.jit import Array

WIDTH, HEIGHT = 640, 480
_ADVICE = (
    "On Debian or Ubuntu, run: apt-get install libosmesa6 (or libegl1, to draw on a GPU). "
    "MUJOCO_GL=egl, osmesa or glfw chooses a back end."
)
_PROBE = "import mujoco; mujoco.Renderer(mujoco.MjModel.from_xml_string('<mujoco/>')).close()"
_open: "weakref.WeakSet[Renderer]" = weakref.WeakSet()


class Renderer:
    """Draws one model in a context of its own, so that several can take turns."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self._gl: Any = None
        self._model = model
        try:
            gl = _context_class()(WIDTH, HEIGHT)
            gl.make_current()
            self._context = mujoco.MjrContext(model, mujoco.mjtFontScale.mjFONTSCALE_100.value)
        except RenderingError:
            raise
        except (ImportError, AttributeError, RuntimeError, mujoco.FatalError) as error:
            raise RenderingError(f"OpenGL did not start ({error}). {_ADVICE}") from error
        self._gl = gl
        mujoco.mjr_setBuffer(mujoco.mjtFramebuffer.mjFB_OFFSCREEN.value, self._context)
        self._scene = mujoco.MjvScene(model, maxgeom=model.ngeom + model.nsite + 1000)
        self._option = mujoco.MjvOption()
        self.camera = mujoco.MjvCamera()
        _open.add(self)
        # Exit handlers run last in, first out, and this one must precede the back end's own.
        atexit.unregister(_close_all)
        atexit.register(_close_all)

    def draw(self, data: mujoco.MjData) -> Array:
        """Return an RGB image of shape (HEIGHT, WIDTH, 3)."""
        everything = mujoco.mjtCatBit.mjCAT_ALL.value
        mujoco.mjv_updateScene(
            self._model, data, self._option, None, self.camera, everything, self._scene
        )
        self._gl.make_current()
        viewport = mujoco.MjrRect(0, 0, WIDTH, HEIGHT)
        image = np.empty((HEIGHT, WIDTH, 3), np.uint8)
        mujoco.mjr_render(viewport, self._scene, self._context)
        mujoco.mjr_readPixels(image, None, viewport, self._context)
        return image[::-1].copy()

    def close(self) -> None:
        if self._gl is not None:
            # Freeing under another renderer's context would delete that one's buffers.
            self._gl.make_current()
            self._context.free()
            self._gl.free()
            self._gl = None

    def __del__(self) -> None:
        self.close()


def _close_all() -> None:
    for renderer in list(_open):
        renderer.close()


@functools.cache
def _context_class() -> Any:
    chosen = os.environ.get("MUJOCO_GL", "").strip().lower()
    if chosen in ("egl", "osmesa", "glfw"):
        return importlib.import_module(f"mujoco.{chosen}").GLContext
    if chosen or sys.platform != "linux":
        return mujoco.GLContext
    for backend in ("egl", "osmesa", "glfw"):
        if _works(backend):
            return importlib.import_module(f"mujoco.{backend}").GLContext
    raise RenderingError(f"Rendering needs OpenGL, and neither EGL nor OSMesa works. {_ADVICE}")


def _works(backend: str) -> bool:
    """Try a back end in another process: PyOpenGL binds for good to the first one it loads."""
    probe = subprocess.run(
        [sys.executable, "-c", _PROBE],
        env={**os.environ, "MUJOCO_GL": backend},
        capture_output=True,
    )
    return probe.returncode == 0
