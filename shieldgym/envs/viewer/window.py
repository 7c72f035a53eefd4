"""The window of `render_mode="human"`.

It lives in a process of its own. MuJoCo binds a process to one OpenGL back end, which need not be
able to open a window; and this way the window stays alive while an agent thinks.
"""

import contextlib
import dataclasses
import os
import struct
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from shieldgym.arrays import Array
from shieldgym.envs.drawing import Drawing
from shieldgym.errors import RenderingError

_PROGRAM = Path(__file__).with_name("window_process.py")
_SIZE, _MOUSE = struct.Struct("2i"), struct.Struct("3d")
_INSTEAD = 'Use render_mode="rgb_array", or record a clip with `shieldgym render`.'


def has_display() -> bool:
    named = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return bool(named) or sys.platform in ("darwin", "win32")


def check_display() -> None:
    if not has_display():
        raise RenderingError(
            'render_mode="human" needs a display, and neither DISPLAY nor WAYLAND_DISPLAY is set. '
            + _INSTEAD
        )


class Window:
    """Shows pictures no faster than they happen.

    Attributes:
        closed: Whether the user, or `close`, has closed it.
    """

    def __init__(self, title: str, size: tuple[int, int]) -> None:
        self.closed, self._shown_at = True, 0.0
        check_display()
        variables = {key: value for key, value in os.environ.items() if key != "PYOPENGL_PLATFORM"}
        process: Any = subprocess.Popen(
            [sys.executable, "-P", _PROGRAM, title, *map(str, size)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=variables,
        )
        self._process, self.closed = process, False
        if (answer := process.stdout.readline().strip()) != b"open":
            self.close()
            reason = answer.decode(errors="replace") or "its process ended"
            raise RenderingError(
                f'The window of render_mode="human" did not open: {reason}. {_INSTEAD}'
            )

    def show(self, picture: Array, seconds: float, drawing: Drawing) -> Drawing:
        """Show a picture `seconds` after the last. Return `drawing` as the mouse has moved it."""
        time.sleep(max(self._shown_at + seconds - time.monotonic(), 0.0))
        self._shown_at, process = time.monotonic(), self._process
        try:
            process.stdin.write(_SIZE.pack(*picture.shape[1::-1]) + picture.tobytes())
            process.stdin.flush()
            orbit, tilt, zoom = _MOUSE.unpack(process.stdout.read(_MOUSE.size))
        except (OSError, struct.error):
            self.close()
            return drawing
        return dataclasses.replace(
            drawing,
            orbit=drawing.orbit + orbit,
            tilt=min(max(drawing.tilt + tilt, -90.0), 90.0),
            zoom=min(max(drawing.zoom * 1.1**zoom, 0.02), 50.0),
        )

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self._process.kill()
            with contextlib.suppress(OSError):
                self._process.stdin.close()
            self._process.stdout.close()
            self._process.wait()

    def __del__(self) -> None:
        self.close()
