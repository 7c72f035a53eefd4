"""The `shieldgym` command."""

import sys
from collections.abc import Callable, Sequence

import tyro

from shieldgym.cli import commands
from shieldgym.errors import ShieldGymError

_COMMANDS: dict[str, Callable[..., None]] = {
    "list": commands.list_everything,
    "compare": commands.compare,
    "train": commands.train,
    "reproduce": commands.reproduce,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 on success, 2 after bad input, and 130 after an interrupt."""
    try:
        tyro.extras.subcommand_cli_from_dict(
            _COMMANDS,
            prog="shieldgym",
            description="Gymnasium environments with certified safety shields.",
            args=arguments,
            config=(
                tyro.conf.OmitArgPrefixes,
                tyro.conf.FlagCreatePairsOff,
                tyro.conf.DisallowNone,
            ),
        )
    except ShieldGymError as error:
        print(f"shieldgym: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("shieldgym: interrupted. Whatever had finished is saved.", file=sys.stderr)
        return 130
    return 0
