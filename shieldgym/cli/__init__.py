"""The `shieldgym` command."""

import sys
from collections.abc import Callable, Sequence

import tyro

from shieldgym import __version__
from shieldgym.cli import commands, describe, fit, render, streams, study
from shieldgym.errors import ShieldGymError

__all__ = ["main"]

_DESCRIPTION = "Gymnasium environments with certified safety shields. --version tells the release."
_COMMANDS: dict[str, Callable[..., None]] = {
    "list": commands.list_everything,
    "describe": describe.describe,
    "compare": commands.compare,
    "train": commands.train,
    "study": study.study,
    "render": render.render,
    "reproduce": commands.reproduce,
    "fit": fit.summary,
}
_FITS: dict[str, Callable[..., None]] = {
    "residual": fit.residual,
    "drag": fit.drag,
    "disturbance": fit.disturbance,
    "flights": commands.fit_flights,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 on success, 2 after bad input, and 130 after an interrupt."""
    with streams.tolerant():
        try:
            _run(list(sys.argv[1:] if arguments is None else arguments))
        except ShieldGymError as error:
            print(f"shieldgym: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("shieldgym: interrupted. Whatever had finished is saved.", file=sys.stderr)
            return 130
    return 0


def _run(words: list[str]) -> None:
    if words[:1] in (["--version"], ["-V"]):
        print(f"shieldgym {__version__}")
        return
    fitting = words[:1] == ["fit"]
    tyro.extras.subcommand_cli_from_dict(
        _FITS if fitting else _COMMANDS,
        prog="shieldgym fit" if fitting else "shieldgym",
        description=fit.summary.__doc__ if fitting else _DESCRIPTION,
        args=words[1:] if fitting else words,
        config=(tyro.conf.OmitArgPrefixes, tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone),
    )
