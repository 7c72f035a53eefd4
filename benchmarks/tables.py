"""The command line of a benchmark whose parts each print a table."""

import argparse

from shieldgym.errors import InputError


def _print(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main(command, description, parts):
    """`parts` maps each name to a module with `COLUMNS` and `row`, and to the names of its rows."""
    parser = argparse.ArgumentParser(command, description=description)
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("names", nargs="*", help="the rows to print")
    parser.add_argument("--size", type=int, help="the steps or the drawn states, for a shorter run")
    given, refused = parser.parse_args(), False
    for part in [given.part] if given.part else parts:
        module, names = parts[part]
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
