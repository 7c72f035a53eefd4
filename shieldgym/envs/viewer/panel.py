"""The words and gauges over a picture: the time, the counts, and what the shield is doing."""

import functools
import importlib.util
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps

from shieldgym.arrays import Array
from shieldgym.envs import drawing
from shieldgym.envs.drawing import Moment
from shieldgym.envs.viewer.rendering import Colour

_INK, _FAINT, _PAPER = (52, 58, 76), (190, 195, 205), (255, 255, 255, 215)
_SUCCESS = (35, 135, 65)
_TOP, _BOTTOM, _MARGIN = 28, 34, 10


@functools.cache
def font(size: int) -> ImageFont.FreeTypeFont:
    """Return Matplotlib's own font, without the time that importing Matplotlib takes."""
    package = Path(importlib.util.find_spec("matplotlib").origin).parent  # type: ignore[arg-type, union-attr]
    return ImageFont.truetype(package / "mpl-data/fonts/ttf/DejaVuSans.ttf", size)


class _Canvas:
    """Draws in the pixels of a picture of the default size, whatever the true size is."""

    def __init__(self, image: Image.Image) -> None:
        self._scale = min(image.width / drawing.WIDTH, image.height / drawing.HEIGHT)
        self.width, self.height = image.width / self._scale, image.height / self._scale
        self._draw = ImageDraw.Draw(image, "RGBA")

    def box(self, x: float, y: float, right: float, bottom: float, fill: tuple[int, ...]) -> None:
        corners = (x, min(y, bottom), right, max(y, bottom))
        self._draw.rectangle([round(self._scale * side) for side in corners], fill)

    def length(self, words: str, size: int = 13) -> float:
        return self._font(size).getlength(words) / self._scale

    def text(self, x: float, y: float, words: str, fill: Colour = _INK, size: int = 13) -> float:
        """Write from x, centred on y, and return where the words end."""
        self._draw.text((self._scale * x, self._scale * y), words, fill, self._font(size), "lm")
        return x + self.length(words, size)

    def _font(self, size: int) -> ImageFont.FreeTypeFont:
        return font(max(round(self._scale * size), 1))


def fitted(picture: Array, shown: drawing.Drawing) -> Array:
    """Scale a picture from elsewhere to a drawing's size, clear of the panel if there is one."""
    width, height = shown.size
    scale = min(width / drawing.WIDTH, height / drawing.HEIGHT) * shown.panel
    top, bottom = round(scale * _TOP), round(scale * _BOTTOM)
    image = Image.new("RGB", shown.size, _FAINT)
    room = width, height - top - bottom
    image.paste(ImageOps.pad(Image.fromarray(picture), room, color=_FAINT), (0, top))
    return np.array(image)


def with_panel(picture: Array, moment: Moment, caption: str) -> Array:
    image = Image.fromarray(picture)
    canvas = _Canvas(image)
    _heading(canvas, moment, caption)
    canvas.box(0, canvas.height - _BOTTOM, canvas.width, canvas.height, _PAPER)
    _timeline(canvas, moment.trail)
    _counts(canvas, moment)
    if moment.proposed is not None and moment.executed is not None:
        _gauges(canvas, moment.proposed, moment.executed)
    return np.array(image)


def state(moment: Moment) -> tuple[str, Colour]:
    """Name what matters most about the present step."""
    if moment.trail["violated"][-1]:
        return "violation", drawing.VIOLATION
    if moment.fell_back:
        return "falling back", drawing.WITHDRAWN
    if moment.certified is False and moment.fell_back is None:
        return "not certified", drawing.WITHDRAWN
    if moment.success:
        return "success", _SUCCESS
    if moment.trail["intervened"][-1]:
        return "intervening", drawing.INTERVENTION
    if moment.fell_back is not None:
        return "no proof", drawing.WITHDRAWN
    return ("certified", drawing.TUBE) if moment.certified else ("no shield", drawing.WITHDRAWN)


def _heading(canvas: _Canvas, moment: Moment, caption: str) -> None:
    words, colour = state(moment)
    badge, clock = canvas.width - 104, f"{moment.time:.2f} s"
    canvas.box(0, 0, canvas.width, _TOP, _PAPER)
    canvas.box(badge, 0, canvas.width, _TOP, colour)
    canvas.text(badge + 52 - canvas.length(words) / 2, _TOP / 2, words, (255, 255, 255))
    canvas.text(badge - _MARGIN - canvas.length(clock), _TOP / 2, clock)
    caption = " ".join(caption.split())[:200]
    while canvas.length(caption) > badge - 100:
        caption = caption[:-2] + "…"
    canvas.text(_MARGIN, _TOP / 2, caption)


def _timeline(canvas: _Canvas, trail: Array) -> None:
    """A strip for the episode so far, with a tick for every event."""
    top, step = canvas.height - _BOTTOM, canvas.width / max(len(trail), 100)
    canvas.box(0, top, step * len(trail), top + 4, _FAINT)
    for event, colour in (("intervened", drawing.INTERVENTION), ("violated", drawing.VIOLATION)):
        runs = np.flatnonzero(np.diff(trail[event], prepend=False, append=False))
        for first, end in (step * runs).reshape(-1, 2):
            canvas.box(first, top, max(first, end - 1), top + 4, colour)


def _counts(canvas: _Canvas, moment: Moment) -> None:
    def counted(event: str, noun: str) -> str:
        count = moment.trail[event].sum()
        return f"{count} {noun}{'' if count == 1 else 's'}"

    keys = [("✕", drawing.VIOLATION, counted("violated", "violation"))]
    if moment.certified is not None:
        keys.insert(0, ("●", drawing.INTERVENTION, counted("intervened", "intervention")))
    if moment.outline is not None:
        keys.insert(0, ("■", drawing.TUBE, "tube"))
    x, y = float(_MARGIN), canvas.height - 15
    for symbol, colour, words in keys:
        x = canvas.text(canvas.text(x, y, symbol, colour) + 4, y, words) + 14


def _gauges(canvas: _Canvas, proposed: Array, executed: Array) -> None:
    """For each entry of the action, a bar for the proposal beside a bar for what ran."""
    left, y = canvas.width - _MARGIN - 15 * len(proposed), canvas.height - 15
    x = left - canvas.length("proposed executed", 11) - 14
    x = canvas.text(x, y, "proposed", drawing.WITHDRAWN, 11)
    canvas.text(x + 7, y, "executed", _INK, 11)
    for k, (asked, ran) in enumerate(zip(proposed.clip(-1, 1), executed, strict=True)):
        x = left + 15 * k
        colour = _INK if np.float32(asked) == np.float32(ran) else drawing.INTERVENTION
        canvas.box(x, y - 12 * asked, x + 4, y, (160, 160, 160))
        canvas.box(x + 5, y - 12 * ran, x + 9, y, colour)
