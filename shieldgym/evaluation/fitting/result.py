"""What every fit returns, prints and saves."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, Protocol, TypeVar

import numpy as np
from matplotlib.figure import Figure

from shieldgym.arrays import Array
from shieldgym.claims import claimed
from shieldgym.errors import InputError
from shieldgym.evaluation.statistics.summary import lay_out
from shieldgym.files import PathLike, write_figure
from shieldgym.learners.logs.source import Logs


class _Saveable(Protocol):
    def save(self, path: PathLike) -> None: ...


_Model = TypeVar("_Model", bound=_Saveable)


@dataclass(frozen=True, eq=False)
class Fit(Generic[_Model]):
    """A fitted model. Printing it gives the report.

    Attributes:
        scores: The figures on the held-out rows, which docs/fitting.md lists.
    """

    model: _Model
    scores: dict[str, float]
    report: str
    figure: Figure

    def __str__(self) -> str:
        return self.report

    def save(self, path: PathLike) -> None:
        """Write the model, and beside it the plot."""
        self.model.save(path)
        write_figure(plot_path(path), self.figure)


def plot_path(out: PathLike) -> Path:
    return Path(out).with_suffix(".png")


def claimed_output(
    out: PathLike | None, overwrite: bool, logs: Logs
) -> AbstractContextManager[object]:
    """Make sure, before the fit, that it can be saved without destroying anything."""
    if out is None:
        return nullcontext()
    path = Path(out)
    if path.is_dir() or path.suffix.lower() == ".png":
        raise InputError(f"{out} cannot hold the model. Name a file; its plot will end in .png.")
    if path.exists() and any(Path(one).exists() and path.samefile(one) for one in logs.all_paths):
        raise InputError(f"{out} is one of the logs. Choose another file for the model.")
    job = str([*map(str, logs.all_paths)])
    return claimed(path.parent, (plot_path(path).name, path.name), overwrite, job)


def error_scores(measured: Array, predicted: Array, scale: float = 1.0) -> dict[str, float]:
    """Return the RMS of the signal and of its error, on each axis and on x and y together."""
    scores: dict[str, float] = {}
    parts = {axis: [k] for k, axis in enumerate("xyz"[: measured.shape[1]])}
    for part, axes in {**parts, "horizontal": [0, 1]}.items():
        before, after = (
            scale * float(np.sqrt(np.mean(rows[:, axes] ** 2)))
            for rows in (measured, measured - predicted)
        )
        removed = 1 - after / before if before else 0.0
        scores |= {f"{part}_before": before, f"{part}_after": after, f"{part}_removed": removed}
    return scores


def error_table(scores: Mapping[str, float], unit: str) -> str:
    parts = [key.removesuffix("_before") for key in scores if key.endswith("_before")]
    rows = [
        [
            part,
            unit,
            *(f"{scores[f'{part}_{when}']:.4f}" for when in ("before", "after")),
            f"{scores[f'{part}_removed']:.1%}",
        ]
        for part in parts
    ]
    headings = [("", "Axis"), ("", "Unit"), ("RMS", "before"), ("RMS", "after"), ("", "Removed")]
    return lay_out(headings, rows)


def report(notes: Sequence[str], *paragraphs: str) -> str:
    return "\n\n".join(["\n".join(notes), *paragraphs])
