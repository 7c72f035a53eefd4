"""The papers' experiments, run again."""

from shieldgym import registry
from shieldgym.errors import check_choice
from shieldgym.files import PathLike
from shieldgym.imports import load

__all__ = ["reproduce"]


def reproduce(
    paper: str,
    out: PathLike,
    *,
    quick: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> str:
    """Run a paper's experiments, write its tables and figures to `out`, and return the tables.

    Args:
        quick: Run a small part, to see that it works.
    """
    check_choice("paper", paper, registry.PAPERS)
    return load(registry.PAPERS[paper])(out, quick, overwrite, progress)
