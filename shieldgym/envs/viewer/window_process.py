"""The program behind `window.Window`: `window_process.py TITLE WIDTH HEIGHT`.

It prints "open", or why it could not open. Then it reads pictures, each a width, a height and RGB
bytes, and answers each with how far the mouse has dragged and scrolled since the last.
"""

import os
import queue
import re
import signal
import struct
import sys
import threading
import warnings
from typing import Any

_SIZE, _MOUSE = struct.Struct("2i"), struct.Struct("3d")
_DEGREES_PER_PIXEL = 0.3


class Viewer:
    def __init__(self, title: str, width: int, height: int) -> None:
        import glfw
        from OpenGL import GL

        glfw.init()
        self._glfw, self._gl, self._shape = glfw, GL, (width, height)
        self._window = glfw.create_window(width, height, title, None, None)
        glfw.make_context_current(self._window)
        glfw.swap_interval(0)
        glfw.set_cursor_pos_callback(self._window, self._moved)
        glfw.set_scroll_callback(self._window, self._scrolled)
        glfw.set_key_callback(self._window, self._pressed)
        GL.glPixelStorei(GL.GL_UNPACK_ALIGNMENT, 1)
        GL.glTexParameteri(GL.GL_TEXTURE_2D, GL.GL_TEXTURE_MIN_FILTER, GL.GL_LINEAR)
        GL.glEnable(GL.GL_TEXTURE_2D)
        self._cursor, self._mouse = glfw.get_cursor_pos(self._window), [0.0, 0.0, 0.0]
        self._pictures: queue.SimpleQueue[tuple[int, int, bytes]] = queue.SimpleQueue()

    def run(self) -> None:
        glfw, gl = self._glfw, self._gl
        threading.Thread(target=self._listen, daemon=True).start()
        while not glfw.window_should_close(self._window):
            glfw.wait_events()
            arrived = not self._pictures.empty()
            if arrived:
                width, height, pixels = self._pictures.get()
                self._shape, rgb = (width, height), gl.GL_RGB
                gl.glTexImage2D(
                    gl.GL_TEXTURE_2D, 0, rgb, width, height, 0, rgb, gl.GL_UNSIGNED_BYTE, pixels
                )
            self._paint()
            if arrived:
                os.write(sys.stdout.fileno(), _MOUSE.pack(*self._mouse))
                self._mouse = [0.0, 0.0, 0.0]

    def _listen(self) -> None:
        while len(header := sys.stdin.buffer.read(_SIZE.size)) == _SIZE.size:
            width, height = _SIZE.unpack(header)
            if len(pixels := sys.stdin.buffer.read(3 * width * height)) == 3 * width * height:
                self._pictures.put((width, height, pixels))
                self._glfw.post_empty_event()
        os._exit(0)  # the environment's process has gone

    def _paint(self) -> None:
        """Fill as much of the window as the picture's proportions allow."""
        gl, room = self._gl, self._glfw.get_framebuffer_size(self._window)
        scale = min(room[0] / self._shape[0], room[1] / self._shape[1])
        width, height = (round(scale * side) for side in self._shape)
        gl.glViewport((room[0] - width) // 2, (room[1] - height) // 2, width, height)
        gl.glClear(gl.GL_COLOR_BUFFER_BIT)
        gl.glBegin(gl.GL_QUADS)
        for u, v in ((0, 0), (0, 1), (1, 1), (1, 0)):
            gl.glTexCoord2f(u, v)
            gl.glVertex2f(2 * u - 1, 1 - 2 * v)
        gl.glEnd()
        self._glfw.swap_buffers(self._window)

    def _moved(self, window: Any, x: float, y: float) -> None:
        if self._glfw.get_mouse_button(window, self._glfw.MOUSE_BUTTON_LEFT):
            self._mouse[0] -= _DEGREES_PER_PIXEL * (x - self._cursor[0])
            self._mouse[1] += _DEGREES_PER_PIXEL * (y - self._cursor[1])
        self._cursor = x, y

    def _scrolled(self, window: Any, sideways: float, up: float) -> None:
        self._mouse[2] += up

    def _pressed(self, window: Any, key: int, *_: int) -> None:
        if key == self._glfw.KEY_ESCAPE:
            self._glfw.set_window_should_close(window, True)


def main(title: str, width: str, height: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the environment's process
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", module="glfw")  # how GLFW reports its errors
            viewer = Viewer(title, int(width), int(height))
    except (ImportError, AttributeError, OSError, UserWarning) as error:
        reason = re.sub(r"^\(\d+\) b'(.*)'$", r"\1", str(error))  # GLFW wraps its words in a code
        print(" ".join(reason.split()), flush=True)
        return
    print("open", flush=True)
    try:
        viewer.run()
    finally:
        os._exit(0)  # an ordinary exit would wait for the thread that holds standard input


if __name__ == "__main__":
    main(*sys.argv[1:])
