import sys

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
        cells = name, f"{found.share:.4%}", found.where, shrinking, f"{escape.share:.1%}"
        print(f"| {' | '.join(cells)} |", flush=True)
        sound &= found.share < 1 < escape.share
    return int(not sound)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
