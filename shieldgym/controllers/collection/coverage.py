"""What a path would see of the ground that is still unseen, and the gradients of that.

Each cell is a `TARGET`. Its distance from a path is that of its furthest unseen patch, so a path
that is near enough to every target covers whole cells, and not only their centres.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, as_namespace, record
from shieldgym.controllers.collection.barren import barren
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.collector.problem import ELBOW_ROOM
from shieldgym.models.collector.seen_ground import (
    CELLS,
    SEEN,
    SPLIT,
    cell_size,
    cell_span,
    patch_centre,
)
from shieldgym.models.numerics import plane

TARGET = record(
    share=float,  # of all unseen ground
    centre=complex,  # of its unseen patches,
    extent=float,  # how far from it they lie,
    mask=np.int64,  # and which they are
    multiplier=float,
    distance=float,  # from the centre to the path
    unseen=float,  # what is left of the cell so far, and its latest entry in the log of finds
    entry=np.int64,
)
FIND = record(chord=np.int64, until=np.int64, share=float, pull=complex)
"""A chord that sees part of a cell, until another sees more. `pull` is that part's gradient."""

_BITS = np.arange(SPLIT * SPLIT)
_INSIDE = 0.3  # the share of the blur that lies within the sight


class Ground:
    """The unseen patches of one ground map that are not barren to a robot that keeps `room`.

    Attributes:
        patches: Their centres, and `unseen` a mask of them, both with a row for each cell.
        targets: The `TARGET` record of each cell.
        reach: How near a patch's centre a path must pass to see it all, however it is tracked.
    """

    def __init__(self, constants: Array, ground_map: Array, room: float) -> None:
        self._constants, c = constants, as_namespace(constants)
        rows, columns = np.divmod(np.arange(CELLS * CELLS)[:, None], CELLS)
        self.patches = patch_centre(c, rows, columns, _BITS)
        self.unseen = ~ground_map["cells"].reshape(-1, 1) >> _BITS & 1 > 0
        obstacles = ground_map["obstacles"][: ground_map["obstacle_count"]]
        margin, half = c.robot_radius + ELBOW_ROOM, 0.5 * cell_size(c) / SPLIT
        self.unseen &= ~barren(obstacles, room, margin, self.patches, half)
        self._cells = (~self.unseen @ (1 << _BITS)).astype(np.uint16).reshape(CELLS, CELLS)
        self.reach = 0.995 * c.sight - cell_size(c) / SPLIT / math.sqrt(2)
        self.targets = targets = np.zeros(CELLS * CELLS, TARGET)
        counts = self.unseen.sum(axis=1)
        targets["share"], targets["mask"] = counts / max(counts.sum(), 1), ~self._cells.ravel()
        targets["centre"] = (self.patches * self.unseen).sum(axis=1) / np.maximum(counts, 1)
        offsets = np.abs(self.patches - targets["centre"][:, None])
        targets["extent"] = (offsets * self.unseen).max(axis=1)

    def first_chords(self, points: Array, radius: float) -> Array:
        """Return for each unseen patch the first chord within `radius`, or the number of points."""
        chords = np.full(self.unseen.shape, len(points))
        _survey(self._constants, self._cells.copy(), points.copy(), radius, chords)
        return chords[self.unseen]

    def missed(self, points: Array, radius: float) -> Array:
        """Return the centres of the unseen patches that a path leaves beyond `radius`."""
        return self.patches[self.unseen][self.first_chords(points, radius) == len(points)]


@kernel
def _survey(constants: Array, cells: Array, points: Array, radius: float, chords: Array) -> None:
    c = constants[0]
    for k in range(len(points) - 1):
        start, chord = points[k], points[k + 1] - points[k]
        left, right, low, high = _window(c, start, chord, radius)
        for i in range(left, right):
            for j in range(low, high):
                for bit in range(SPLIT * SPLIT if cells[i, j] != SEEN else 0):
                    if not cells[i, j] >> bit & 1:
                        gap = _gap(patch_centre(c, i, j, bit), start, chord)
                        if plane.dot(gap, gap) <= radius * radius:
                            chords[i * CELLS + j, bit] = k
                            cells[i, j] |= 1 << bit


@routine
def sweep(c: Record, path: Array, targets: Array, deep: float, finds: Array, found: Array) -> int:
    """Measure every target's centre against a path, and return the length of the log of finds.

    Unless `finds` is empty, `found` gets the share of the unseen ground that each chord adds. The
    sensor's edge is blurred over one cell, which makes that share differentiable.

    Args:
        deep: A centre this near is not measured further.
    """
    blur, count = cell_size(c), 0
    inner = c.sight - _INSIDE * blur
    for k in range(len(targets)):
        targets[k].distance = math.inf if targets[k].share else 0.0  # squared, for now
        targets[k].unseen, targets[k].entry = 1.0, -1
    for k in range(len(path) - 1):
        start, chord = path[k].point, path[k + 1].point - path[k].point
        left, right, low, high = _window(c, start, chord, inner + blur)
        found[k] = 0.0
        for i in range(left, right):
            for j in range(low, high):
                target = targets[i * CELLS + j]
                if target.distance < min(deep, inner) ** 2:
                    continue
                gap = _gap(target.centre, start, chord)
                square = plane.dot(gap, gap)
                if square >= target.distance:
                    continue
                target.distance = square
                if len(finds) and square < (inner + blur) ** 2:
                    edge = max((math.sqrt(square) - inner) / blur, 0.0)
                    unseen = edge * edge * (3.0 - 2.0 * edge)
                    found[k] += target.share * (target.unseen - unseen)
                    if target.entry >= 0:
                        finds[target.entry].until = k
                    target.unseen, target.entry = unseen, -1
                    if edge > 0.0 and count < len(finds):
                        find, slope = finds[count], 6.0 * edge * (1.0 - edge) / blur
                        find.chord, find.until = k, len(path) - 1
                        find.share = plane.nearest_share(target.centre, start, chord)
                        find.pull = target.share * slope * plane.unit(gap)
                        target.entry, count = count, count + 1
    for k in range(len(targets)):
        targets[k].distance = math.sqrt(targets[k].distance)
    return count


@routine
def furthest_patch(
    c: Record, path: Array, target: Record, cell: int, floor: float, longest: float, near: Array
) -> tuple[float, int, complex]:
    """Return the distance of a cell's furthest patch from a path, its nearest chord, and the patch.

    The chord is -1 if no patch is beyond `floor`. No chord is longer than `longest`.
    """
    k = count = 0
    bound = target.distance
    while k < len(path) - 1:
        distance = plane.norm(_gap(target.centre, path[k].point, path[k + 1].point - path[k].point))
        bound = min(bound, distance)
        excess = distance - bound - 2.0 * target.extent
        if excess <= 1e-9:
            near[count], count = k, count + 1
        k += 1 + int(min(excess / longest, len(path))) if excess > 0.0 else 1
    worst, chord, patch, hint = floor**2, -1, 0.0j, 0
    for bit in range(SPLIT * SPLIT):
        if target.mask >> bit & 1:
            point, least = patch_centre(c, cell // CELLS, cell % CELLS, bit), math.inf
            first = hint
            for step in range(count):
                index = first + step - (count if first + step >= count else 0)
                k = near[index]
                gap = _gap(point, path[k].point, path[k + 1].point - path[k].point)
                if plane.dot(gap, gap) < least:
                    least, hint = plane.dot(gap, gap), index
                if least <= worst:
                    break
            if least > worst and count:
                worst, chord, patch = least, near[hint], point
    return math.sqrt(worst), chord, patch


@helper
def pull_towards(path: Array, index: int, patch: complex, force: float) -> None:
    """Add the gradient of force × a patch's distance from a chord."""
    start, chord = path[index].point, path[index + 1].point - path[index].point
    away = -force * plane.unit(_gap(patch, start, chord))
    pull_chord(path, index, plane.nearest_share(patch, start, chord), away)


@helper
def pull_chord(path: Array, index: int, share: float, pull: complex) -> None:
    path[index].pull += (1.0 - share) * pull
    path[index + 1].pull += share * pull


@helper
def _window(c: Record, start: complex, chord: complex, reach: float) -> tuple[int, int, int, int]:
    end = start + chord
    left, right = cell_span(c, min(start.real, end.real) - reach, max(start.real, end.real) + reach)
    low, high = cell_span(c, min(start.imag, end.imag) - reach, max(start.imag, end.imag) + reach)
    return left, right, low, high


@helper
def _gap(point: complex, start: complex, chord: complex) -> complex:
    share = plane.nearest_share(point, start, chord)
    return point - start - complex(share * chord.real, share * chord.imag)
