"""The papers' experiments, run again."""

import importlib

from shieldgym import registry
from shieldgym.claims import claimed
from shieldgym.errors import check_choice
from shieldgym.files import PathLike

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
    module = importlib.import_module(registry.PAPERS[paper])
    with claimed(out, ("run.json", *module.FILES), overwrite, f"{paper} {quick}") as folder:
        return module.run(folder, quick, progress)
