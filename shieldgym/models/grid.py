"""What a user may say about the grid on which a `System`'s safe states are computed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from shieldgym.errors import InputError, check_choice, check_integer, check_number, check_numbers

MAX_AXIS = 30_000
"""The most cells along one state, so that a cell's place on it fits in 16 bits."""


@dataclass(frozen=True)
class Grid:
    """Overrides for the grid of a `System`. Whatever is left out, the library chooses.

    Attributes:
        cells: About how many cells to use in all, or how many along each of some named states.
        ranges: For some named states, the (least, greatest) values to cover with those cells. Wider
            cells cover the rest.
        max_seconds: A build that is expected to take longer is refused before it starts.
        max_gib: The same for its memory, in GiB.
    """

    cells: int | Mapping[str, int] | None = None
    ranges: Mapping[str, Sequence[float]] | None = None
    max_seconds: float = 60.0
    max_gib: float = 2.0


def check_grid(given: object, names: Sequence[str]) -> Grid | None:
    """Return a checked copy for a system with these states, or None if grids are forbidden."""
    if isinstance(given, bool):
        return Grid() if given else None
    if not isinstance(given, Grid):
        raise InputError(f"grid must be True, False or a shieldgym.Grid, not {given!r}.")
    cells = given.cells
    if isinstance(cells, Mapping):
        for name in cells:
            check_choice("state in the grid's cells", name, names)
        cells = {
            name: check_integer(f"The cells of {name}", count, low=2, high=MAX_AXIS)
            for name, count in cells.items()
        }
    elif cells is not None:
        cells = check_integer("The grid's cells", cells, low=16)
    return Grid(
        cells,
        check_ranges("the grid's ranges", given.ranges, names) or None,
        check_number("max_seconds", given.max_seconds, low=0, strict=True),
        check_number("max_gib", given.max_gib, low=0, strict=True),
    )


def check_ranges(what: str, given: object, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Return the least and the greatest of some named states. None names none."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"Give {what} as a mapping from names of states to pairs, not {given!r}.")
    ranges = {}
    for name, pair in (given or {}).items():
        check_choice(f"state in {what}", name, names)
        low, high = check_numbers(f"the range of {name}", pair, 2)
        if not low < high:
            raise InputError(f"In {what}, {name} must begin below its end, not {pair!r}.")
        ranges[name] = low, high
    return ranges
