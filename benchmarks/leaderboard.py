"""Put the tables of studies/leaderboard.toml into docs/leaderboard.md, under its introduction.

shieldgym study studies/leaderboard.toml --out FOLDER
python benchmarks/leaderboard.py FOLDER
"""

import sys
from pathlib import Path

import shieldgym
from shieldgym.files import write_atomically

PAGE = Path(__file__).parents[1] / "docs" / "leaderboard.md"


def main(folder, page=PAGE):
    results = shieldgym.load_study(folder)
    if not results.complete:
        sys.exit(f"The study in {folder} is unfinished. Its option --dry-run lists what is left.")
    introduction = page.read_text("utf-8").partition("\n## ")[0]
    write_atomically(page, f"{introduction}\n{results.to_markdown()}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
