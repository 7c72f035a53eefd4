"""Rebuild docs/leaderboard.md: every agent and shield on every environment.

    python benchmarks/leaderboard.py FOLDER [ENVIRONMENT ...]

The folder keeps the episodes, so a stopped run goes on. Named environments replace only their own
tables.
"""

import os
import re
import sys
import warnings
from pathlib import Path

import shieldgym
from shieldgym import registry
from shieldgym.errors import UncertifiedWarning, UnreachableWarning
from shieldgym.evaluation.report import export, tables
from shieldgym.files import write_atomically

PAGE = Path(__file__).parents[1] / "docs" / "leaderboard.md"
EPISODES, SEED = 100, 10_000
SCENARIOS = {"Forest-v0": "short"}
HEADINGS = ("Agent", "Shield", "Success", "Return", "Worst tenth", "Unsafe episodes")
HEADINGS += ("Overridden", "Chatter", "Agent ms", "Failed episodes")


def section(name, folder):
    entry, scenario, rows = registry.ENVIRONMENTS[name], SCENARIOS.get(name, "default"), []
    for agent in (one for one in entry.agents if one != "informed"):
        rows += shieldgym.compare(
            name,
            agent,
            shields=[registry.NO_SHIELD, *entry.shields, *entry.filters],
            episodes=EPISODES,
            seed=SEED,
            scenario=scenario,
            held_out=True,
            jobs=int(os.environ.get("JOBS", os.cpu_count())),
            out=folder / name / agent,
            progress=False,
        ).summary()
        print(name, agent, flush=True)
    rows.sort(key=lambda row: (row["unsafe_episodes"] > 0, -(row["return"] or -1e9)))
    columns = {one.heading: one for table in tables.main_tables(rows) for one in table.columns}
    chosen = [columns[heading] for heading in HEADINGS if heading in columns]
    return f"{name}\n\n{export.markdown([tables.Table(f'Scenario: {scenario}', chosen, rows)])}"


def main(folder, names):
    for name in map(registry.environment_name, names or registry.ENVIRONMENTS):
        new = section(name, folder)
        introduction, *old = re.split(r"\n## ", PAGE.read_text())
        sections = {one.split()[0]: one for one in [*old, new]}
        kept = [sections[one] for one in registry.ENVIRONMENTS if one in sections]
        write_atomically(PAGE, "\n## ".join([introduction, *kept]))


if __name__ == "__main__":
    for category in (UncertifiedWarning, UnreachableWarning):
        warnings.simplefilter("ignore", category)
    main(Path(sys.argv[1]), sys.argv[2:])
