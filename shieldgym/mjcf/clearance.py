"""The clearance between two convex solids, as a CasADi expression that never overstates it.

A sphere or a plane has a closed form against anything. For other pairs, the gap between the two
solids' shadows on any line is at most their distance, and equals it on the best line. So the search
for that line may be rough or meet a degenerate pose: that costs tightness, and never soundness.
"""

import functools
from typing import Any, NamedTuple

import casadi as ca

KINDS = ("sphere", "capsule", "cylinder", "box", "plane")
_TINY = 1e-12  # a length that keeps roots and quotients differentiable
_NOISE = 1e-10
_TIE = 1e-7  # a simpler direction wins by this much, since its gradient is steadier
_CUTS = 3


class Solid(NamedTuple):
    """A convex solid. Its entries are numbers or SX.

    Attributes:
        kind: One of `KINDS`. A point is a sphere of radius 0.
        centre: Its middle, or any point on a plane.
        axes: Unit columns: three for a box, none for a sphere, or else the axis or the normal.
        halves: Half its length along each axis. A plane has none.
        radius: Of a sphere, a capsule or a cylinder.
    """

    kind: str
    centre: Any
    axes: Any = ()
    halves: Any = ()
    radius: Any = 0.0

    def symbolic(self) -> "Solid":
        centre, axes, halves, radius = (ca.SX(x) for x in self[1:])
        return Solid(self.kind, centre, axes if axes.numel() else ca.SX(3, 0), halves, radius)

    def placed(self, position: Any, rotation: Any) -> "Solid":
        """Return it in the outer frame, given its own frame's pose."""
        own = self.symbolic()
        return own._replace(centre=position + rotation @ own.centre, axes=rotation @ own.axes)


def clearance(one: Solid, other: Solid) -> Any:
    """Return at most the distance between two solids, and at most 0 if they overlap.

    It falls further as they sink into each other. They must not both be planes.
    """
    a, b = sorted((one.symbolic(), other.symbolic()), key=lambda solid: KINDS.index(solid.kind))
    rounding = sum(solid.radius for solid in (a, b) if solid.kind in ("sphere", "capsule"))
    a = a._replace(centre=a.centre - b.centre)
    if b.kind == "box":
        a, b = a.placed(0, b.axes.T), b._replace(axes=ca.SX.eye(3))
    b = b._replace(centre=ca.SX.zeros(3))
    if b.kind == "plane":
        cores = ca.dot(a.centre, b.axes) - _extent(a, b.axes)
    elif a.kind == "sphere":
        cores = _from_point(a.centre, b)
    elif b.kind == "capsule":
        cores = ca.fmax(_gap(a, b, _between_segments(a, b)), 0)
    else:
        gaps = (_gap(a, b, line) - k * _TIE for k, line in enumerate(_lines(a, b)))
        cores = functools.reduce(ca.fmax, gaps)
    return ca.densify(cores - rounding)


def _length(vector: Any) -> Any:
    """Never below the true length, and above it by `_TINY` at most."""
    return ca.sqrt(ca.sumsqr(vector) + _TINY**2)


def _clip(value: Any, most: Any) -> Any:
    return ca.fmin(ca.fmax(value, -most), most)


def _across(vector: Any, axis: Any) -> Any:
    return vector - axis * ca.dot(vector, axis)


def _extent(solid: Solid, direction: Any) -> Any:
    """How far the core reaches from its centre: a sphere's is a point, a capsule's a segment."""
    if solid.kind == "sphere":
        return 0
    along = ca.dot(solid.halves, ca.fabs(solid.axes.T @ direction))
    if solid.kind == "cylinder":
        return along + solid.radius * _length(ca.cross(solid.axes, direction))
    return along


def _gap(a: Solid, b: Solid, direction: Any) -> Any:
    """The gap between the cores' shadows on a line. A direction that is all noise scores low."""
    apart = ca.fabs(ca.dot(a.centre - b.centre, direction)) - _NOISE
    return (apart - _extent(a, direction) - _extent(b, direction)) / _length(direction)


def _from_point(point: Any, solid: Solid) -> Any:
    """The signed distance to the core of a solid at the origin."""
    if solid.kind in ("sphere", "capsule"):
        return _length(_outward(point, solid)) - _TINY
    beyond = ca.fabs(solid.axes.T @ point) - solid.halves
    if solid.kind == "cylinder":
        beyond = ca.vertcat(beyond, _length(_across(point, solid.axes)) - (solid.radius + _TINY))
    return _length(ca.fmax(beyond, 0)) - _TINY + ca.fmin(ca.mmax(beyond), 0)


def _outward(point: Any, solid: Solid) -> Any:
    """The way to a point from the nearest point of the core."""
    offset = point - solid.centre
    if solid.kind == "sphere":
        return offset
    along = solid.axes.T @ offset
    way = offset - solid.axes @ _clip(along, solid.halves)
    if solid.kind == "cylinder":
        radial = offset - solid.axes * along
        return way - radial * ca.fmin(solid.radius / _length(radial), 1)
    return way


def _between_segments(a: Solid, b: Solid) -> Any:
    """The shortest way from one segment to another at the origin."""
    cosine, on_a, on_b = ca.dot(a.axes, b.axes), ca.dot(a.centre, a.axes), ca.dot(a.centre, b.axes)
    s = _clip((cosine * on_b - on_a) / ca.fmax(1 - cosine**2, _TINY), a.halves)
    t = _clip(on_b + cosine * s, b.halves)
    return _outward(b.axes * t, a)


def _from_segment(centre: Any, axis: Any, half: Any, solid: Solid) -> Any:
    """The direction in which a segment is furthest clear of a box or a cylinder.

    Distance is convex along the segment. Two tangents bracket its least value, and each cut moves
    one of them to where they cross. Their normals are then mixed to be square to the segment.
    """

    def tangent(t: Any) -> Any:
        way = _outward(centre + axis * t, solid)
        distance = _length(way)
        slope = ca.dot(way / distance, axis)
        return ca.vertcat(slope, distance - slope * t, way / distance)

    low, high = tangent(-half), tangent(half)
    for _ in range(_CUTS):
        new = tangent(_clip((low[1] - high[1]) / ca.fmax(high[0] - low[0], _TIE), half))
        low, high = ca.if_else(new[0] < 0, new, low), ca.if_else(new[0] < 0, high, new)
    rising, falling = ca.fmax(high[0], _TINY), ca.fmax(-low[0], _TINY)
    return low[2:] + (high[2:] - low[2:]) * (falling / (rising + falling))


def _near_points(a: Solid, b: Solid, rounds: int) -> tuple[Any, Any]:
    """A point of each, nearly the closest two, by projections that overshoot to converge sooner."""
    point = a.centre - _outward(a.centre, b)
    for solid in (a, b) * rounds:
        point = point - 1.5 * _outward(point, solid)
    point = point - _outward(point, a)
    return point, point - _outward(point, b)


def _nearest_edge(point: Any, halves: Any) -> tuple[Any, Any, Any]:
    """The centre, the axis and half the length of an upright box's edge that is nearest a point."""
    x, y, z = ca.vertsplit(ca.fabs(point) - halves)
    first = (x <= y) * (x <= z)
    axis = ca.vertcat(first, (1 - first) * (y <= z), (1 - first) * (y > z))
    return (1 - axis) * ca.sign(point) * halves, axis, ca.dot(axis, halves)


def _lines(a: Solid, b: Solid) -> list[Any]:
    """Directions worth trying. Axes and their cross products serve faces, edges and overlaps."""
    ours, theirs = ca.horzsplit(a.axes), ca.horzsplit(b.axes)
    faces = theirs if a.kind == "capsule" else theirs + ours
    lines = [*faces, *(ca.cross(u, v) for u in ours for v in theirs)]
    if b.kind == "cylinder":
        lines.append(_across(a.centre, b.axes))
    if a.kind == "capsule":
        return [*lines, _from_segment(a.centre, a.axes, a.halves, b)]
    if b.kind == "box":
        point, _ = _near_points(a, b, 0 if a.kind == "box" else 2)
        return [*lines, _from_segment(*_nearest_edge(point, b.halves), a)]
    on_a, on_b = _near_points(a, b, 3)
    way, tangents = on_a - on_b, (ca.cross(a.axes, on_b - a.centre), ca.cross(b.axes, on_a))
    rim_a, rim_b = (tangent / _length(tangent) for tangent in tangents)
    lines += [way, _across(way, a.axes), _across(way, b.axes)]
    return [*lines, ca.cross(rim_a, b.axes), ca.cross(rim_b, a.axes), ca.cross(rim_a, rim_b)]
