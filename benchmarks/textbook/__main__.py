"""Print the tables of the textbook systems: every part and every row, unless some are named."""

import argparse
import sys

from benchmarks.textbook import campaign, cartpole, speed, volume
from benchmarks.textbook.tasks import TASKS
from shieldgym.errors import InputError

PARTS = {
    "campaign": (campaign, TASKS),
    "volume": (volume, volume.CASES),
    "speed": (speed, TASKS),
    "cartpole": (cartpole, cartpole.LEARNERS),
}


def _print(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.textbook", description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS)
    parser.add_argument("names", nargs="*", help="the rows to print")
    parser.add_argument("--size", type=int, help="the steps or the drawn states, for a shorter run")
    given, refused = parser.parse_args(), False
    for part in [given.part] if given.part else PARTS:
        module, names = PARTS[part]
        if unknown := set(given.names) - set(names):
            parser.error(f"{part} has no {', '.join(unknown)}. Choose from {', '.join(names)}.")
        _print(part.capitalize(), *module.COLUMNS)
        print("|---" * (1 + len(module.COLUMNS)) + "|")
        for name in given.names or names:
            try:
                _print(name, *module.row(name, *([given.size] if given.size else [])))
            except InputError as error:
                _print(name, f"Refused: {error}")
                refused = True
        print()
    return int(refused)


if __name__ == "__main__":
    sys.exit(main())
