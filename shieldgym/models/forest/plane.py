"""Line segments, as seen from above."""

from typing import TypeAlias

from shieldgym.jit import helper

Point: TypeAlias = tuple[float, float]


@helper
def crosses(one: Point, other: Point, first: Point, last: Point) -> bool:
    """Say whether two segments cross. A polyline that crosses at one of its corners counts once."""
    parted = _is_left(one, other, first) != _is_left(one, other, last)
    return parted and _is_left(first, last, one) != _is_left(first, last, other)


@helper
def _is_left(tail: Point, head: Point, at: Point) -> bool:
    return (head[0] - tail[0]) * (at[1] - tail[1]) > (head[1] - tail[1]) * (at[0] - tail[0])
