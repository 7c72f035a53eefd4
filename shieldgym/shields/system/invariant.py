from typing import Any, NamedTuple


class Invariant(NamedTuple):
    rows: Any
    visited: Any
    metric: Any


def verified(system: Any) -> Invariant:
    raise NotImplementedError
