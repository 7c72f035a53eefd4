import sys

import numpy as np

from benchmarks.falsifiers import ROBOTS, falsifiers


def main(words):
    chosen = {
        name: falsifier
        for robot in ROBOTS
        for name, falsifier in falsifiers(robot).items()
        if all(word.lower() in name.lower() for word in words)
    }
    if not chosen:
        return f"No falsifier's name holds {' and '.join(words)}."
    print(
        "| Shield | Share reached | Where | Shrunk on purpose | Share then |\n|---|---|---|---|---|"
    )
    sound = True
    for name, (search, shrinking) in chosen.items():
        found, escape = search(0, True, False), search(0, True, True)
        reached = f"{np.floor(1e6 * found.share) / 1e6:.4%}"
        then = f"{escape.share:.1%}" if escape.share < np.inf else "unbounded"
        cells = name, reached, found.where, shrinking, then
        print(f"| {' | '.join(cells)} |", flush=True)
        sound &= found.share < 1 < escape.share
    return int(not sound)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
