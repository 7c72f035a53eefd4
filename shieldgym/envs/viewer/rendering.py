"""Off-screen rendering that finds a working OpenGL back end by itself."""

import atexit
import ctypes
import functools
import importlib
import os
import subprocess
import sys
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import mujoco
import numpy as np
import scipy

from shieldgym.arrays import Array
from shieldgym.envs.drawing import HEIGHT, WIDTH
from shieldgym.errors import RenderingError

Colour: TypeAlias = tuple[int, int, int]
_MOST_MARKS, _VEIL, _RIM = 4000, 0.24, 1.3
_ADVICE = (
    "On Debian or Ubuntu, run: apt-get install libosmesa6 (or libegl1, to draw on a GPU). "
    "MUJOCO_GL=egl, osmesa or glfw chooses a back end."
)
_BACKENDS = ("egl", "osmesa", "glfw")
_PROBE = "import mujoco; mujoco.Renderer(mujoco.MjModel.from_xml_string('<mujoco/>')).close()"
_open: "weakref.WeakSet[Renderer]" = weakref.WeakSet()
_drawer: int | None = None  # the process that started OpenGL


class Mark(NamedTuple):
    """A capsule whose `size` is its radius in metres, or a line whose `size` is in pixels."""

    start: Array
    end: Array
    size: float
    colour: Colour
    line: bool = False


class Volume(NamedTuple):
    """A union of capsules, drawn as one translucent body with a rim."""

    parts: Sequence[Mark]
    colour: Colour


class Renderer:
    """Draws one model in a context of its own, so that several can take turns."""

    def __init__(self, model: mujoco.MjModel, size: tuple[int, int] = (WIDTH, HEIGHT)) -> None:
        self._gl: Any = None
        _claim_opengl()
        self._model, self.size = model, size
        self._scale = min(size[0] / WIDTH, size[1] / HEIGHT)
        model.vis.global_.offwidth, model.vis.global_.offheight = size
        try:
            gl = _context_class()(*size)
            gl.make_current()
            self._context = mujoco.MjrContext(model, mujoco.mjtFontScale.mjFONTSCALE_100.value)
        except RenderingError:
            raise
        except (ImportError, AttributeError, RuntimeError, mujoco.FatalError) as error:
            raise RenderingError(f"OpenGL did not start ({error}). {_ADVICE}") from error
        self._gl = gl
        self._uploaded = self._ground()
        mujoco.mjr_setBuffer(mujoco.mjtFramebuffer.mjFB_OFFSCREEN.value, self._context)
        self._scene = mujoco.MjvScene(model, maxgeom=model.ngeom + model.nsite + _MOST_MARKS)
        self._option = mujoco.MjvOption()
        self.camera = mujoco.MjvCamera()
        _open.add(self)
        # Exit handlers run last in, first out, and this one must precede the back end's own.
        atexit.unregister(_close_all)
        atexit.register(_close_all)

    def draw(
        self, data: mujoco.MjData, marks: Sequence[Mark] = (), volume: Volume | None = None
    ) -> Array:
        """Return an RGB image of shape (height, width, 3)."""
        _claim_opengl()
        everything = mujoco.mjtCatBit.mjCAT_ALL.value
        mujoco.mjv_updateScene(
            self._model, data, self._option, None, self.camera, everything, self._scene
        )
        image, depth = self._shoot(marks, scenery=True)
        if volume is not None:
            # Translucent capsules would darken wherever they overlap. So the union is drawn solid
            # and alone, and tints the picture where it is nearer than the scene.
            self._scene.ngeom = 0
            solid, nearest = self._shoot(volume.parts, scenery=False)
            self._tint(image, solid, nearest < depth, volume.colour)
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

    def _shoot(self, marks: Sequence[Mark], scenery: bool) -> tuple[Array, Array]:
        """Add marks to the scene, and return its colours and its depths, bottom row first."""
        scene, flags = self._scene, mujoco.mjtRndFlag
        for mark in marks[: scene.maxgeom - scene.ngeom]:
            self._add(mark)
        scene.flags[[flags.mjRND_SHADOW.value, flags.mjRND_SKYBOX.value]] = scenery
        viewport, shape = mujoco.MjrRect(0, 0, *self.size), self.size[::-1]
        image, depth = np.empty((*shape, 3), np.uint8), np.empty(shape, np.float32)
        self._gl.make_current()
        self._upload_changed_ground()
        mujoco.mjr_render(viewport, scene, self._context)
        mujoco.mjr_readPixels(image, depth, viewport, self._context)
        return image, depth

    def _add(self, mark: Mark) -> None:
        kinds, geom = mujoco.mjtGeom, self._scene.geoms[self._scene.ngeom]
        rgba = np.array([*mark.colour, 255], np.float32) / 255
        ball = np.full(3, mark.size), mark.start, np.eye(3).ravel()
        mujoco.mjv_initGeom(geom, kinds.mjGEOM_SPHERE, *ball, rgba)
        if mark.line:
            width = max(self._scale * mark.size, 1.0)
            mujoco.mjv_connector(geom, kinds.mjGEOM_LINE, width, mark.start, mark.end)
        elif (mark.start != mark.end).any():
            mujoco.mjv_connector(geom, kinds.mjGEOM_CAPSULE, mark.size, mark.start, mark.end)
        geom.category, geom.emission, geom.specular = mujoco.mjtCatBit.mjCAT_DECOR.value, 0.3, 0.0
        self._scene.ngeom += 1

    def _tint(self, image: Array, solid: Array, seen: Array, colour: Colour) -> None:
        if not seen.any():
            return
        box = scipy.ndimage.find_objects(seen.view(np.uint8))[0]
        box = tuple(slice(max(side.start - 16, 0), side.stop + 16) for side in box)
        cover = scipy.ndimage.gaussian_filter(seen[box].astype(np.float32), max(self._scale, 0.6))
        rim = np.minimum(_RIM * (4 * cover * (1 - cover))[..., None] ** 2, 1.0)
        veiled = image[box] + _VEIL * seen[box][..., None] * (solid[box] - image[box].astype(float))
        image[box] = veiled + rim * (np.array(colour) - veiled)

    def _ground(self) -> list[bytes]:
        model = self._model
        parts = (model.hfield_data, model.hfield_size, model.tex_data) if model.nhfield else ()
        return [part.tobytes() for part in parts]

    def _upload_changed_ground(self) -> None:
        """OpenGL draws its own copies of heightfields and textures, and not the model's."""
        if (ground := self._ground()) != self._uploaded:
            self._uploaded = ground
            for field in range(self._model.nhfield):
                mujoco.mjr_uploadHField(self._model, self._context, field)
            for texture in range(self._model.ntex):
                mujoco.mjr_uploadTexture(self._model, self._context, texture)


def _claim_opengl() -> None:
    """A forked child would wait for ever for the threads of its parent's OpenGL."""
    global _drawer
    if _drawer not in (None, os.getpid()):
        raise RenderingError(
            "This process was forked from one that had already drawn, and OpenGL does not survive "
            'that. Fork before the first picture, or use the start method "spawn".'
        )
    _drawer = os.getpid()


def _abandon_all() -> None:
    """For the same reason, such a child never frees what it has inherited."""
    for renderer in list(_open):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object((renderer._gl, renderer._context)))
        renderer._gl = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_all)


def _close_all() -> None:
    for renderer in list(_open):
        renderer.close()


@functools.cache
def _context_class() -> Any:
    backend = find_backend()
    if backend in _BACKENDS:
        return importlib.import_module(f"mujoco.{backend}").GLContext
    return mujoco.GLContext


def find_backend() -> str:
    """Return the value of MUJOCO_GL, or on Linux one that works. Empty leaves it to MuJoCo."""
    chosen = os.environ.get("MUJOCO_GL", "").strip().lower()
    if chosen or sys.platform != "linux":
        return chosen
    for backend in _BACKENDS:
        if _works(backend):
            return backend
    raise RenderingError(f"Rendering needs OpenGL, and neither EGL nor OSMesa works. {_ADVICE}")


def _works(backend: str) -> bool:
    """Try a back end in another process: PyOpenGL binds for good to the first one it loads."""
    probe = subprocess.run(
        [sys.executable, "-c", _PROBE],
        env={**os.environ, "MUJOCO_GL": backend},
        capture_output=True,
    )
    return probe.returncode == 0
